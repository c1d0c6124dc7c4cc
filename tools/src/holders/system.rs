// SPDX-License-Identifier: GPL-2.0

//! The names that user space has for files, mounts and cgroups. Nothing here waits for a file
//! system that may hang.

use std::fs;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};

/// What a descriptor is open on. In another namespace, the id may be that of another process.
pub fn file(pid: i64, comm: &str, fd: u64) -> Option<String> {
    let name = fs::read(format!("/proc/{pid}/comm")).ok()?;
    let target = fs::read_link(format!("/proc/{pid}/fd/{fd}")).ok()?;
    (name.strip_suffix(b"\n") == Some(comm.as_bytes())).then(|| target.to_string_lossy().into())
}

/// Where this namespace has mounted the file system of `device`, with the root `inode`.
pub fn mount_points(device: &str, inode: u64) -> Vec<String> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    mount_points_in(&String::from_utf8_lossy(&table), device, inode)
}

fn mount_points_in(table: &str, device: &str, inode: u64) -> Vec<String> {
    let point = |line: &str| {
        let [_, _, found, root, point, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        // The root of a namespace's mount is like `net:[4026532000]`.
        let is_root = root.starts_with('/') || root.ends_with(&format!(":[{inode}]"));
        (found == device && is_root).then(|| point.replace("\\040", " "))
    };
    table.lines().filter_map(point).collect()
}

/// The directory of a cgroup, unless it has been removed.
pub fn cgroup(name: &str, inode: u64) -> Option<PathBuf> {
    const MOST_DIRECTORIES: usize = 100_000;
    let mut waiting = vec![Path::new("/sys/fs/cgroup").to_owned()];
    if name.is_empty() {
        return waiting.pop();
    }
    for _ in 0..MOST_DIRECTORIES {
        for entry in fs::read_dir(waiting.pop()?).into_iter().flatten().flatten() {
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                continue;
            }
            // The detector gives only the start of a long name.
            if entry.ino() == inode && entry.file_name().to_string_lossy().starts_with(name) {
                return Some(entry.path());
            }
            waiting.push(entry.path());
        }
    }
    None
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_namespace_is_told_from_others_on_its_device() {
        let table = "1 0 0:4 net:[17] /run/netns/a rw - nsfs nsfs rw
2 0 0:4 net:[117] /run/netns/b\\040c rw - nsfs nsfs rw
3 0 0:40 / /mnt rw - tmpfs none rw
short";
        assert_eq!(
            super::mount_points_in(table, "0:4", 117),
            ["/run/netns/b c"]
        );
        assert_eq!(super::mount_points_in(table, "0:40", 1), ["/mnt"]);
        assert!(super::mount_points_in(table, "0:41", 1).is_empty());
    }
}
