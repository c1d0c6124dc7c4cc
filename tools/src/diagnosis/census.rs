// SPDX-License-Identifier: GPL-2.0

//! What each process has: memory, namespaces and open files.

use super::ledger::field;
use super::machine::{entries, mounts, read};
use crate::escape;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fmt, fs};

/// Looking at a descriptor costs the kernel about a KiB of its caches.
pub const MOST_DESCRIPTORS: usize = 100_000;

const FIRST_PID_NAMESPACE: &str = "pid:[4026531836]";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Process {
    pub pid: u32,
    pub name: String,
    /// Its anonymous memory that is in RAM.
    pub bytes: u64,
    pub page_tables: u64,
    pub sockets: u64,
    /// The network namespaces that it has open, as `net:[INODE]`.
    pub namespaces: BTreeSet<String>,
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (pid {})", escape::quoted(&self.name), self.pid)
    }
}

impl Process {
    fn new(pid: u32, status: &str) -> Option<Self> {
        Some(Self {
            pid,
            name: status.lines().next()?.strip_prefix("Name:\t")?.into(),
            bytes: field(status, "RssAnon").unwrap_or(0),
            page_tables: field(status, "VmPTE").unwrap_or(0),
            ..Self::default()
        })
    }
}

/// A file that is in memory, has no name, and is open.
#[derive(Clone, Debug)]
pub struct Unlinked {
    pub pid: u32,
    pub descriptor: String,
    /// The one that it had.
    pub path: String,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Census {
    /// By process id. This one is left out.
    pub processes: BTreeMap<u32, Process>,
    /// The network namespaces that a process is in, or that are mounted.
    pub namespaces_in_use: BTreeSet<String>,
    /// By device and inode.
    pub unlinked: BTreeMap<(u64, u64), Unlinked>,
    pub descriptors: usize,
    /// It was taken outside any container, so it has every process.
    pub is_whole: bool,
}

fn link(path: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_link(path).ok()?.to_string_lossy().into_owned())
}

/// Told without touching the file, whose server may have gone. A memfd's mount is in no list.
fn is_in_memory(path: &str, fdinfo: &str, mountinfo: &str) -> bool {
    let id = field(fdinfo, "mnt_id");
    match mounts(mountinfo).find(|mount| Some(mount.id) == id) {
        Some(mount) => ["tmpfs", "ramfs"].contains(&mount.kind),
        None => path.starts_with("/memfd:"),
    }
}

impl Census {
    /// Of memory alone.
    pub fn take() -> Self {
        let processes = entries("/proc").filter_map(|home| {
            let pid = home.file_name()?.to_str()?.parse().ok()?;
            Some((pid, Process::new(pid, &read(home.join("status")))?))
        });
        Self {
            processes: (processes.filter(|(pid, _)| *pid != std::process::id())).collect(),
            is_whole: link("/proc/self/ns/pid").as_deref() == Some(FIRST_PID_NAMESPACE),
            ..Self::default()
        }
    }

    pub fn with_files(mut self) -> Self {
        let mut processes = std::mem::take(&mut self.processes);
        let mut mount_namespaces = BTreeMap::new();
        for process in processes.values_mut() {
            let home = Path::new("/proc").join(process.pid.to_string());
            self.namespaces_in_use.extend(link(home.join("ns/net")));
            let mountinfo = (mount_namespaces.entry(link(home.join("ns/mnt"))))
                .or_insert_with(|| read(home.join("mountinfo")));
            for descriptor in entries(home.join("fd")).take(MOST_DESCRIPTORS - self.descriptors) {
                self.descriptors += 1;
                self.look_at(&descriptor, process, mountinfo);
            }
        }
        let mounted = (mount_namespaces.values().flat_map(|text| mounts(text)))
            .filter(|mount| mount.kind == "nsfs" && mount.root.starts_with("net:"));
        (self.namespaces_in_use).extend(mounted.map(|mount| mount.root.to_owned()));
        Self { processes, ..self }
    }

    fn look_at(&mut self, path: &Path, process: &mut Process, mountinfo: &str) -> Option<()> {
        let target = link(path)?;
        if target.starts_with("socket:") {
            process.sockets += 1;
        } else if target.starts_with("net:") {
            process.namespaces.insert(target);
        } else {
            let name = target.strip_suffix(" (deleted)")?;
            let descriptor = path.file_name()?.to_str()?;
            let fdinfo = read(format!("/proc/{}/fdinfo/{descriptor}", process.pid));
            is_in_memory(name, &fdinfo, mountinfo).then_some(())?;
            let file = fs::metadata(path).ok().filter(|file| file.nlink() == 0)?;
            (self.unlinked.entry((file.dev(), file.ino()))).or_insert_with(|| Unlinked {
                pid: process.pid,
                descriptor: descriptor.into(),
                path: name.into(),
                bytes: file.blocks() * 512,
            });
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_files_in_memory_are_touched() {
        let mountinfo = "1 0 0:1 / /tmp rw - tmpfs x rw\n2 0 0:2 / / rw - nfs4 x rw\n";
        let is = |path, id| is_in_memory(path, &format!("pos:\t0\nmnt_id:\t{id}\n"), mountinfo);
        assert!(is("/tmp/log", 1) && is("/memfd:pool", 9));
        assert!(!is("/log", 2) && !is("/memfd:pool", 2) && !is("/log", 9));
    }

    #[test]
    fn a_name_cannot_pass_for_a_field() {
        let process = Process::new(7, "Name:\tRssAnon: 9\nRssAnon:\t 2 kB\n").unwrap();
        assert_eq!(process.bytes, 2048);
        assert_eq!(process.to_string(), "\"RssAnon: 9\" (pid 7)");
    }
}
