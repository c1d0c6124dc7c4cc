// SPDX-License-Identifier: GPL-2.0

//! Memory that a pass should read, and cannot.
//!
//! Most reads that fail are of memory that has just been freed. But one that is still in use may
//! hold the only pointer to an object, and passing over it would invent a leak.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::pages::Use;
use crate::store::Records;
use crate::sys::memory::{self, Pfn};
use crate::sys::page::Fact;
use crate::sys::read::Miss;
use crate::sys::{faults, log};

/// The roots that passes could not read.
#[derive(Default)]
pub(crate) struct Unreadable {
    count: AtomicUsize,
    last_frame: AtomicUsize,
}

impl Unreadable {
    pub(super) fn note(&self, pfn: Pfn) {
        self.last_frame.store(pfn.0, Ordering::Relaxed);
        if self.count.fetch_add(1, Ordering::Relaxed) == 0 {
            log!(pr_notice, "some memory that is in use cannot be read, so scans give no verdict until it can; counted in stats");
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    pub(crate) fn last_frame(&self) -> usize {
        self.last_frame.load(Ordering::Relaxed)
    }
}

/// The frame at `address`, if it may hold pointers that are in use, though a read of it has missed.
pub(super) fn lost_frame(records: &Records, address: usize, miss: Miss) -> Option<Pfn> {
    if matches!(miss, Miss::Absent | Miss::Barred) {
        return None;
    }
    let pfn = Pfn::behind(address)?;
    let Some((_, page)) = pfn.head() else {
        return (miss == Miss::Failed).then_some(pfn);
    };
    let is_lost = match (Use::of(&page), miss) {
        (Use::Dead | Use::Foreign, _) => false,
        // These are its guard pages, and its objects that are free.
        (_, Miss::Unmapped) if memory::is_kfence(pfn.address()) => false,
        // That option unmaps the kernel's init sections, and leaves them reserved.
        (_, Miss::Unmapped) if cfg!(CONFIG_DEBUG_PAGEALLOC) && page.is(Fact::Reserved) => false,
        (Use::Unmarked, _) => records.knows_page(pfn),
        // A free or user page that the kernel has retired looks just like a raw one.
        (Use::Raw, Miss::Poisoned) => !page.is(Fact::FileState) && faults::any_unrecovered(),
        (Use::Slab | Use::Plain | Use::Raw, _) => true,
    };
    is_lost.then_some(pfn)
}
