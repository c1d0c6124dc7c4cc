// SPDX-License-Identifier: GPL-2.0

//! The backtraces on which `check_unwinder` found the two unwinders to differ.

use core::sync::atomic::{AtomicU32, AtomicU8, Ordering};

use super::Store;
use crate::engine::backtrace::{Ip, MAX_DEPTH};
use crate::engine::escape::Plain;
use crate::engine::unwind::Frame;
use crate::sys::log;
use crate::sys::symbols::Buffer;

/// Hands one pair from a hook, which cannot log, to a worker. Others are only counted meanwhile.
#[derive(Default)]
pub(super) struct Mismatch {
    state: AtomicU8,
    frames: [[AtomicU32; MAX_DEPTH]; 2],
}

impl Mismatch {
    const EMPTY: u8 = 0;
    const FILLING: u8 = 1;
    const FULL: u8 = 2;

    /// Logs the pair that waits, if one does.
    pub(super) fn announce(&self) {
        if self.state.load(Ordering::Acquire) != Self::FULL {
            return;
        }
        let mut buffer = Buffer::new();
        let headings = ["the unwinders differ. Ours gave:", "and the kernel's:"];
        for (heading, frames) in headings.iter().zip(&self.frames) {
            log!(pr_notice, "{heading}");
            let frames = frames.iter().map(|ip| Ip(ip.load(Ordering::Relaxed)));
            for ip in frames.take_while(|ip| ip.0 != 0) {
                log!(pr_notice, "  {}", Plain(buffer.describe(ip.address())));
            }
        }
        self.state.store(Self::EMPTY, Ordering::Release);
    }
}

impl Store {
    /// Compares `frames`, which were taken from `start`, with the kernel's. Any context.
    #[inline(always)]
    pub(crate) fn check_backtrace(&self, start: Frame, frames: &[Ip]) {
        (self.unwinder).check(start, frames, |kernels| self.note_mismatch(frames, kernels));
    }

    #[cold]
    fn note_mismatch(&self, ours: &[Ip], kernels: &[Ip]) {
        let Mismatch { state, frames } = &self.mismatch;
        let (from, to) = (Mismatch::EMPTY, Mismatch::FILLING);
        if (state.compare_exchange(from, to, Ordering::Acquire, Ordering::Relaxed)).is_err() {
            return;
        }
        for (kept, given) in frames.iter().zip([ours, kernels]) {
            for (index, ip) in kept.iter().enumerate() {
                ip.store(given.get(index).map_or(0, |ip| ip.0), Ordering::Relaxed);
            }
        }
        state.store(Mismatch::FULL, Ordering::Release);
        self.tidy.ring();
    }
}
