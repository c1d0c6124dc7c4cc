// SPDX-License-Identifier: GPL-2.0

//! Where memory goes, and the answers that are given about it.
//!
//! An answer is copied out of the store during a walk, symbols and all, so it can be read at
//! leisure while the store moves on.

mod audit;
mod catalog;
mod clues;
mod departures;
mod holders;
mod links;
mod listing;
mod suspected;
mod trail;
mod usage;
mod wrappers;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

pub(crate) use self::catalog::{CacheName, Catalog, Frame, TextId};
pub(crate) use self::clues::Clue;
pub(crate) use self::departures::Verdicts;
pub(crate) use self::holders::{Place, Pointer};
pub(crate) use self::listing::Listing;
pub(crate) use self::suspected::{Suspicion, Suspicions};
pub(crate) use self::usage::{Site, Usage};
use crate::engine::pace::Pace;
use crate::scan::{self, Patterns, Scanner};
use crate::store::Store;

/// The store, its scanner, and how its records are charged.
#[pin_data]
pub(crate) struct Accounts {
    pub(crate) store: Arc<Store>,
    #[pin]
    pub(crate) scanner: Scanner,
    #[pin]
    pub(crate) wrappers: Mutex<Patterns>,
    /// Of the verdicts on unloaded modules.
    pace: Pace,
}

impl Accounts {
    /// Its padding gets whatever is in this frame, and scans read it. So wipe the stack first.
    #[inline(never)]
    pub(crate) fn new(store: Arc<Store>) -> Result<Arc<Self>> {
        let (wrappers, exemptions) = (wrappers::built_in()?, scan::built_in_exemptions()?);
        Arc::pin_init(
            pin_init!(Self {
                scanner <- Scanner::new(store.clone(), exemptions),
                store,
                wrappers <- new_mutex!(wrappers),
                pace: Pace::default(),
            }),
            GFP_KERNEL,
        )
    }
}
