// SPDX-License-Identifier: GPL-2.0

//! Memory that is still referenced, and keeps growing.

use super::finding::{Certainty, Finding, Kind, size, trail};
use super::watch::{FLOOR, Watch};
use crate::growth::{Cause, Nature, Rising};
use crate::model::plural;

/// Dentries are in a reclaimable cache, but those of tmpfs and those with a reference stay.
fn is_pinned(cause: &Cause, watch: &Watch) -> bool {
    let (then, now) = (&watch.before.counters, &watch.after.counters);
    let pinned = now.dentries_in_use.saturating_sub(then.dentries_in_use);
    cause.lead().cache.as_deref() == Some("dentry") && 2 * pinned > cause.lead().gained
}

/// Whether it is the making of files in tmpfs, each of which has a dentry and more besides.
fn makes_tmpfs_files(cause: &Cause) -> bool {
    let files = cause
        .stacks
        .iter()
        .filter(|entry| entry.nature == Nature::Tmpfs);
    2 * files.map(|entry| entry.gained).sum::<u64>() > cause.lead().gained
}

/// `None` below the floor, and for the memory of processes and files, which the ledger shows.
pub fn finding(cause: &Cause, watch: &Watch) -> Option<Finding> {
    let (kind, what) = match cause.nature {
        _ if cause.rise() < FLOOR || cause.processes.is_this_process() => return None,
        Nature::Process | Nature::Tmpfs | Nature::PageCache => return None,
        Nature::Cache if makes_tmpfs_files(cause) => return None,
        Nature::Cache if !is_pinned(cause, watch) => {
            (Kind::Reclaimable, "reclaimable kernel cache")
        }
        Nature::Cache | Nature::Kernel => (Kind::Growth, "kernel memory"),
    };
    let lead = cause.lead();
    // Several calls in one function have one id, and count as one stack.
    let (leads, others): (Vec<_>, Vec<_>) = (cause.stacks.iter())
        .partition(|entry| (&entry.fingerprint, &entry.cache) == (&lead.fingerprint, &lead.cache));
    let is_pages = |entry: &Rising| ["pages", "ioremap"].contains(&entry.kind.as_str());
    let mut title = format!("{} of {what} keeps growing: ", size(cause.live.bytes));
    title += &plural(leads.iter().map(|entry| entry.live.count).sum(), "object");
    title += &format!(" ({})", lead.cache.as_ref().unwrap_or(&lead.kind));
    title += if !others.is_empty() {
        " and what comes with them."
    } else {
        "."
    };

    let mut finding = Finding {
        bytes_per_second: Some(cause.bytes_per_second),
        cache: lead.cache.clone(),
        processes: cause.processes.clone(),
        samples: cause.samples.clone(),
        ..Finding::new(kind, Some(cause.live.bytes), title)
    };
    finding.locate(&lead.stack);
    if kind == Kind::Reclaimable {
        finding.details.push(
            "The kernel frees what is not in use when memory runs short. To stop the growth, change what that program does, or limit its cgroup's memory.".into(),
        );
        return Some(finding);
    }
    let evidence = "it rose throughout the watch and cannot be reclaimed, though a table that is still filling looks the same";
    finding.judge(Certainty::Likely, evidence);
    if let Some(first) = others.first() {
        finding.details.push(format!(
            "It is folded with {}, of which the fastest is {}.",
            plural(others.len() as u64, "more stack"),
            trail(&first.stack)
        ));
    }
    // No search says what holds a page.
    match cause.stacks.iter().find(|entry| !is_pages(entry)) {
        Some(Rising { fingerprint, .. }) => {
            finding.held.push(fingerprint.clone());
            let command = format!("kmemleakctl why --all {fingerprint}");
            finding.suggest(
                command,
                "shows all that holds these objects, pointer by pointer",
            );
        }
        None => finding.suggest(
            "kmemleakctl growth",
            "shows whether it goes on, with its backtrace",
        ),
    }
    Some(finding)
}
