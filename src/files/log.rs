// SPDX-License-Identifier: GPL-2.0

//! What goes to the kernel's log: verbose reports, and `dump=`.

use core::fmt::{self, Write};

use kernel::prelude::*;

use super::report::write_leak;
use crate::account::{sort_by_age, Accounts, Listing};
use crate::detector::State;
use crate::engine::mark::List as _;
use crate::engine::record::Flags;
use crate::engine::report::{self, Kind};
use crate::scan::Leak;
use crate::sys::memory::Pfn;
use crate::sys::private::{List, Text};
use crate::sys::sort::sort_by_key;
use crate::sys::{complain, log, log_bare, task};

fn lines(write: impl FnOnce(&mut Text) -> fmt::Result, print: impl Fn(&str)) -> Result {
    let mut text = Text::default();
    write(&mut text).map_err(|_| ENOMEM)?;
    core::str::from_utf8(&text.0)
        .unwrap_or_default()
        .lines()
        .for_each(print);
    Ok(())
}

/// Logs the first leak of each backtrace, and how many more share it.
pub(crate) fn leaks(accounts: &Accounts, leaks: &mut [Leak<'_>]) -> Result {
    let stack = |leak: &Leak<'_>| leak.object.entry.head.stack();
    sort_by_key(leaks, stack);
    let (mut firsts, mut counts) = (List::new(), List::new());
    for same in leaks.chunk_by_mut(|a, b| stack(a) == stack(b)) {
        sort_by_age(same);
        firsts.add(same[0])?;
        counts.add(same.len())?;
    }
    let listing = Listing::of_leaks(accounts, &firsts)?;
    for (index, &count) in counts.iter().enumerate() {
        let write = |out: &mut Text| {
            write_leak(out, &listing, index, count == 1)?;
            match count - 1 {
                0 => Ok(()),
                more => writeln!(
                    out,
                    "  ... and {more} more object(s) with the same backtrace"
                ),
            }
        };
        lines(write, |line| log!(pr_warn, "{line}"))?;
        task::pause()?;
    }
    Ok(())
}

/// Logs the object that holds `address`, with upstream's names for what is known about it.
pub(crate) fn dump(state: &State, address: usize) -> Result {
    const ALLOCATED: u32 = 0x1;
    const REPORTED: u32 = 0x2;
    const NO_SCAN: u32 = 0x4;
    const PHYS: u32 = 0x10;
    const PERCPU: u32 = 0x20;

    let accounts = state.accounts()?;
    let walk = accounts.store.walk()?;
    let Some(object) = walk.locate(address)? else {
        complain!("Unknown object at {address:#010x}");
        return Err(EINVAL);
    };
    let mut listing = Listing::default();
    listing.add(accounts, &object)?;
    let item = listing.items.first().ok_or(EINVAL)?;
    let mut heading = item.heading();
    if object.kind == Kind::Physical {
        heading.address = heading.address.wrapping_sub(Pfn(0).address());
    }

    let history = (state.records.as_ref()).and_then(|records| records.suspects.history(&object));
    let min_count = match (
        object.has(Flags::NOT_LEAK | Flags::UNJUDGED),
        object.has(Flags::NO_SCAN),
    ) {
        (true, true) => -1,
        (true, false) => 0,
        (false, _) => i32::from(object.min_count),
    };
    let flags = [
        (true, ALLOCATED),
        (
            history.is_some_and(|history| history.was_reported()),
            REPORTED,
        ),
        (object.has(Flags::NO_SCAN), NO_SCAN),
        (object.kind == Kind::Physical, PHYS),
        (object.kind == Kind::PerCpu, PERCPU),
    ];
    let flags: u32 = flags
        .iter()
        .filter(|(is_set, _)| *is_set)
        .map(|(_, flag)| flag)
        .sum();
    let write = |out: &mut Text| {
        heading.write(out, "Object")?;
        writeln!(out, "  min_count = {min_count}")?;
        writeln!(
            out,
            "  count = {}",
            if object.has(Flags::REACHED) {
                min_count.max(0)
            } else {
                0
            }
        )?;
        writeln!(out, "  flags = {flags:#x}")?;
        writeln!(
            out,
            "  checksum = {}",
            history.map_or(u32::MAX, |history| history.checksum())
        )?;
        writeln!(out, "  backtrace:")
    };
    lines(write, |line| log!(pr_notice, "{line}"))?;
    lines(
        |out| report::write_frames(out, " ", listing.catalog.symbols(item.stack)),
        log_bare,
    )
}
