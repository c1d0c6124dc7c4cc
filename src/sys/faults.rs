// SPDX-License-Identifier: GPL-2.0

//! The memory errors that the detector's reads have met.
//!
//! The kernel lets such a read fail, but does not mark the page. So the frame is kept here, at
//! least until the kernel has been told and has had time to poison it.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::memory::Pfn;
use super::{glue, log};

/// The latest frames, in a ring. Frame 0 is never read, so it stands for none.
static FRAMES: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; 64];
static MET: AtomicUsize = AtomicUsize::new(0);
static REPORTED: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub(crate) fn count() -> usize {
    MET.load(Ordering::Relaxed)
}

/// Any context.
pub(super) fn note(pfn: Pfn) {
    if !has(pfn) {
        FRAMES[MET.fetch_add(1, Ordering::Relaxed) % FRAMES.len()].store(pfn.0, Ordering::Relaxed);
    }
}

pub(super) fn has(pfn: Pfn) -> bool {
    (FRAMES.iter().take(count())).any(|frame| frame.load(Ordering::Relaxed) == pfn.0)
}

/// Has the kernel retire the frames that it has not been told of. Not for hooks.
pub(crate) fn report() {
    loop {
        let next = REPORTED.load(Ordering::Relaxed);
        let pfn = FRAMES[next % FRAMES.len()].load(Ordering::Relaxed);
        let after = next.wrapping_add(1);
        if next == count()
            || pfn == 0
            || REPORTED
                .compare_exchange(next, after, Ordering::Relaxed, Ordering::Relaxed)
                .is_err()
        {
            return;
        }
        log!(
            pr_warn,
            "a read met a memory error; that page is left alone from now on; counted in stats"
        );
        // SAFETY: This checks the frame, and only queues work.
        unsafe { glue::kml_retire_page(pfn) };
    }
}

/// Whether the kernel has had to leave some poisoned page with its owner, as it does its own.
pub(crate) fn any_unrecovered() -> bool {
    // SAFETY: This only reads counters.
    unsafe { glue::kml_any_unrecovered_error() }
}
