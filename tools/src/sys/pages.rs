// SPDX-License-Identifier: GPL-2.0

//! Which pages of a process or of a file hold anything, asked without touching them.

use super::checked;
use crate::engine::ranges::Span;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Pages that are alike, as `PAGEMAP_SCAN` gives them.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Run {
    start: u64,
    end: u64,
    categories: u64,
}

const FILE: u64 = 1 << 2;
const PRESENT: u64 = 1 << 3;
const SWAPPED: u64 = 1 << 4;
const ZERO_PAGE: u64 = 1 << 5;
const SOFT_DIRTY: u64 = 1 << 7;

impl Run {
    pub fn span(self) -> Span {
        Span::from(self.start as usize..self.end as usize)
    }

    /// Written since the process's `clear_refs` was last given 4.
    pub fn is_dirty(self) -> bool {
        self.categories & SOFT_DIRTY != 0
    }
}

/// The pages of `span` that are in memory or in swap, and with `private_only` are not a file's.
/// The kernel leaves out mappings of devices' memory.
pub fn in_use(pagemap: &File, span: Span, private_only: bool) -> io::Result<Vec<Run>> {
    const PAGEMAP_SCAN: u32 = 0xc060_6610;
    const WALK_END: usize = 4;

    let unwanted = ZERO_PAGE | if private_only { FILE } else { 0 };
    let (mut runs, mut start) = (Vec::new(), span.start as u64);
    let mut batch = [Run::default(); 128];
    while start < span.end as u64 {
        let mut request: [u64; 12] = [
            96,
            0,
            start,
            span.end as u64,
            0,
            batch.as_mut_ptr() as u64,
            batch.len() as u64,
            0,
            unwanted,
            unwanted,
            PRESENT | SWAPPED,
            SOFT_DIRTY,
        ];
        // SAFETY: `request` is a `struct pm_scan_arg`, and names `batch` with its length.
        let count = unsafe { libc::ioctl(pagemap.as_raw_fd(), PAGEMAP_SCAN as _, &mut request) };
        runs.extend(batch.iter().take(checked(count.into())? as usize));
        if request[WALK_END] <= start {
            break;
        }
        start = request[WALK_END];
    }
    Ok(runs)
}

/// The first part of a file from `offset` on that is not a hole.
pub fn next_data(file: &File, offset: usize) -> Option<Span> {
    // SAFETY: The call takes no pointer.
    let seek = |from, to| unsafe { libc::lseek(file.as_raw_fd(), from as libc::off_t, to) };
    let start = usize::try_from(seek(offset, libc::SEEK_DATA)).ok()?;
    let end = usize::try_from(seek(start, libc::SEEK_HOLE)).ok()?;
    Some(Span::from(start..end))
}

/// Waits for nobody. The lock ends with the file.
pub fn try_lock(file: &File) -> bool {
    // SAFETY: The call takes no pointer.
    unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) == 0 }
}

/// The magic number of the file system that a file is on.
pub fn file_system(file: &File) -> Option<u32> {
    // SAFETY: All zeroes is a valid `statfs`, and the pointer is to a live local.
    unsafe {
        let mut facts: libc::statfs = std::mem::zeroed();
        (libc::fstatfs(file.as_raw_fd(), &mut facts) == 0).then_some(facts.f_type as u32)
    }
}

/// The same memory, for a system call to fill.
pub fn as_bytes(words: &mut [usize]) -> &mut [u8] {
    // SAFETY: The size is the same, bytes need no alignment, and any bytes make valid words.
    unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast(), size_of_val(words)) }
}
