// SPDX-License-Identifier: GPL-2.0

//! What the ledger itself shows: the lines that are large, or that keep rising.

use super::finding::{Certainty, Finding, Kind, size};
use super::ledger::Use;
use super::watch::{FLOOR, Watch};
use crate::escape;
use std::cmp::Reverse;

/// The kernel's fixed needs are a large share of a small machine.
pub const SMALLEST_BULK: u64 = 128 << 20;
/// How many processes, mounts or caches a sentence names.
const NAMED: usize = 3;

const KERNEL: [Use; 3] = [Use::Slab, Use::Vmalloc, Use::PerCpu];

/// The lines that are no fault of the kernel's: what each is, and the command that shows more.
const OTHERS: [(Kind, &[Use], &str, &str); 9] = [
    (
        Kind::Processes,
        &[Use::Processes, Use::PageTables, Use::Stacks],
        "belongs to processes",
        "ps -eo pid,rss,nlwp,comm --sort=-rss",
    ),
    (
        Kind::Tmpfs,
        &[Use::Tmpfs],
        "is in tmpfs and shared memory",
        "df -h -t tmpfs; ipcs -m",
    ),
    (
        Kind::HugePages,
        &[Use::HugePages],
        "is set aside as huge pages, whether they are used or not",
        "grep Huge /proc/meminfo",
    ),
    (
        Kind::Balloon,
        &[Use::Balloon],
        "has been taken by the hypervisor, through its balloon",
        "",
    ),
    (
        Kind::Compressed,
        &[Use::Compressed],
        "holds what zram and zswap have compressed",
        "zramctl; grep Zswap /proc/meminfo",
    ),
    (Kind::Graphics, &[Use::Gpu], "is in use for graphics", ""),
    (
        Kind::Sockets,
        &[Use::Sockets],
        "waits in the buffers of sockets",
        "ss -tuamp",
    ),
    (
        Kind::Reclaimable,
        &[Use::PageCache],
        "is page cache, which the kernel gives back on demand",
        "",
    ),
    (
        Kind::Reclaimable,
        &[Use::KernelCaches],
        "is in kernel caches, which shrink on demand",
        "slabtop -o -s c",
    ),
];

/// `LEAD a with 3 MiB, b with 2 MiB.`, of the largest that reach the floor.
fn ranking(lead: &str, items: impl Iterator<Item = (u64, String)>) -> Option<String> {
    let mut items: Vec<_> = items.filter(|(bytes, _)| *bytes >= FLOOR).collect();
    items.sort_by_key(|(bytes, _)| Reverse(*bytes));
    let names: Vec<_> = (items.iter().take(NAMED))
        .map(|(bytes, name)| format!("{name} with {}", size(*bytes)))
        .collect();
    (!names.is_empty()).then(|| format!("{lead} {}.", names.join(", ")))
}

fn processes(watch: &Watch) -> [Option<String>; 2] {
    let now = || watch.after.census.processes.values();
    let then = |pid| (watch.before.census.processes.get(pid)).map_or(0, |process| process.bytes);
    let gains = now().map(|it| (it.bytes.saturating_sub(then(&it.pid)), it.to_string()));
    [
        ranking("Growing most:", gains),
        ranking("Largest:", now().map(|it| (it.bytes, it.to_string()))),
    ]
}

fn caches(watch: &Watch) -> [Option<String>; 2] {
    let now = || watch.after.counters.caches.iter();
    let then = |name| (watch.before.counters.caches.get(name)).map_or(0, |cache| cache.bytes);
    let gains = now().map(|(name, it)| (it.bytes.saturating_sub(then(name)), name.clone()));
    [
        ranking("Slab caches growing most:", gains),
        ranking(
            "Largest slab caches:",
            now().map(|(name, it)| (it.bytes, name.clone())),
        ),
    ]
}

fn tmpfs(watch: &Watch) -> Option<String> {
    let mounts = watch.after.counters.tmpfs.iter();
    ranking(
        "Fullest:",
        mounts.map(|(bytes, place)| (*bytes, escape::quoted(place))),
    )
}

fn of_lines(watch: &Watch, kind: Kind, samples: Vec<u64>, predicate: &str) -> Finding {
    let bytes = samples.last().copied().unwrap_or(0);
    Finding {
        bytes_per_second: watch.rate(&samples),
        samples,
        ..Finding::new(kind, Some(bytes), format!("{} {predicate}.", size(bytes)))
    }
}

/// What else has a tenth of the memory, or keeps rising.
pub fn elsewhere(watch: &Watch) -> Vec<Finding> {
    let mut found = Vec::new();
    for (kind, lines, predicate, command) in OTHERS {
        let mut samples = watch.series(lines);
        if kind == Kind::Balloon {
            (samples.iter_mut().zip(&watch.ledgers))
                .for_each(|(bytes, ledger)| *bytes += ledger.balloon_outside);
        }
        let mut finding = of_lines(watch, kind, samples, predicate);
        if finding.bytes < Some(watch.ledger().total / 10) && finding.bytes_per_second.is_none() {
            continue;
        }
        let details = match lines[0] {
            Use::Processes => processes(watch),
            Use::Tmpfs => [tmpfs(watch), None],
            Use::KernelCaches => caches(watch),
            _ => [None, None],
        };
        finding.details.extend(details.into_iter().flatten());
        if !command.is_empty() {
            finding.suggest(command, "shows more");
        }
        found.push(finding);
    }
    found
}

/// Kernel memory that is out of proportion, beyond the `explained` bytes of other findings.
/// Where no detector saw the stacks, rising is enough.
pub fn bulk(watch: &Watch, explained: u64, was_tracked: bool) -> Vec<Finding> {
    let total = watch.ledger().total;
    let judge = |mut finding: Finding, share: u64| {
        let rest = finding.bytes?.saturating_sub(explained);
        let evidence = if rest >= SMALLEST_BULK.max(total / share) {
            let percent = finding.bytes? * 100 / total;
            format!("that is {percent}% of the memory, though it may all be in use")
        } else if !was_tracked && finding.bytes_per_second.is_some() {
            "it kept rising, and without the detector there is no telling why".into()
        } else {
            return None;
        };
        finding.judge(Certainty::Possible, &evidence);
        finding.suggest(
            "kmemleakctl diagnose --keep 900",
            "watches for long enough to see a slow loss, and goes on recording",
        );
        Some(finding)
    };

    let predicate = "is in kernel objects that cannot be reclaimed";
    let mut objects = of_lines(watch, Kind::KernelMemory, watch.series(&KERNEL), predicate);
    objects.details.extend(caches(watch).into_iter().flatten());
    let predicate = "is in pages that nobody accounts for";
    let mut pages = of_lines(
        watch,
        Kind::Unaccounted,
        watch.series(&[Use::Unaccounted]),
        predicate,
    );
    pages.details.push(
        "Drivers take such pages for network rings, graphics, ZFS's cache and some balloons. Those from before the detector was loaded have no record.".into(),
    );
    judge(objects, 4)
        .into_iter()
        .chain(judge(pages, 10))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnosis::watch::tests::watch;

    fn kinds(findings: &[Finding]) -> Vec<Kind> {
        findings.iter().map(|finding| finding.kind).collect()
    }

    #[test]
    fn what_is_large_or_rising_is_named_and_nothing_else() {
        let watch = watch(|second| {
            format!("MemTotal=1000 AnonPages={second} Hugetlb=100 Cached=99 Shmem=99 Balloon=500")
        });
        assert_eq!(
            kinds(&elsewhere(&watch)),
            [Kind::Processes, Kind::HugePages, Kind::Balloon]
        );
    }

    #[test]
    fn bulk_is_a_finding_unless_another_explains_it() {
        let watch = watch(|_| "MemTotal=2000 MemFree=1200 SUnreclaim=500".into());
        assert_eq!(
            kinds(&bulk(&watch, 0, true)),
            [Kind::KernelMemory, Kind::Unaccounted]
        );
        assert_eq!(kinds(&bulk(&watch, 200 << 20, true)), []);
    }

    #[test]
    fn a_rising_line_is_a_finding_only_without_the_detector() {
        let watch = watch(|at| format!("MemTotal=2000 MemFree={} SUnreclaim={at}", 2000 - at));
        assert_eq!(kinds(&bulk(&watch, 0, false)), [Kind::KernelMemory]);
        assert_eq!(kinds(&bulk(&watch, 0, true)), []);
    }
}
