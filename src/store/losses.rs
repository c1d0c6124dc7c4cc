// SPDX-License-Identifier: GPL-2.0

//! What the detector failed to record.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::sys::log;

/// Why an event has no record, or a poorer one. The first four leave an object untracked, and so
/// a root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    NoMemory,
    TableFull,
    Nmi,
    Tracer,
    MissedFree,
    /// The object is tracked, without the name of its task.
    Name,
    /// The object is tracked, without its outer frames.
    Frames,
}

impl Loss {
    const ALL: [Self; 7] = [
        Self::NoMemory,
        Self::TableFull,
        Self::Nmi,
        Self::Tracer,
        Self::MissedFree,
        Self::Name,
        Self::Frames,
    ];

    fn explanation(self) -> &'static str {
        match self {
            Self::NoMemory => "out of memory for records (pool_size, max_metadata): new objects go untracked until there is some",
            Self::TableFull => "the stack table is full (max_stacks): objects with new ones go untracked until there is room",
            Self::Nmi => "an object allocated in an NMI went untracked",
            Self::Tracer => "the function tracer skipped an allocation, which went untracked",
            Self::MissedFree => "a free was missed: objects that the allocator holds as free are not reported",
            Self::Name => "the table of task names is full: new names show as (unknown) until there is room",
            Self::Frames => "few stacks are left (max_stacks): new backtraces are cut short until there is room",
        }
    }
}

/// A count of each kind of [`Loss`].
#[derive(Default)]
pub(crate) struct Losses {
    counts: [AtomicU64; Loss::ALL.len()],
    announced: [AtomicBool; Loss::ALL.len()],
}

impl Losses {
    /// True for the first of its kind.
    pub(super) fn count(&self, loss: Loss, events: u64) -> bool {
        events > 0 && self.counts[loss as usize].fetch_add(events, Ordering::Relaxed) == 0
    }

    pub(crate) fn get(&self, loss: Loss) -> u64 {
        self.counts[loss as usize].load(Ordering::Relaxed)
    }

    /// How many events have left no record.
    pub(crate) fn events(&self) -> u64 {
        (Loss::ALL.into_iter())
            .filter(|loss| !matches!(loss, Loss::Name | Loss::Frames))
            .fold(0, |sum, loss| sum.saturating_add(self.get(loss)))
    }

    /// Whether the totals may be wrong.
    pub(crate) fn any_event(&self) -> bool {
        self.events() > 0
    }

    /// Logs each kind once. Hooks cannot: they may run under the console's own locks.
    pub(super) fn announce(&self) {
        for loss in Loss::ALL {
            if self.get(loss) > 0 && !self.announced[loss as usize].swap(true, Ordering::Relaxed) {
                log!(pr_notice, "{}; counted in stats", loss.explanation());
            }
        }
    }
}
