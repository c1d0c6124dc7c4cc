// SPDX-License-Identifier: GPL-2.0

//! The running kernel, as marking sees it.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;

use super::vmap;
use crate::engine::mark::Memory;
use crate::engine::ranges::Span;
use crate::engine::slots::SlabPage;
use crate::store::{Records, Walk};
use crate::sys::memory::Trusted;
use crate::sys::private::List;
use crate::sys::task;

pub(super) struct Machine<'a> {
    records: &'a Records,
    pub(super) trusted: Trusted,
    /// Whether one of the CPUs that mark has given up.
    pub(super) abandoned: AtomicBool,
}

impl<'a> Machine<'a> {
    pub(super) fn new(walk: &'a Walk<'a>, has_declared: bool) -> Self {
        let trusted = Trusted::new();
        if has_declared {
            // A driver may have declared an object anywhere.
            trusted.revoke();
        }
        Self {
            records: walk,
            trusted,
            abandoned: AtomicBool::new(false),
        }
    }

    /// Lets other tasks run, and fails with `EINTR` if the pass should end.
    #[inline(never)]
    pub(super) fn check(&self) -> Result {
        self.trusted.refresh();
        match self.abandoned.load(Ordering::Relaxed) {
            true => Err(EINTR),
            false => task::pause(),
        }
    }
}

impl Memory for Machine<'_> {
    type Error = Error;
    type List<T> = List<T>;

    #[inline(always)]
    fn slab_page(&self, address: usize) -> Option<impl SlabPage<'_>> {
        self.records.slab_page(address)
    }

    #[inline(always)]
    fn read(&self, address: usize, words: &mut [usize]) -> bool {
        self.trusted.read(address, words)
    }

    fn is_bookkeeping(&self, at: usize, area: Span) -> bool {
        vmap::is_bookkeeping(at, area)
    }

    fn pause(&self) -> Result {
        self.check()
    }
}
