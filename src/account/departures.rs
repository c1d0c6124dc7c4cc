// SPDX-License-Identifier: GPL-2.0

//! What unloaded modules left behind.

use kernel::prelude::*;

use super::{sort_by_age, Accounts, Listing};
use crate::engine::escape::Plain;
use crate::engine::mark::List as _;
use crate::engine::record::StackId;
use crate::scan::{self, Leak};
use crate::store::{Departure, Object, Walk};
use crate::sys::private::List;
use crate::sys::sort::sort;
use crate::sys::worker::{Bell, Job};
use crate::sys::{log, task};

/// The stacks that passed through a module, in order, each with whether it is charged to it.
struct Trail(List<(StackId, bool)>);

impl Trail {
    fn new(accounts: &Accounts, walk: &Walk<'_>, departure: &Departure) -> Result<Self> {
        let mut stacks = List::new();
        for (id, stack) in walk.stacks().iter().filter(|(_, stack)| stack.is_retired()) {
            let was_in = |ip| walk.symbols().was_in(departure, stack, ip);
            if stack.backtrace().addresses().any(was_in) {
                let charge = accounts.charge_of(stack);
                stacks.add((id, charge.is_counted && was_in(charge.site)))?;
            }
            task::pause()?;
        }
        Ok(Self(stacks))
    }

    /// `None` if the module had no part in the object, and otherwise whether it is charged with it.
    fn claim(&self, object: &Object<'_>) -> Option<bool> {
        let index = self
            .0
            .binary_search_by_key(&object.entry.head.stack(), |&(id, _)| id);
        index.ok().map(|index| self.0[index].1)
    }
}

impl Accounts {
    /// Hands `conclude` what each of these modules left behind. The leaks come first.
    pub(crate) fn left_behind(
        &self,
        departures: &[Departure],
        mut conclude: impl FnMut(&Departure, Listing),
    ) -> Result {
        scan::settle()?;
        let walk = self.store.walk()?;
        let mut trails = List::new();
        for departure in departures {
            trails.push(Trail::new(self, &walk, departure)?, GFP_KERNEL)?;
        }
        let is_claimed =
            |object: &Object<'_>| trails.iter().any(|trail| trail.claim(object).is_some());
        let mut left = List::new();
        walk.for_each_allocation(&mut |object| {
            if is_claimed(&object) {
                left.add(object)
            } else {
                Ok(())
            }
        })?;

        let mut all_leaks = if left.is_empty() {
            List::new()
        } else {
            scan::audit(&walk, is_claimed)?
        };
        sort_by_age(&mut all_leaks);
        let mut leaked = List::new();
        all_leaks
            .iter()
            .try_for_each(|leak| leaked.add(leak.object.address))?;
        sort(&mut leaked);

        for (departure, trail) in departures.iter().zip(&trails) {
            let mut leaks = List::<Leak<'_>>::new();
            (all_leaks
                .iter()
                .filter(|leak| trail.claim(&leak.object).is_some()))
            .try_for_each(|&leak| leaks.add(leak))?;
            let mut listing = Listing::of_leaks(self, &leaks)?;
            listing.link_leaks(&walk, &leaks)?;
            for object in left
                .iter()
                .filter(|object| trail.claim(object) == Some(true))
            {
                if object.is_live() && leaked.binary_search(&object.address).is_err() {
                    listing.add(self, object)?;
                }
                task::pause()?;
            }
            conclude(departure, listing);
        }
        Ok(())
    }
}

/// Logs a line for each module that left something behind.
pub(crate) struct Verdicts;

impl Job for Verdicts {
    type Owner = Accounts;

    fn bell(accounts: &Accounts) -> &Bell {
        accounts.store.departed()
    }

    fn run(accounts: &Accounts) {
        let result = (accounts.store.symbols().take_pending()).and_then(|pending| {
            match pending.is_empty() {
                true => Ok(()),
                false => accounts.left_behind(&pending, announce),
            }
        });
        if result == Err(ENOMEM) {
            log!(
                pr_notice,
                "no memory to check what an unloaded module left behind"
            );
        }
        task::wipe_stack();
    }
}

fn announce(departure: &Departure, listing: Listing) {
    let (leaks, held) = listing.items.split_at(listing.findings.len());
    let [leaked_bytes, held_bytes] =
        [leaks, held].map(|items| items.iter().map(|item| item.size).sum::<usize>());
    let name = Plain(departure.name.as_bytes());
    if !listing.items.is_empty() {
        log!(
            pr_warn,
            "module {name} left behind {} unreachable objects ({leaked_bytes} bytes) and {} still referenced ({held_bytes} bytes); see kmemleakctl module {name}",
            leaks.len(),
            held.len(),
        );
    }
}
