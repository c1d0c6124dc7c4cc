// SPDX-License-Identifier: GPL-2.0

//! Verdicts on demand, however young the objects.

use kernel::prelude::*;

use super::listing::admits;
use super::{Accounts, Listing};
use crate::engine::mark::List as _;
use crate::engine::record::{Flags, StackId};
use crate::engine::request::Filter;
use crate::scan::{self, Exemptions};
use crate::store::{Object, Walk};
use crate::sys::private::List;
use crate::sys::{clock, task};

/// The stacks that are charged to a module which has been unloaded since, in order.
struct Orphans(List<StackId>);

impl Orphans {
    fn new(accounts: &Accounts, walk: &Walk<'_>) -> Result<Self> {
        let mut exemptions = Exemptions::new(&accounts.scanner.exemptions);
        let mut stacks = List::new();
        for (id, stack) in walk.stacks().iter().filter(|(_, stack)| stack.is_retired()) {
            let charge = accounts.charge_of(stack);
            if charge.is_counted
                && walk.symbols().has_departed(stack, charge.site)
                && !exemptions.has(walk, id)
            {
                stacks.add(id)?;
            }
            task::pause()?;
        }
        Ok(Self(stacks))
    }

    /// Whether the object is of one of them, and its owner has not said that it may stay.
    fn have(&self, object: &Object<'_>) -> bool {
        !object.has(Flags::NOT_LEAK)
            && self.0.binary_search(&object.entry.head.stack()).is_ok()
            && object.is_present()
    }
}

impl Accounts {
    /// The leaks that `filter` admits.
    pub(crate) fn audit(&self, filter: Filter) -> Result<Listing> {
        scan::settle()?;
        self.judge(filter, false)
    }

    /// The same, and then what unloaded modules have left behind that is still referenced.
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

    fn has_orphans(&self, filter: Filter) -> Result<bool> {
        let (walk, now) = (self.store.walk()?, clock::now());
        let (orphans, mut is_found) = (Orphans::new(self, &walk)?, false);
        if !orphans.0.is_empty() {
            walk.for_each_allocation(&mut |object| {
                is_found |= orphans.have(&object) && admits(&filter, &object, now);
                Ok(())
            })?;
        }
        Ok(is_found)
    }

    fn judge(&self, filter: Filter, with_orphans: bool) -> Result<Listing> {
        let (mut session, now) = (self.scanner.session()?, clock::now());
        let orphans = (with_orphans.then(|| Orphans::new(self, session.walk()))).transpose()?;
        let wanted = |object: &Object<'_>| admits(&filter, object, now);
        session.audit(&wanted, |leaks| {
            let mut listing = Listing::of_verdict(self, leaks, &wanted, true)?;
            if let Some(orphans) = &orphans {
                listing.add_allocations(self, leaks.walk, &|object| {
                    orphans.have(object) && wanted(object) && !leaks.contains(object)
                })?;
            }
            Ok(listing)
        })
    }
}
