// SPDX-License-Identifier: GPL-2.0

//! What unloaded modules left behind.

use kernel::prelude::*;

use super::trail::Trail;
use super::{Accounts, Listing};
use crate::engine::escape::Plain;
use crate::scan::{self, Leaks, Tally};
use crate::store::{Departure, Object};
use crate::sys::private::List;
use crate::sys::worker::{Bell, Job};
use crate::sys::{clock, log, task};

impl Accounts {
    /// Hands `conclude` what each of these modules left behind, if anything. The leaks come first.
    #[inline(never)]
    pub(crate) fn left_behind(
        &self,
        departures: &[Departure],
        mut conclude: impl FnMut(&Departure, Listing),
    ) -> Result {
        scan::settle()?;
        let mut session = self.scanner.session()?;
        let mut trails = List::new();
        for departure in departures {
            trails.push(
                Trail::of_module(self, session.walk(), departure)?,
                GFP_KERNEL,
            )?;
        }
        let mut has_left = List::from_elem(false, trails.len(), GFP_KERNEL)?;
        session.walk().for_each_allocation(&mut |object| {
            for (trail, has_left) in trails.iter().zip(has_left.iter_mut()) {
                *has_left = *has_left || trail.claim(&object).is_some();
            }
            Ok(())
        })?;
        if !has_left.contains(&true) {
            return Ok(());
        }

        let is_claimed =
            |object: &Object<'_>| trails.iter().any(|trail| trail.claim(object).is_some());
        session.audit(&is_claimed, |leaks| {
            for ((departure, trail), _) in
                (departures.iter().zip(&trails).zip(&has_left)).filter(|(_, &has_left)| has_left)
            {
                conclude(departure, self.list_trail(trail, leaks)?);
            }
            Ok(())
        })
    }

    fn list_trail(&self, trail: &Trail, leaks: Leaks<'_>) -> Result<Listing> {
        let mut listing =
            Listing::of_verdict(self, leaks, &|object| trail.claim(object).is_some(), true)?;
        listing.add_allocations(self, leaks.walk, &|object| {
            trail.claim(object) == Some(true) && !leaks.contains(object)
        })?;
        Ok(listing)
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
        /// Any user can have the kernel try a module that fails to start, over and over. So after
        /// half a minute of work, verdicts get a twentieth of the time.
        const PARTS: u64 = 20;
        const CREDIT_NS: u64 = 30_000_000_000 * PARTS;

        let wait_ms = accounts.pace.wait(clock::nanoseconds(), CREDIT_NS) / 1_000_000;
        if wait_ms > 0 {
            return accounts
                .store
                .departed()
                .ring_within(wait_ms.min(60_000) as u32);
        }
        let work = clock::cpu_time_of(|| match accounts.store.symbols().take_pending() {
            Ok(pending) if pending.is_empty() => {}
            Ok(pending) => {
                let cause = match accounts.left_behind(&pending, announce) {
                    Err(error) if error == ENOMEM => "there is no memory for a scan",
                    Err(error) if error == EIO => "some memory cannot be read",
                    _ => return,
                };
                for name in pending
                    .iter()
                    .map(|departure| Plain(departure.name.as_bytes()))
                {
                    log!(pr_notice, "no verdict on module {name}: {cause}");
                }
            }
            Err(_) => log!(
                pr_notice,
                "no memory to check what an unloaded module left behind"
            ),
        });
        accounts.pace.spend(clock::nanoseconds(), work, PARTS);
        task::wipe_stack();
    }
}

fn announce(departure: &Departure, listing: Listing) {
    let (leaks, held) = listing.items.split_at(listing.findings.len());
    let [leaks, held] = [leaks, held].map(|items| {
        let mut total = Tally::default();
        for item in items {
            total += Tally::one(item.size);
            total += item.unlisted;
        }
        total
    });
    let name = Plain(departure.name.as_bytes());
    if !listing.items.is_empty() {
        log!(
            pr_warn,
            "module {name} left behind {} unreachable objects ({} bytes) and {} still referenced ({} bytes); see kmemleakctl module {name}",
            leaks.count,
            leaks.bytes,
            held.count,
            held.bytes,
        );
    }
}
