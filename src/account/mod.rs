// SPDX-License-Identifier: GPL-2.0

//! Where memory goes, and the answers that are given about it.
//!
//! An answer is copied out of the store during a walk, symbols and all, so it can be read at
//! leisure while the store moves on.

mod catalog;
mod departures;
mod holders;
mod listing;
mod usage;
mod wrappers;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

pub(crate) use self::catalog::{Catalog, Frame, TextId};
pub(crate) use self::departures::Verdicts;
pub(crate) use self::holders::{Place, Pointer};
pub(crate) use self::listing::{admits, sort_by_age, Listing};
pub(crate) use self::usage::{Site, Usage};
use crate::store::Store;

/// The store, and how its records are charged.
#[pin_data]
pub(crate) struct Accounts {
    pub(crate) store: Arc<Store>,
    #[pin]
    pub(crate) wrappers: Mutex<wrappers::Wrappers>,
}

impl Accounts {
    pub(crate) fn new(store: Arc<Store>) -> Result<Arc<Self>> {
        let wrappers = wrappers::Wrappers::new()?;
        Arc::pin_init(
            pin_init!(Self { store, wrappers <- new_mutex!(wrappers) }),
            GFP_KERNEL,
        )
    }
}
