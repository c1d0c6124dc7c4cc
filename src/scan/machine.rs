// SPDX-License-Identifier: GPL-2.0

//! The running kernel, as marking sees it.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;

use super::backlog::Backlog;
use super::unreadable::{lost_frame, Unreadable};
use super::vmap;
use crate::engine::mark::{Found, Memory};
use crate::engine::ranges::Span;
use crate::engine::slots::SlabPage;
use crate::engine::PAGE_WORDS;
use crate::store::Records;
use crate::sys::memory::{self, Pfn};
use crate::sys::private::Capped;
use crate::sys::read::{self, Miss};
use crate::sys::{clock, task};

pub(super) struct Machine<'a> {
    pub(super) records: &'a Records,
    unreadable: &'a Unreadable,
    /// The bytes that each of a marker's lists may take.
    list_room: usize,
    /// Whether one of the CPUs that mark has given up.
    pub(super) abandoned: AtomicBool,
    pub(super) backlog: Backlog,
    has_lost_a_root: AtomicBool,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        records: &'a Records,
        unreadable: &'a Unreadable,
        backlog: Backlog,
        list_room: usize,
    ) -> Self {
        Self {
            records,
            unreadable,
            list_room,
            abandoned: AtomicBool::new(false),
            backlog,
            has_lost_a_root: AtomicBool::new(false),
        }
    }

    /// Lets other tasks run, and fails with `EINTR` if the pass should end.
    #[inline(never)]
    pub(super) fn check(&self) -> Result {
        match self.abandoned.load(Ordering::Relaxed) {
            true => Err(EINTR),
            false => task::pause(),
        }
    }

    pub(super) fn lose_root(&self, pfn: Pfn) {
        self.has_lost_a_root.store(true, Ordering::Relaxed);
        self.unreadable.note(pfn);
    }

    /// Fails with `EIO` if the pass has missed something that it should have read.
    pub(super) fn ensure_whole(&self) -> Result {
        match self.has_lost_a_root.load(Ordering::Relaxed) {
            true => Err(EIO),
            false => Ok(()),
        }
    }

    /// A page that changes hands can be out of the direct map for a moment, so this waits a little
    /// before it counts one as lost. It waits only until the first is.
    #[cold]
    #[inline(never)]
    fn sift_again(
        &self,
        address: usize,
        count: usize,
        least: usize,
        found: &mut [Found; PAGE_WORDS],
        mut miss: Miss,
    ) -> usize {
        let mut waits_ms = [1, 10, 100, 400].into_iter();
        while let Some(pfn) = lost_frame(self.records, address, miss) {
            let wait = waits_ms
                .next()
                .filter(|_| miss == Miss::Unmapped && self.ensure_whole().is_ok());
            let Some(wait) = wait else {
                self.lose_root(pfn);
                break;
            };
            if clock::sleep_ms(wait).is_err() {
                self.abandoned.store(true, Ordering::Relaxed);
                break;
            }
            match read::sift(address, count, least, found) {
                Ok(kept) => return kept,
                Err(again) => miss = again,
            }
        }
        0
    }
}

impl Memory for Machine<'_> {
    type Error = Error;
    type List<T: Copy> = Capped<T>;

    fn list<T: Copy>(&self) -> Capped<T> {
        Capped::new(self.list_room)
    }

    fn overflow(&self, part: Span) {
        self.backlog.add(self.records, part);
    }

    #[inline(always)]
    fn slab_page(&self, address: usize) -> Option<impl SlabPage<'_>> {
        self.records.slab_page(address)
    }

    #[inline(always)]
    fn sift(
        &self,
        address: usize,
        count: usize,
        least: usize,
        found: &mut [Found; PAGE_WORDS],
    ) -> usize {
        read::sift(address, count, least, found)
            .unwrap_or_else(|miss| self.sift_again(address, count, least, found, miss))
    }

    fn word(&self, address: usize) -> Option<usize> {
        read::peek(address)
    }

    #[inline(always)]
    fn described_page(&self, pointer: usize) -> Option<usize> {
        let pfn = Pfn::described_at(pointer);
        (self.is_in_descriptor(pointer) && pfn.descriptor() == pointer).then(|| pfn.address())
    }

    #[inline(always)]
    fn is_in_descriptor(&self, at: usize) -> bool {
        Pfn::described_at(at) < Pfn::at(memory::direct_map().end)
    }

    fn is_bookkeeping(&self, at: usize, area: Span) -> bool {
        vmap::is_bookkeeping(at, area)
    }

    fn pause(&self) -> Result {
        self.check()
    }
}
