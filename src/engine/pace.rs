// SPDX-License-Identifier: GPL-2.0

//! Holding background work to a share of the time, however often it is asked for.

use core::sync::atomic::{AtomicU64, Ordering};

/// The moment by which the work done so far has been rested off. Times are in nanoseconds.
#[derive(Debug, Default)]
pub(crate) struct Pace(AtomicU64);

impl Pace {
    /// Notes work that ended `now`, and may take up one part in `parts` of the time.
    pub(crate) fn spend(&self, now: u64, work: u64, parts: u64) {
        let from = self.0.load(Ordering::Relaxed).max(now);
        (self.0).store(
            from.saturating_add(work.saturating_mul(parts)),
            Ordering::Relaxed,
        );
    }

    /// How long more work must wait, if it may run up a debt of `credit` in rest.
    pub(crate) fn wait(&self, now: u64, credit: u64) -> u64 {
        (self.0.load(Ordering::Relaxed)).saturating_sub(now.saturating_add(credit))
    }
}
