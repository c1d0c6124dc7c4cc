// SPDX-License-Identifier: GPL-2.0

//! Colours for memory that has no record to keep them in: a byte for each candidate.

use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};

use kernel::prelude::*;

use crate::budget::Claim;
use crate::engine::ranges::{self, Span};
use crate::engine::{PAGE_SIZE, WORD};
use crate::scan::pageset::PageSet;
use crate::sys::memory::{self, Pfn};
use crate::sys::private::List;
use crate::sys::task;

/// Candidates of one size that lie side by side, as those of a slab do. Others are alone in theirs.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) span: Span,
    pub(super) stride: NonZeroUsize,
    /// The index of its first candidate's state.
    first: usize,
}

impl AsRef<Span> for Block {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

impl Block {
    fn count(&self) -> usize {
        self.span.size() / self.stride
    }
}

/// An object or a run of pages that may be lost.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) span: Span,
    state: &'a AtomicU8,
}

impl Candidate<'_> {
    /// A pass has seen a pointer to it, or it has turned out to be no candidate.
    const ACQUITTED: u8 = 1 << 0;
    /// A pass has seen a number that may stand for it.
    const NUMBERED: u8 = 1 << 1;
    /// It has been reached, and is yet to be scanned.
    const GRAY: u8 = 1 << 2;
    /// A lost object that points to it has counted it.
    const HELD: u8 = 1 << 3;

    fn has(&self, bits: u8) -> bool {
        self.state.load(Ordering::Relaxed) & bits != 0
    }

    /// Gives the state as it was.
    fn set(&self, bits: u8) -> u8 {
        self.state.fetch_or(bits, Ordering::Relaxed)
    }

    /// Whether no pointer to it has been seen.
    pub(super) fn is_open(&self) -> bool {
        !self.has(Self::ACQUITTED)
    }

    /// Whether no reference of any kind has been seen. Until one is, its contents hold nothing.
    pub(super) fn is_white(&self) -> bool {
        !self.has(Self::ACQUITTED | Self::NUMBERED)
    }

    /// Before a pass. From then on it is a root, like other unknown memory.
    pub(super) fn acquit(&self) {
        self.set(Self::ACQUITTED);
    }

    /// True for the first caller alone.
    pub(super) fn count_as_held(&self) -> bool {
        self.set(Self::HELD) & Self::HELD == 0
    }

    fn take_gray(&self) -> bool {
        self.has(Self::GRAY)
            && self.state.fetch_and(!Self::GRAY, Ordering::Relaxed) & Self::GRAY != 0
    }
}

/// How a candidate is referred to.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum By {
    Pointer = Candidate::ACQUITTED,
    Number = Candidate::NUMBERED,
}

/// Gives each block's span and stride to its argument, in order of address.
pub(super) type Source<'a> = &'a dyn Fn(&mut dyn FnMut(Span, usize)) -> Result;

pub(super) struct Table {
    /// Sorted and disjoint.
    blocks: List<Block>,
    states: List<AtomicU8>,
    /// The frames of the blocks in the direct map, which rules out most words at once.
    frames: PageSet,
    /// A stack of the addresses of gray candidates. Those that find no room are searched for.
    grays: List<AtomicUsize>,
    gray_count: AtomicUsize,
    has_unlisted_grays: AtomicBool,
    /// The bytes of the blocks that there was no room for.
    pub(super) unexamined: usize,
    _claim: Claim,
}

impl Table {
    const GRAYS: usize = 8 << 10;

    /// Goes through `source` twice: to learn how much room it needs, and to fill that.
    pub(super) fn new(ram: &[Span], source: Source<'_>) -> Result<Self> {
        /// Room for those that come in between.
        const NEWCOMERS: usize = 1024;

        let (mut blocks, mut states) = (NEWCOMERS, NEWCOMERS * 64);
        source(&mut |span, stride| {
            blocks += 1;
            states += span.size().checked_div(stride).unwrap_or(0);
        })?;
        let wanted = blocks * size_of::<Block>() + states;
        let claim = Claim::up_to(wanted + Self::GRAYS * WORD);
        let granted = claim.bytes().saturating_sub(Self::GRAYS * WORD);
        let per_1024 = (granted * 1024).checked_div(wanted).unwrap_or(0);
        let share = |count: usize| count * per_1024 / 1024;
        let mut table = Self {
            blocks: List::with_capacity(share(blocks), GFP_KERNEL)?,
            states: List::with_capacity(share(states), GFP_KERNEL)?,
            frames: PageSet::new(ram)?,
            grays: List::with_capacity(Self::GRAYS, GFP_KERNEL)?,
            gray_count: AtomicUsize::new(0),
            has_unlisted_grays: AtomicBool::new(false),
            unexamined: 0,
            _claim: claim,
        };
        while table
            .grays
            .push_within_capacity(AtomicUsize::new(0))
            .is_ok()
        {}
        source(&mut |span, stride| table.add(span, stride))?;
        Ok(table)
    }

    /// One that overlaps the last is a sign of a race, and is left out.
    fn add(&mut self, span: Span, stride: usize) {
        let (first, end) = (
            self.states.len(),
            self.blocks.last().map(|last| last.span.end),
        );
        let fits = |stride: &NonZeroUsize| {
            span.size() >= stride.get() && end.is_none_or(|end| span.start >= end)
        };
        let Some(stride) = NonZeroUsize::new(stride).filter(fits) else {
            return;
        };
        let count = span.size() / stride;
        let block = Block {
            span: Span::new(span.start, count * stride.get()),
            stride,
            first,
        };
        if count > self.states.capacity() - first
            || self.blocks.push_within_capacity(block).is_err()
        {
            self.unexamined += span.size();
            return;
        }
        (0..count).for_each(|_| _ = self.states.push_within_capacity(AtomicU8::new(0)));
    }

    /// Drops the blocks that have no open candidate, and gives the number of those in the others.
    /// The table finds nothing before this has been called.
    pub(super) fn tidy(&mut self) -> Result<usize> {
        self.frames.drain(|_| Ok(()))?;
        let (mut kept, mut open) = (0, 0);
        for index in 0..self.blocks.len() {
            let block = self.blocks[index];
            let count = self.within(&block).filter(Candidate::is_open).count();
            if count > 0 {
                self.blocks[kept] = block;
                (kept, open) = (kept + 1, open + count);
                if memory::direct_map().contains(block.span.start) {
                    (block.span.pieces(PAGE_SIZE))
                        .for_each(|page| _ = self.frames.insert(Pfn::at(page.start)));
                }
            }
            task::pause()?;
        }
        self.blocks.truncate(kept);
        Ok(open)
    }

    pub(super) fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    pub(super) fn within(&self, block: &Block) -> impl Iterator<Item = Candidate<'_>> {
        let block = *block;
        (0..block.count()).filter_map(move |index| self.candidate(&block, index))
    }

    fn candidate(&self, block: &Block, index: usize) -> Option<Candidate<'_>> {
        let stride = block.stride.get();
        Some(Candidate {
            span: Span::new(block.span.start + index * stride, stride),
            state: self.states.get(block.first + index)?,
        })
    }

    /// Visits them all, and fails with `EINTR` on a signal.
    pub(super) fn for_each(&self, visit: &mut dyn FnMut(Candidate<'_>) -> Result) -> Result {
        self.blocks.iter().try_for_each(|block| {
            self.within(block).try_for_each(&mut *visit)?;
            task::pause()
        })
    }

    #[inline(always)]
    pub(super) fn may_have(&self, pfn: Pfn) -> bool {
        self.frames.contains(pfn)
    }

    /// The candidate that holds `address`.
    pub(super) fn find(&self, address: usize) -> Option<Candidate<'_>> {
        if address < memory::direct_map().end && !self.may_have(Pfn::at(address)) {
            return None;
        }
        let block = self.blocks.get(ranges::find(&self.blocks, address)?)?;
        self.candidate(block, (address - block.span.start) / block.stride)
    }

    /// Notes a reference, and has the candidate scanned if it is the first. Any CPU of a pass.
    pub(super) fn reach(&self, candidate: Candidate<'_>, by: By) {
        let reached = Candidate::ACQUITTED | Candidate::NUMBERED;
        if candidate.has(Candidate::ACQUITTED | by as u8) || candidate.set(by as u8) & reached != 0
        {
            return;
        }
        candidate.set(Candidate::GRAY);
        match self
            .grays
            .get(self.gray_count.fetch_add(1, Ordering::Relaxed))
        {
            Some(place) => place.store(candidate.span.start, Ordering::Relaxed),
            None => self.has_unlisted_grays.store(true, Ordering::Relaxed),
        }
    }

    pub(super) fn has_grays(&self) -> bool {
        self.gray_count.load(Ordering::Relaxed) > 0
            || self.has_unlisted_grays.load(Ordering::Relaxed)
    }

    /// Has `scan` deal with gray candidates, while no other CPU marks. Some may be left.
    pub(super) fn scan_grays(&self, scan: &mut dyn FnMut(Span) -> Result) -> Result {
        let mut follow = |first: Option<Candidate<'_>>| {
            Iterator::chain(first.into_iter(), core::iter::from_fn(|| self.pop()))
                .filter(Candidate::take_gray)
                .try_for_each(|candidate| scan(candidate.span))
        };
        follow(None)?;
        match self.has_unlisted_grays.swap(false, Ordering::Relaxed) {
            true => self.for_each(&mut |candidate| follow(Some(candidate))),
            false => Ok(()),
        }
    }

    fn pop(&self) -> Option<Candidate<'_>> {
        let count = (self.gray_count.load(Ordering::Relaxed)).min(self.grays.len());
        let last = count.checked_sub(1)?;
        self.gray_count.store(last, Ordering::Relaxed);
        self.find(self.grays.get(last)?.load(Ordering::Relaxed))
    }
}
