// SPDX-License-Identifier: GPL-2.0

//! Verdicts on demand, however young the objects.

use kernel::prelude::*;

use super::listing::admits;
use super::trail::Trail;
use super::{Accounts, Listing};
use crate::engine::record::Flags;
use crate::engine::request::Filter;
use crate::scan;
use crate::store::Object;
use crate::sys::clock;

/// Whether the object is of one of these stacks, and its owner has not said that it may stay.
fn is_orphan(orphans: &Trail, object: &Object<'_>) -> bool {
    !object.has(Flags::NOT_LEAK) && orphans.claim(object).is_some()
}

impl Accounts {
    /// The leaks that `filter` admits.
    #[inline(never)]
    pub(crate) fn audit(&self, filter: Filter) -> Result<Listing> {
        scan::settle()?;
        self.judge(filter, false)
    }

    /// The same, and then what unloaded modules have left behind that is still referenced.
    #[inline(never)]
    pub(crate) fn check(&self, filter: Filter) -> Result<Listing> {
        // Timers and delayed work may free what a module handed over.
        const PAUSES_MS: [u32; 4] = [100, 400, 1000, 1500];

        scan::settle()?;
        for pause in PAUSES_MS {
            if !self.has_orphans(filter)? {
                return self.judge(filter, false);
            }
            clock::sleep_ms(pause)?;
            scan::settle()?;
        }
        self.judge(filter, true)
    }

    #[inline(never)]
    fn has_orphans(&self, filter: Filter) -> Result<bool> {
        let (walk, now) = (self.store.walk()?, clock::now());
        let (orphans, mut is_found) = (Trail::of_orphans(self, &walk)?, false);
        if !orphans.is_empty() {
            walk.for_each_allocation(&mut |object| {
                is_found |= is_orphan(&orphans, &object) && admits(&filter, &object, now);
                Ok(())
            })?;
        }
        Ok(is_found)
    }

    #[inline(never)]
    fn judge(&self, filter: Filter, with_orphans: bool) -> Result<Listing> {
        let (mut session, now) = (self.scanner.session()?, clock::now());
        let orphans =
            (with_orphans.then(|| Trail::of_orphans(self, session.walk()))).transpose()?;
        let wanted = |object: &Object<'_>| admits(&filter, object, now);
        session.audit(&wanted, |leaks| {
            let mut listing = Listing::of_verdict(self, leaks, &wanted, true)?;
            if let Some(orphans) = &orphans {
                listing.add_allocations(self, leaks.walk, &|object| {
                    is_orphan(orphans, object) && wanted(object) && !leaks.contains(object)
                })?;
            }
            Ok(listing)
        })
    }
}
