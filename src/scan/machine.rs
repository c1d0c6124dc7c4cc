// SPDX-License-Identifier: GPL-2.0

//! The running kernel, as marking sees it.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;

use super::backlog::Backlog;
use super::census::Census;
use super::pass::Options;
use super::unreadable::{lost_frame, Unreadable};
use super::vmap;
use crate::engine::mark::{Batch, Found, Memory};
use crate::engine::ranges::Span;
use crate::engine::slots::SlabPage;
use crate::engine::PAGE_WORDS;
use crate::store::Records;
use crate::sys::memory::Pfn;
use crate::sys::private::Capped;
use crate::sys::read::{self, Miss};
use crate::sys::{clock, task};

/// Sees the words that may be pointers, on whichever CPU reads them. May sleep.
pub(super) type Tap<'a> = dyn Fn(&[Found]) + Sync + 'a;

pub(super) struct Machine<'a> {
    pub(super) records: &'a Records,
    unreadable: &'a Unreadable,
    pub(super) census: Option<Census<'a>>,
    /// The bytes that each of a marker's lists may take.
    list_room: usize,
    /// Whether one of the CPUs that mark has given up.
    pub(super) abandoned: AtomicBool,
    pub(super) backlog: Backlog,
    has_lost_a_root: AtomicBool,
    pub(super) tap: Option<&'a Tap<'a>>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        records: &'a Records,
        options: Options<'a>,
        backlog: Backlog,
        list_room: usize,
    ) -> Self {
        Self {
            records,
            unreadable: options.unreadable,
            census: options.census,
            list_room,
            abandoned: AtomicBool::new(false),
            backlog,
            has_lost_a_root: AtomicBool::new(false),
            tap: None,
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

    #[inline(always)]
    fn sift_all(
        &self,
        address: usize,
        count: usize,
        least: usize,
        found: &mut [Found; PAGE_WORDS],
    ) -> usize {
        read::sift(address, count, least, found)
            .unwrap_or_else(|miss| self.sift_again(address, count, least, found, miss))
    }

    /// A census or a tap sees each word before the marker does.
    #[cold]
    #[inline(never)]
    fn sift_watched(
        &self,
        address: usize,
        count: usize,
        least: usize,
        found: &mut [Found; PAGE_WORDS],
    ) -> usize {
        let wanted = if self.census.is_some_and(Census::takes_numbers) {
            1
        } else {
            least
        };
        let kept = self.sift_all(address, count, wanted, found);
        let words = found.get_mut(..kept).unwrap_or_default();
        self.tap.inspect(|tap| tap(words));
        self.census.map_or(kept, |census| census.sift(words, least))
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
        match self.tap.is_some() | self.census.is_some() {
            false => self.sift_all(address, count, least, found),
            true => self.sift_watched(address, count, least, found),
        }
    }

    #[inline(always)]
    fn sift_many(&self, objects: &[Span], least: usize, found: &mut [Found; PAGE_WORDS]) -> Batch {
        match self.tap.is_some() | self.census.is_some() {
            false => read::sift_many(objects, least, found),
            true => Batch::default(),
        }
    }

    fn word(&self, address: usize) -> Option<usize> {
        read::peek(address)
    }

    #[inline(always)]
    fn described_page(&self, pointer: usize) -> Option<usize> {
        Pfn::described_by(pointer).map(Pfn::address)
    }

    #[inline(always)]
    fn is_in_descriptor(&self, at: usize) -> bool {
        Pfn::with_descriptor_at(at).is_some()
    }

    fn is_bookkeeping(&self, at: usize, area: Span) -> bool {
        vmap::is_bookkeeping(at, area)
    }

    fn pause(&self) -> Result {
        self.check()
    }
}
