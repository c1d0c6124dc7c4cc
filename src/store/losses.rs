// SPDX-License-Identifier: GPL-2.0

//! What the detector failed to record.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use kernel::prelude::{Result, Zeroable};

use crate::sys::cpu::PerCpu;
use crate::sys::log;

/// Why an event has no record, or a poorer one. The first five leave an object untracked, and so
/// a root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    NoMemory,
    TableFull,
    Nmi,
    Tracer,
    /// It was allocated in a way that is never tracked.
    Uncounted,
    MissedFree,
    /// The object is tracked, without the name of its task.
    Name,
    /// The object is tracked, without its outer frames.
    Frames,
}

impl Loss {
    const ALL: [Self; 8] = [
        Self::NoMemory,
        Self::TableFull,
        Self::Nmi,
        Self::Tracer,
        Self::Uncounted,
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
            Self::Uncounted => "memory is allocated in a way that cannot be tracked, such as kmalloc_nolock: totals may be too low",
            Self::MissedFree => "a free was missed: objects that the allocator holds as free are not reported",
            Self::Name => "the table of task names is full: new names show as (unknown) until there is room",
            Self::Frames => "few stacks are left (max_stacks): new backtraces are cut short until there is room",
        }
    }
}

/// A count of each kind of [`Loss`].
pub(crate) struct Losses {
    /// When memory is short, every allocation comes here.
    counts: PerCpu<Counts>,
    seen: [AtomicBool; Loss::ALL.len()],
    announced: [AtomicBool; Loss::ALL.len()],
}

struct Counts([AtomicU64; Loss::ALL.len()]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Counts {}

impl Losses {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            counts: PerCpu::new()?,
            seen: Default::default(),
            announced: Default::default(),
        })
    }

    /// True for the first of its kind.
    pub(super) fn count(&self, loss: Loss, events: u64) -> bool {
        let seen = &self.seen[loss as usize];
        self.counts.local().0[loss as usize].fetch_add(events, Ordering::Relaxed);
        events > 0 && !seen.load(Ordering::Relaxed) && !seen.swap(true, Ordering::Relaxed)
    }

    pub(crate) fn get(&self, loss: Loss) -> u64 {
        self.counts.sum(|counts| &counts.0[loss as usize])
    }

    /// How many events that should have left a record have not.
    pub(crate) fn events(&self) -> u64 {
        (Loss::ALL.into_iter())
            .filter(|loss| !matches!(loss, Loss::Uncounted | Loss::Name | Loss::Frames))
            .fold(0, |sum, loss| sum.saturating_add(self.get(loss)))
    }

    /// Whether the totals may be wrong.
    pub(crate) fn any_event(&self) -> bool {
        self.events() > 0 || self.get(Loss::Uncounted) > 0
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
