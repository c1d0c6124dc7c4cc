// SPDX-License-Identifier: GPL-2.0

//! What the detector failed to record.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::sys::log;

/// Why an event has no record. All but the last leave an object untracked, and so a root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    NoMemory,
    TableFull,
    Nmi,
    Tracer,
    MissedFree,
}

impl Loss {
    const ALL: [Self; 5] = [
        Self::NoMemory,
        Self::TableFull,
        Self::Nmi,
        Self::Tracer,
        Self::MissedFree,
    ];

    fn explanation(self) -> &'static str {
        match self {
            Self::NoMemory => "out of memory for records (pool_size, max_metadata): new objects go untracked until there is some",
            Self::TableFull => "the stack table is full (max_stacks), or that of task names: objects with new ones go untracked until there is room",
            Self::Nmi => "an object allocated in an NMI went untracked",
            Self::Tracer => "the function tracer skipped an allocation, which went untracked",
            Self::MissedFree => "a free was missed: objects that the allocator holds as free are not reported",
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

    pub(crate) fn any(&self) -> bool {
        Loss::ALL.into_iter().any(|loss| self.get(loss) > 0)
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
