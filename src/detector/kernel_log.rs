// SPDX-License-Identifier: GPL-2.0

//! What goes to the kernel's log: verbose reports, and `dump=`.

use core::fmt::{self, Write};

use kernel::prelude::*;

use crate::account::{Accounts, Listing};
use crate::budget::Claim;
use crate::engine::record::Flags;
use crate::engine::report::{self, Kind};
use crate::scan::{Leak, News, Reader};
use crate::settings;
use crate::store::Walk;
use crate::sys::memory::Pfn;
use crate::sys::private::Text;
use crate::sys::{complain, log, log_bare, NAME};

fn lines(write: impl FnOnce(&mut Text) -> fmt::Result, print: impl Fn(&str)) -> Result {
    let mut text = Text::default();
    write(&mut text).map_err(|_| ENOMEM)?;
    core::str::from_utf8(&text.0)
        .unwrap_or_default()
        .lines()
        .for_each(print);
    Ok(())
}

pub(super) fn announce(accounts: &Accounts, walk: &Walk<'_>, news: &News<'_>) {
    if settings::VERBOSE.is_on() {
        // The report has them all, whatever becomes of this.
        let _ = describe(accounts, walk, news);
    }
    log!(
        pr_info,
        "{} new suspected memory leaks (see /sys/kernel/debug/{NAME})",
        news.count
    );
}

/// Logs the first leak of each backtrace, and how many more share it.
fn describe(accounts: &Accounts, walk: &Walk<'_>, news: &News<'_>) -> Result {
    let mut reader = Reader::new(walk)?;
    for &(object, unlisted) in news.firsts.iter() {
        let leak = Leak {
            object,
            evidence: reader.evidence(&object)?,
            unlisted,
        };
        let listing = Listing::of_leaks(accounts, &[leak], Claim::default())?;
        lines(
            |out| listing.write_leak(out, 0, unlisted.count == 0),
            |line| log!(pr_warn, "{line}"),
        )?;
    }
    Ok(())
}

/// Logs the object that holds `address`, with upstream's names for what is known about it.
pub(super) fn dump(accounts: &Accounts, address: usize) -> Result {
    const ALLOCATED: u32 = 0x1;
    const REPORTED: u32 = 0x2;
    const NO_SCAN: u32 = 0x4;
    const PHYS: u32 = 0x10;
    const PERCPU: u32 = 0x20;

    let session = accounts.scanner.session()?;
    let Some(object) = session.walk().locate(address)? else {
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

    let history = session.history(&object);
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
