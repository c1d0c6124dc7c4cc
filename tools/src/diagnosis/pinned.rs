// SPDX-License-Identifier: GPL-2.0

//! Things that have been removed, and that a reference keeps.

use super::census::Process;
use super::finding::{Certainty, Finding, Kind, shell_word, size};
use super::watch::Watch;
use crate::escape;
use crate::model::plural;

/// Page cache keeps some removed groups on every machine that runs services.
const FEWEST_DYING_CGROUPS: u64 = 500;
/// Namespaces are freed in batches, and the last batch waits for the next.
const FEWEST_DEAD_NAMESPACES: u64 = 64;
/// `/proc/slabinfo` counts as in use the free namespaces that each CPU keeps.
const SPARE_NAMESPACES_PER_CPU: u64 = 16;

pub const NAMESPACE_CACHE: &str = "net_namespace";

pub fn stuck_devices(watch: &Watch) -> impl Iterator<Item = Finding> {
    watch.stuck.iter().flatten().map(|(name, count)| {
        let quoted = escape::quoted(name);
        let title = format!("The network device {quoted} cannot be removed.");
        let mut finding = Finding::new(Kind::StuckDevice, None, title);
        let evidence = format!(
            "the kernel logs that it is waiting for the device to become free, with a usage count of {count}"
        );
        finding.judge(Certainty::Certain, &evidence);
        (finding.details).push("Some code took a reference to it and has not dropped it.".into());
        finding.suggest(
            format!("kmemleakctl refs --netdev {} --timeout 60 -- COMMAND", shell_word(name)),
            "shows who, if COMMAND makes, uses and deletes such a device again",
        );
        finding
    })
}

pub fn dying_cgroups(watch: &Watch) -> Option<Finding> {
    let (then, now) = (watch.before.counters.cgroups, watch.after.counters.cgroups);
    if now.dying < FEWEST_DYING_CGROUPS.max(2 * now.live) {
        return None;
    }
    let title = format!(
        "{} control groups were removed and are not yet freed.",
        now.dying
    );
    let mut finding = Finding::new(Kind::DyingCgroups, None, title);
    let evidence = format!(
        "only {} are live, and there were {} dying ones when the watch began",
        now.live, then.dying
    );
    finding.judge(Certainty::Likely, &evidence);
    finding.details.push(
        "Each keeps its per-CPU memory until the last page, tmpfs file or socket that was charged to it goes. Look for a job that runs in a new group each time and leaves those behind.".into(),
    );
    finding.suggest(
        "grep dying /sys/fs/cgroup/*/cgroup.stat",
        "shows under which group they were",
    );
    Some(finding)
}

/// The process with the highest count, if that is enough to explain half of `dead`.
fn keeper(watch: &Watch, dead: u64, count: impl Fn(&Process) -> u64) -> Option<(&Process, u64)> {
    (watch.after.census.processes.values())
        .map(|process| (process, count(process)))
        .max_by_key(|(_, count)| *count)
        .filter(|(_, count)| 2 * count >= dead)
}

pub fn dead_namespaces(watch: &Watch) -> Option<Finding> {
    let (counters, in_use) = (&watch.after.counters, &watch.after.census.namespaces_in_use);
    let cache = counters.caches.get(NAMESPACE_CACHE)?;
    let dead = cache.objects.saturating_sub(in_use.len() as u64);
    if dead < FEWEST_DEAD_NAMESPACES + SPARE_NAMESPACES_PER_CPU * counters.cpus {
        return None;
    }
    let bytes = dead * cache.object_size;
    let title = format!("About {dead} network namespaces have no process and no mount.");
    let mut finding = Finding::new(Kind::DeadNamespaces, Some(bytes), title);
    let evidence = format!(
        "the kernel has about {}, of which {} can be found in use",
        cache.objects,
        in_use.len()
    );
    finding.judge(Certainty::Likely, &evidence);
    let open = |process: &Process| process.namespaces.difference(in_use).count() as u64;
    let suspect = if let Some((process, count)) = keeper(watch, dead, open) {
        (finding.holders).push(format!("{process}, which has {count} of them open"));
        Some(process)
    } else if let Some((process, count)) = keeper(watch, dead, |process| process.sockets) {
        finding.details.push(format!(
            "A socket keeps the namespace that it was made in, and {process} has the most: {}.",
            plural(count, "socket")
        ));
        Some(process)
    } else {
        None
    };
    finding.details.push(format!(
        "They take {} themselves, and many times that in devices and tables.",
        size(bytes)
    ));
    match suspect {
        Some(Process { pid, .. }) => {
            finding.suggest(format!("ls -l /proc/{pid}/fd"), "shows what it has open")
        }
        None => finding.suggest(
            "kmemleakctl diagnose 600",
            "shows what holds the new ones, if more are left meanwhile",
        ),
    }
    Some(finding)
}

/// From a hundredth of the memory on, since no `du` or `ls` shows them.
pub fn unlinked_files(watch: &Watch) -> Option<Finding> {
    let census = &watch.after.census;
    let bytes = census.unlinked.values().map(|file| file.bytes).sum();
    let largest = census.unlinked.values().max_by_key(|file| file.bytes)?;
    if bytes < watch.ledger().total / 100 {
        return None;
    }
    let title = format!(
        "{} of tmpfs is in {} with no name, still open.",
        size(bytes),
        plural(census.unlinked.len() as u64, "file")
    );
    let mut finding = Finding::new(Kind::UnlinkedFiles, Some(bytes), title);
    finding.details.push(format!(
        "The largest was {} and has {}. It goes when {} closes descriptor {}.",
        escape::quoted(&largest.path),
        size(largest.bytes),
        census.processes.get(&largest.pid)?,
        largest.descriptor
    ));
    finding.suggest(
        format!("ls -l /proc/{}/fd", largest.pid),
        "shows what it has open",
    );
    Some(finding)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnosis::machine::{Cgroups, caches};
    use crate::diagnosis::watch::tests::watch;

    #[test]
    fn dying_cgroups_count_when_they_are_many_and_outnumber_the_live() {
        let is_found = |live, dying| {
            let mut watch = watch(|_| "MemTotal=100".into());
            watch.after.counters.cgroups = Cgroups { live, dying };
            dying_cgroups(&watch).is_some()
        };
        assert!(is_found(10, 500) && !is_found(10, 499) && !is_found(1000, 1500));
    }

    #[test]
    fn namespaces_in_use_and_spare_ones_are_not_dead() {
        let mut watch = watch(|_| "MemTotal=100".into());
        watch.after.counters.caches = caches("net_namespace 200 200 5000");
        watch.after.counters.cpus = 2;
        let proxy = Process {
            pid: 7,
            name: "proxy".into(),
            sockets: 190,
            ..Process::default()
        };
        watch.after.census.processes.insert(7, proxy);
        assert!(dead_namespaces(&watch).unwrap().details[0].contains("\"proxy\" (pid 7)"));
        watch.after.counters.cpus = 64;
        assert!(dead_namespaces(&watch).is_none());
        watch.after.counters.cpus = 2;
        watch.after.census.namespaces_in_use = (0..150).map(|n| format!("net:[{n}]")).collect();
        assert!(dead_namespaces(&watch).is_none());
    }
}
