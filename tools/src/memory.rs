// SPDX-License-Identifier: GPL-2.0

//! Running out of memory ends in a message and status 2, not in a signal.
//!
//! [`sys::Allocator`] sees to that when an allocation fails. Under a cgroup's cap none does: the
//! kernel kills the program instead. So that cap is made a limit on allocations first.

use crate::sys;
use std::fs;
use std::path::Path;

#[global_allocator]
static ALLOCATOR: sys::Allocator = sys::Allocator;

/// The number after `key` in a file of such lines, or with no key the file's one number.
fn number(file: &Path, key: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(key))?;
    value.split_whitespace().next()?.parse().ok()
}

/// What a cgroup has left, once it has dropped its page cache and used its swap.
fn room_in(group: &Path, free_swap: u64) -> Option<u64> {
    let read = |name: &str, key: &str| number(&group.join(name), key);
    let swap = read("memory.swap.max", "").map_or(free_swap, |most| most.min(free_swap));
    let most = read("memory.max", "")?.saturating_add(swap);
    Some(most.saturating_sub(read("memory.stat", "anon ")?))
}

/// Children inherit the limit, so this is not for commands that run the user's programs.
pub fn heed_cgroup() {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let Some(own) = groups.lines().find_map(|line| line.strip_prefix("0::/")) else {
        return;
    };
    let free_swap = number(Path::new("/proc/meminfo"), "SwapFree:").unwrap_or(0) << 10;
    let groups = Path::new(own).ancestors();
    let rooms = groups.filter_map(|it| room_in(&Path::new("/sys/fs/cgroup").join(it), free_swap));
    if let Some(room) = rooms.min() {
        // The rest is for page tables and the program's code.
        sys::limit_data(room - room / 16);
    }
}
