// SPDX-License-Identifier: GPL-2.0

//! Where the machine's memory is. The kernel's counters overlap; these lines do not.

use serde::Serialize;
use std::collections::BTreeMap;

/// x86-64's.
const PAGE: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Use {
    Free,
    PageCache,
    KernelCaches,
    Processes,
    Tmpfs,
    HugePages,
    Compressed,
    Balloon,
    Gpu,
    Slab,
    Vmalloc,
    PerCpu,
    Stacks,
    PageTables,
    Sockets,
    Poisoned,
    Detector,
    Unaccounted,
}

impl Use {
    pub fn label(self) -> &'static str {
        match self {
            Self::Free => "Free",
            Self::PageCache => "Page cache (reclaimable)",
            Self::KernelCaches => "Kernel caches (reclaimable)",
            Self::Processes => "Processes",
            Self::Tmpfs => "tmpfs and shared memory",
            Self::HugePages => "Huge pages set aside",
            Self::Compressed => "zram and zswap",
            Self::Balloon => "The hypervisor's balloon",
            Self::Gpu => "Graphics",
            Self::Slab => "Kernel objects (slab)",
            Self::Vmalloc => "Kernel mappings (vmalloc)",
            Self::PerCpu => "Kernel per-CPU memory",
            Self::Stacks => "Kernel stacks",
            Self::PageTables => "Page tables",
            Self::Sockets => "Socket buffers",
            Self::Poisoned => "Faulty pages",
            Self::Detector => "The detector and this program",
            Self::Unaccounted => "Nobody accounts for",
        }
    }
}

/// The texts that a ledger is made from. One that cannot be read is empty.
#[derive(Default)]
pub struct Sources {
    pub meminfo: String,
    pub vmstat: String,
    pub zoneinfo: String,
    pub sockstat: String,
    /// The `mm_stat` of each zram device.
    pub zram: Vec<String>,
    /// Most balloons take their pages out of `MemTotal`, but not all.
    pub total_has_balloon: bool,
    pub detector_bytes: u64,
    /// The `status` of this process.
    pub own_status: String,
}

#[derive(Debug)]
pub struct Ledger {
    pub total: u64,
    pub available: u64,
    /// They add up to `total`. Only what is unaccounted for can be negative, since the counters
    /// are not read in one instant.
    pub lines: BTreeMap<Use, i64>,
    /// What the hypervisor has taken out of `total`.
    pub balloon_outside: u64,
}

/// The number after a name that begins a line, as in `meminfo`, `vmstat` or `cgroup.stat`. `kB` become bytes.
pub fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| value_if(line, name))
}

fn value_if(line: &str, name: &str) -> Option<u64> {
    let mut words = line.split_whitespace();
    words
        .next()
        .filter(|word| word.trim_end_matches(':') == name)?;
    let value: u64 = words.next()?.parse().ok()?;
    value.checked_mul(if words.next() == Some("kB") { 1024 } else { 1 })
}

/// TCP's and UDP's. `FRAG` has `memory`, which is in slabs.
fn socket_pages(sockstat: &str) -> u64 {
    let pages = |line: &str| {
        let mut words = line.split(' ').skip_while(|word| *word != "mem");
        words.nth(1)?.parse::<u64>().ok()
    };
    sockstat.lines().filter_map(pages).sum()
}

impl Ledger {
    pub fn new(sources: &Sources) -> Option<Self> {
        let total = field(&sources.meminfo, "MemTotal").filter(|total| *total > 0)?;
        let of = |name| field(&sources.meminfo, name).unwrap_or(0);
        let events = |name| field(&sources.vmstat, name).unwrap_or(0);

        // Each CPU keeps free pages that `MemFree` leaves out.
        let on_cpus: u64 = (sources.zoneinfo.lines())
            .filter_map(|line| value_if(line, "count"))
            .sum();
        let files = of("Buffers") + of("Cached");
        // Of the swap cache, only what is not mapped is missing from `AnonPages`.
        let listed = of("Active") + of("Inactive") + of("Unevictable");
        let swap_cache = of("SwapCached").min(listed.saturating_sub(files + of("AnonPages")));
        let own = field(&sources.own_status, "RssAnon").unwrap_or(0);
        let own = own.min(of("AnonPages"));
        let zram: u64 = (sources.zram.iter())
            .filter_map(|stat| stat.split_whitespace().nth(2)?.parse::<u64>().ok())
            .sum();
        let balloon = field(&sources.meminfo, "Balloon").unwrap_or_else(|| {
            events("balloon_inflate").saturating_sub(events("balloon_deflate")) * PAGE
        });
        let balloon_inside = if sources.total_has_balloon {
            balloon
        } else {
            0
        };
        // Stacks are vmalloc's.
        let vmalloc = of("VmallocUsed").saturating_sub(of("KernelStack"));

        let mut lines = BTreeMap::from([
            (Use::Free, of("MemFree") + on_cpus * PAGE),
            (
                Use::PageCache,
                files.saturating_sub(of("Shmem")) + swap_cache,
            ),
            (Use::KernelCaches, of("KReclaimable") + of("GPUReclaim")),
            (Use::Processes, of("AnonPages") - own),
            (Use::Tmpfs, of("Shmem")),
            (Use::HugePages, of("Hugetlb")),
            (Use::Compressed, zram + of("Zswap")),
            (Use::Balloon, balloon_inside),
            (Use::Gpu, of("GPUActive")),
            (Use::Slab, of("SUnreclaim")),
            (Use::PerCpu, of("Percpu")),
            (Use::Stacks, of("KernelStack")),
            (Use::PageTables, of("PageTables") + of("SecPageTables")),
            (Use::Poisoned, of("HardwareCorrupted")),
        ]);
        // The detector has raw pages and some of vmalloc's, and sockets have raw pages and some
        // slab objects. So each gets no more raw pages than are left.
        let raw = total.saturating_sub(lines.values().sum::<u64>() + vmalloc + own);
        let detector_raw = sources.detector_bytes.min(raw);
        let detector_mapped = (sources.detector_bytes - detector_raw).min(vmalloc);
        let sockets = (socket_pages(&sources.sockstat) * PAGE).min(raw - detector_raw);
        lines.extend([
            (Use::Vmalloc, vmalloc - detector_mapped),
            (Use::Sockets, sockets),
            (Use::Detector, detector_raw + detector_mapped + own),
        ]);

        let mut lines: BTreeMap<_, _> = (lines.into_iter())
            .map(|(what, bytes)| (what, bytes as i64))
            .collect();
        lines.insert(Use::Unaccounted, total as i64 - lines.values().sum::<i64>());
        Some(Self {
            total,
            available: of("MemAvailable"),
            lines,
            balloon_outside: balloon - balloon_inside,
        })
    }

    pub fn bytes(&self, what: Use) -> u64 {
        (self.lines.get(&what)).map_or(0, |bytes| (*bytes).max(0) as u64)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// From `NAME=MiB` pairs.
    pub fn sources(pairs: &str) -> Sources {
        let mut sources = Sources::default();
        for (name, mib) in pairs.split(' ').filter_map(|pair| pair.split_once('=')) {
            sources.meminfo += &format!("{name}:  {} kB\n", mib.parse::<u64>().unwrap() * 1024);
        }
        sources
    }

    fn lines(sources: &Sources) -> Vec<(Use, i64)> {
        let ledger = Ledger::new(sources).unwrap();
        assert_eq!(ledger.lines.values().sum::<i64>(), ledger.total as i64);
        (ledger.lines.into_iter())
            .filter(|(_, bytes)| *bytes != 0)
            .map(|(what, bytes)| (what, bytes / MIB as i64))
            .collect()
    }

    #[test]
    fn counters_that_overlap_count_once() {
        let mut sources = sources(
            "MemTotal=1000 MemFree=100 Buffers=10 Cached=290 Shmem=50 AnonPages=200 SwapCached=30 \
             Active=400 Inactive=105 KReclaimable=40 SReclaimable=40 SUnreclaim=60 Slab=100 \
             KernelStack=8 VmallocUsed=28 AnonHugePages=100 Hugetlb=128 Zswap=2 Zswapped=9",
        );
        sources.zoneinfo = "  pagesets\n    cpu: 0\n       count:    256\n   count: 512\n".into();
        sources.sockstat =
            "TCP: inuse 1 mem 512\nUDP: inuse 0 mem 256\nFRAG: memory 99999\n".into();
        sources.zram = vec![format!(" 99999999 1 {} 0 0", 20 * MIB)];
        sources.own_status = "Name:\tkmemleakctl\nRssAnon:\t 4096 kB\n".into();
        sources.detector_bytes = 11 * MIB;
        assert_eq!(
            lines(&sources),
            [
                (Use::Free, 103),
                (Use::PageCache, 255),
                (Use::KernelCaches, 40),
                (Use::Processes, 196),
                (Use::Tmpfs, 50),
                (Use::HugePages, 128),
                (Use::Compressed, 22),
                (Use::Slab, 60),
                (Use::Vmalloc, 20),
                (Use::Stacks, 8),
                (Use::Sockets, 3),
                (Use::Detector, 15),
                (Use::Unaccounted, 100),
            ]
        );
    }

    #[test]
    fn a_balloon_is_a_line_only_if_the_total_has_it() {
        let mut sources = sources("MemTotal=1000 MemFree=700");
        sources.vmstat = "balloon_inflate 102400\nballoon_deflate 25600\n".into();
        assert_eq!(Ledger::new(&sources).unwrap().balloon_outside, 300 * MIB);
        assert_eq!(lines(&sources), [(Use::Free, 700), (Use::Unaccounted, 300)]);
        sources.total_has_balloon = true;
        assert_eq!(lines(&sources), [(Use::Free, 700), (Use::Balloon, 300)]);
    }

    #[test]
    fn the_detector_and_sockets_get_only_what_there_is() {
        let mut sources = sources("MemTotal=100 MemFree=70 VmallocUsed=20");
        sources.detector_bytes = 15 * MIB;
        sources.sockstat = "TCP: mem 99999\n".into();
        assert_eq!(
            lines(&sources),
            [(Use::Free, 70), (Use::Vmalloc, 15), (Use::Detector, 15)]
        );
    }

    #[test]
    fn an_excess_is_shown_and_no_total_is_no_ledger() {
        assert_eq!(
            lines(&sources("MemTotal=100 MemFree=101")),
            [(Use::Free, 101), (Use::Unaccounted, -1)]
        );
        assert!(Ledger::new(&sources("MemFree=1")).is_none());
    }
}
