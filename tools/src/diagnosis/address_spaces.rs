// SPDX-License-Identifier: GPL-2.0

//! The memory of processes that have gone. It stays if the kernel keeps a reference to their `mm`.

use super::census::Census;
use super::finding::{Certainty, Finding, Kind, size};
use super::ledger::Use;
use super::shares::SMALLEST_BULK;
use super::watch::Watch;
use crate::model::Stack;

pub const CACHE: &str = "mm_struct";

/// Pages that processes share count for each, so this is never too little.
fn owned(census: &Census) -> u64 {
    let processes = census.processes.values();
    processes.map(|it| it.bytes + it.page_tables).sum()
}

/// `origin` is the stack whose address spaces rose fastest, if any did.
pub fn finding(watch: &Watch, origin: Option<&Stack>) -> Option<Finding> {
    let (before, after) = (&watch.before.census, &watch.after.census);
    let samples = watch.series(&[Use::Processes, Use::PageTables]);
    let (first, last) = (*samples.first()?, *samples.last()?);
    let (rise, gain) = (
        last.saturating_sub(first),
        owned(after).saturating_sub(owned(before)),
    );
    let rate = watch
        .rate(&samples)
        .filter(|_| origin.is_some() && gain < rise / 2);
    let rest = last.saturating_sub(owned(after));
    let is_bulk = rest >= SMALLEST_BULK.max(watch.ledger().total / 10);
    if !after.is_whole || !(is_bulk || rate.is_some()) {
        return None;
    }

    let bytes = rest.max(rise.saturating_sub(gain));
    let title = format!(
        "At least {} is the memory of processes that have gone.",
        size(bytes)
    );
    let mut finding = Finding {
        bytes_per_second: rate,
        samples,
        ..Finding::new(Kind::DeadAddressSpaces, Some(bytes), title)
    };
    let evidence = "it counts as processes' memory, but no process has it, as after an mmget without its mmput";
    finding.judge(Certainty::Likely, evidence);
    origin.into_iter().for_each(|stack| finding.locate(stack));
    match finding.id.clone() {
        Some(id) => finding.suggest(
            format!("kmemleakctl refs --count mm_users {id} -- sleep 30"),
            "ranks the code whose references are not dropped, while the leak goes on",
        ),
        None => finding.suggest(
            "kmemleakctl diagnose --keep 900",
            "watches for long enough to see where more come from",
        ),
    }
    Some(finding)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnosis::census::Process;
    use crate::diagnosis::watch::tests::watch;

    /// Anonymous memory rises from `start` by 12 MiB, and the one process ends with `owned`.
    fn is_found(start: u64, owned: u64, is_whole: bool) -> bool {
        let mut watch = watch(|second| format!("MemTotal=1000 AnonPages={}", start + second));
        for (census, bytes) in [
            (&mut watch.before.census, 10),
            (&mut watch.after.census, owned),
        ] {
            let process = Process {
                bytes: bytes << 20,
                ..Process::default()
            };
            (census.processes, census.is_whole) = ([(1, process)].into(), is_whole);
        }
        finding(&watch, Some(&Stack::default())).is_some()
    }

    #[test]
    fn memory_is_a_finding_only_if_no_process_has_it() {
        assert!(is_found(10, 10, true) && is_found(500, 22, true));
        assert!(!is_found(10, 22, true));
        assert!(!is_found(500, 10, false));
    }
}
