// SPDX-License-Identifier: GPL-2.0

//! What `/proc` and `/sys` say of the machine as a whole.

use super::ledger::{Ledger, Sources, field};
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Empty if it cannot be read: files come and go with processes, drivers and kernels.
pub fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub fn entries(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    (fs::read_dir(directory).into_iter().flatten().flatten()).map(|entry| entry.path())
}

fn total_has_balloon() -> bool {
    const DEFLATE_ON_OOM: usize = 2;
    Path::new("/sys/module/vmw_balloon").exists()
        || entries("/sys/bus/virtio/drivers/virtio_balloon")
            .any(|device| read(device.join("features")).chars().nth(DEFLATE_ON_OOM) == Some('1'))
}

pub fn ledger(detector_bytes: u64) -> Result<Ledger> {
    let sources = Sources {
        total_has_balloon: total_has_balloon(),
        zram: (entries("/sys/block").map(|disk| read(disk.join("mm_stat")))).collect(),
        sockstat: read("/proc/net/sockstat"),
        vmstat: read("/proc/vmstat"),
        own_status: read("/proc/self/status"),
        zoneinfo: read("/proc/zoneinfo"),
        meminfo: read("/proc/meminfo"),
        detector_bytes,
    };
    Ledger::new(&sources).context("cannot read /proc/meminfo; run `mount -t proc proc /proc`")
}

/// A line of `/proc/slabinfo`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cache {
    /// Too high by the free objects that CPUs keep.
    pub objects: u64,
    pub object_size: u64,
    /// Of all its slots.
    pub bytes: u64,
}

pub type Caches = BTreeMap<String, Cache>;

pub fn caches(slabinfo: &str) -> Caches {
    let parse = |line: &str| {
        let mut words = line.split_whitespace();
        let name = words.next()?.to_owned();
        let mut number = || words.next()?.parse::<u64>().ok();
        let (objects, slots, object_size) = (number()?, number()?, number()?);
        let cache = Cache {
            objects,
            object_size,
            bytes: slots.saturating_mul(object_size),
        };
        Some((name, cache))
    };
    slabinfo.lines().filter_map(parse).collect()
}

/// From `/proc/sys/fs/dentry-state`: those that cannot be reclaimed.
pub fn dentries_in_use(state: &str) -> u64 {
    let mut numbers = (state.split_whitespace()).map(|word| word.parse::<u64>().unwrap_or(0));
    let all = numbers.next().unwrap_or(0);
    all.saturating_sub(numbers.next().unwrap_or(0))
}

/// From `/proc/modules`: those that did not come with the kernel, but for the detector.
pub fn outside_modules(modules: &str) -> Vec<&str> {
    let name = |line| {
        let (name, _) = str::split_once(line, ' ')?;
        let (_, taints) = line.rsplit_once(" (")?;
        (taints.contains('O') && !["kmemleak", "kmemleak_rs"].contains(&name)).then_some(name)
    };
    modules.lines().filter_map(name).collect()
}

/// A line of `mountinfo`.
#[derive(Debug, PartialEq)]
pub struct Mount<'a> {
    pub id: u64,
    pub device: &'a str,
    pub root: &'a str,
    pub place: String,
    pub kind: &'a str,
}

pub fn mounts(mountinfo: &str) -> impl Iterator<Item = Mount<'_>> {
    const ESCAPES: [(&str, &str); 4] = [
        ("\\040", " "),
        ("\\011", "\t"),
        ("\\012", "\n"),
        ("\\134", "\\"),
    ];
    mountinfo.lines().filter_map(|line| {
        let (ours, theirs) = line.split_once(" - ")?;
        let [id, _, device, root, place, ..] = ours.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Mount {
            id: id.parse().ok()?,
            device,
            root,
            place: (ESCAPES.iter()).fold(place.into(), |text, (from, to)| text.replace(from, to)),
            kind: theirs.split(' ').next()?,
        })
    })
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cgroups {
    pub live: u64,
    pub dying: u64,
}

/// From the root's `cgroup.stat`. A controller's state can outlive its group.
pub fn cgroups(stat: &str) -> Cgroups {
    let of = |name| field(stat, name).unwrap_or(0);
    Cgroups {
        live: of("nr_descendants").max(of("nr_subsys_memory").saturating_sub(1)),
        dying: of("nr_dying_descendants").max(of("nr_dying_subsys_memory")),
    }
}

/// The counters that are read before and after the watch.
#[derive(Default)]
pub struct Counters {
    pub caches: Caches,
    pub dentries_in_use: u64,
    pub cgroups: Cgroups,
    /// The bytes in each mounted tmpfs, and its place.
    pub tmpfs: Vec<(u64, String)>,
    pub cpus: u64,
}

impl Counters {
    pub fn read() -> Self {
        let mountinfo = read("/proc/self/mountinfo");
        let hierarchy = mounts(&mountinfo).find(|mount| mount.kind == "cgroup2");
        let stat = hierarchy.map(|mount| read(Path::new(&mount.place).join("cgroup.stat")));
        // A later mount hides an earlier one, and one file system may be in several places.
        let visible: BTreeMap<_, _> = (mounts(&mountinfo))
            .map(|mount| (mount.place.clone(), mount))
            .collect();
        let tmpfs: BTreeMap<_, _> = (visible.into_values().rev())
            .filter(|mount| mount.kind == "tmpfs")
            .map(|mount| (mount.device, mount.place))
            .collect();
        Self {
            caches: caches(&read("/proc/slabinfo")),
            dentries_in_use: dentries_in_use(&read("/proc/sys/fs/dentry-state")),
            cgroups: cgroups(&stat.unwrap_or_default()),
            tmpfs: (tmpfs.into_values())
                .filter_map(|place| Some((crate::sys::used_bytes(&place)?, place)))
                .collect(),
            cpus: read("/proc/zoneinfo")
                .lines()
                .filter_map(|line| field(line, "cpu"))
                .max()
                .map_or(1, |last| last + 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slabinfo_is_read_past_its_heading() {
        let caches = caches(
            "slabinfo - version: 2.1\n# name <active_objs> <num_objs> <objsize>\n\
             net_namespace 5 6 5056 6 8 : tunables 0 0 0\n",
        );
        let expected = Cache {
            objects: 5,
            object_size: 5056,
            bytes: 30336,
        };
        assert_eq!(Vec::from_iter(caches), [("net_namespace".into(), expected)]);
    }

    #[test]
    fn mounts_may_have_optional_fields_and_odd_names() {
        let text =
            "31 2 0:27 / /a\\040-\\040b\\134040 rw shared:4 master:1 - tmpfs none rw\nnonsense\n";
        let expected = Mount {
            id: 31,
            device: "0:27",
            root: "/",
            place: "/a - b\\040".into(),
            kind: "tmpfs",
        };
        assert_eq!(Vec::from_iter(mounts(text)), [expected]);
    }

    #[test]
    fn outside_modules_are_told_by_their_taint() {
        let text = "kmemleak 1 0 - Live 0x1 (OE)\nvendor 1 0 - Live 0x2 (PO)\n\
                    ext4 1 1 - Live 0x3\nstaged 1 0 - Live 0x4 (C)\n";
        assert_eq!(outside_modules(text), ["vendor"]);
    }

    #[test]
    fn a_controller_that_outlives_its_group_is_dying() {
        let stat = "nr_descendants 7\nnr_dying_descendants 2\nnr_dying_subsys_memory 900\n";
        let Cgroups { live, dying } = cgroups(stat);
        assert_eq!((live, dying), (7, 900));
        assert_eq!(dentries_in_use("900\t700\t45\t0\t650\t0\n"), 200);
    }
}
