// SPDX-License-Identifier: GPL-2.0

//! The most memory that each stack has held.
//!
//! That takes a running count, which all CPUs would fight over. So each keeps its changes to a busy
//! stack in a [`Tally`] of its own for a while. Reports do not depend on this: they count records.

use core::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering};

use kernel::prelude::*;

use super::stacks::Stacks;
use crate::engine::record::StackId;
use crate::engine::tally::{Swing, Tally};
use crate::sys::task;

/// A stack's running count, and what that has come to.
pub(crate) struct Peak {
    live: AtomicI64,
    most: AtomicU64,
    /// Counts up to [`Self::EXACT_EVENTS`].
    events: AtomicU32,
}

impl Peak {
    /// A stack's first events are not held back, so the peak of one that is seldom used is exact.
    const EXACT_EVENTS: u32 = 256;

    pub(super) fn reset(&self) {
        self.live.store(0, Ordering::Relaxed);
        self.most.store(0, Ordering::Relaxed);
        self.events.store(0, Ordering::Relaxed);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.most.load(Ordering::Relaxed)
    }

    pub(crate) fn raise_to(&self, bytes: u64) {
        if bytes > self.bytes() {
            self.most.fetch_max(bytes, Ordering::Relaxed);
        }
    }

    /// Counts an event. Whether there have been many.
    fn is_busy(&self) -> bool {
        self.events.load(Ordering::Relaxed) >= Self::EXACT_EVENTS
            || self.events.fetch_add(1, Ordering::Relaxed) >= Self::EXACT_EVENTS
    }

    fn apply(&self, Swing { rise, fall, .. }: Swing) {
        let before = match (rise as i64).wrapping_sub(fall as i64) {
            0 => self.live.load(Ordering::Relaxed),
            change => self.live.fetch_add(change, Ordering::Relaxed),
        };
        if rise > 0 {
            self.raise_to(before.wrapping_add(rise as i64).max(0) as u64);
        }
    }
}

/// One CPU's tallies. Stacks are numbered in turn, so those in use seldom share a place.
pub(super) struct Tallies([Tally; 2048]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Tallies {}

impl Stacks {
    #[inline(always)]
    fn tally(&self, stack: StackId) -> &Tally {
        let tallies = &self.tallies.local().0;
        &tallies[stack.0 as usize % tallies.len()]
    }

    #[inline(always)]
    pub(super) fn charge(&self, stack: StackId, bytes: usize) {
        if !self.tally(stack).try_add(stack, bytes) {
            self.charge_more(stack, bytes);
        }
    }

    #[inline(always)]
    pub(super) fn discharge(&self, stack: StackId, bytes: usize) {
        if !self.tally(stack).try_subtract(stack, bytes) {
            self.discharge_slowly(stack, bytes);
        }
    }

    #[inline(never)]
    fn charge_more(&self, stack: StackId, bytes: usize) {
        if !self.tally(stack).try_rise(stack, bytes) {
            self.charge_slowly(stack, bytes);
        }
    }

    #[inline(never)]
    fn charge_slowly(&self, stack: StackId, bytes: usize) {
        self.change(stack, bytes, |swing| swing.plus(bytes));
    }

    #[inline(never)]
    fn discharge_slowly(&self, stack: StackId, bytes: usize) {
        self.change(stack, bytes, |swing| swing.minus(bytes));
    }

    #[inline(always)]
    fn change(&self, stack: StackId, bytes: usize, change: impl Fn(Swing) -> Swing) {
        let is_busy = || self.get(stack).is_some_and(|node| node.data.peak.is_busy());
        (self.tally(stack)).apply(stack, bytes, change, is_busy, |swing| self.publish(swing));
    }

    #[inline(never)]
    fn publish(&self, swing: Swing) {
        if let Some(node) = self.get(swing.stack) {
            node.data.peak.apply(swing);
        }
    }

    /// Brings every count and peak up to date. May sleep.
    pub(crate) fn settle_all(&self) {
        for tallies in self.tallies.iter() {
            (tallies.0.iter().filter_map(Tally::take)).for_each(|swing| self.publish(swing));
            task::give_way();
        }
    }
}
