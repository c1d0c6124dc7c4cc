// SPDX-License-Identifier: GPL-2.0

//! The table that has a [`Frame`] for each page of RAM, and a [`Huge`] for each huge page.
//!
//! Its parts are on the node of the memory that they describe. RAM that has only been free or in
//! huge pages has no frames yet.

use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::prelude::*;

use super::frames::Frame;
use super::{Loss, Store};
use crate::budget;
use crate::engine::huge::{Huge, HUGE_PAGES};
use crate::engine::ranges::Span;
use crate::sys::memory::{Node, Pfn, Region};
use crate::sys::private::{self, Block, LateBlock, List};
use crate::sys::task;

/// The frames of as much memory as a huge page has.
pub(super) type Leaf = [Frame; HUGE_PAGES];

/// For 128 MiB, which is the unit in which memory is plugged in.
struct Section {
    huge: [Huge; Self::LEAVES],
    /// Used only beyond [`Table::near`].
    leaves: [LateBlock<Leaf>; Self::LEAVES],
}

impl Section {
    const LEAVES: usize = 64;
    const PAGES: usize = Self::LEAVES * HUGE_PAGES;
}

// SAFETY: It holds only atomic integers, and what is `Zeroable`.
unsafe impl Zeroable for Section {}

pub(super) struct Table {
    /// The leaves up to the end of the RAM that there was at first, one step away.
    near: List<LateBlock<Leaf>>,
    sections: List<LateBlock<Section>>,
    blocks: AtomicUsize,
}

/// Cuts so many pages from `first` where a huge page would begin.
#[inline(always)]
pub(super) fn stretches(first: Pfn, count: usize) -> impl Iterator<Item = (Pfn, usize)> {
    (Span::new(first.0, count).pieces(HUGE_PAGES)).map(|pages| (Pfn(pages.start), pages.size()))
}

impl Table {
    pub(super) fn new() -> Result<Self> {
        let mut end = 0;
        Region::Ram.for_each(|ram| {
            end = end.max(Pfn::at(ram.end).0);
            Ok(())
        })?;
        let table = Self {
            near: private::zeroed_list(end.div_ceil(HUGE_PAGES))?,
            // Room for memory to be plugged in: up to 1 TiB, or four times as far as there is now.
            sections: private::zeroed_list((4 * end).max(1 << 28).div_ceil(Section::PAGES))?,
            blocks: AtomicUsize::new(0),
        };
        table.cover(Pfn::node)?;
        Ok(table)
    }

    /// Adds sections for any RAM that has none. Objects in such RAM go untracked. May sleep.
    pub(super) fn cover_ram(&self) -> Result {
        // On its own node, a section might come from that very memory, and keep it from going again.
        self.cover(|_| Node::local())
    }

    fn cover(&self, home: fn(Pfn) -> Node) -> Result {
        Region::Ram.for_each(|ram| {
            for pages in Span::from(Pfn::at(ram.start).0..Pfn::at(ram.end).0).pieces(Section::PAGES)
            {
                let section = self.sections.get(pages.start / Section::PAGES);
                if let Some(section) = section.filter(|section| section.get().is_none()) {
                    let block = Block::insist(home(Pfn(pages.start))).ok_or(ENOMEM)?;
                    let _ = self.provide(section, block);
                    self.add_leaves_in_use(Pfn(pages.start - pages.start % Section::PAGES), home);
                    task::give_way();
                }
            }
            Ok(())
        })
    }

    /// Where pages are in use one by one, allocations soon come to every leaf, faster than the
    /// reserve could supply those. Elsewhere they take one huge page's worth after another.
    fn add_leaves_in_use(&self, section: Pfn, home: fn(Pfn) -> Node) {
        for (first, _) in stretches(section, Section::PAGES) {
            let is_in_use = first.head().is_some_and(|(head, page)| {
                // The second half of the largest free block has no mark of its own.
                let block = Pfn(head.0 & !HUGE_PAGES);
                let is_in_block = || {
                    block
                        .page()
                        .is_some_and(|page| page.pages(block) > HUGE_PAGES)
                };
                page.pages(head) < HUGE_PAGES && !is_in_block()
            });
            if let Some(leaf) = self.place_of_leaf(first).filter(|_| is_in_use) {
                // Without memory, a hook tries again when it needs this.
                let _ = Block::new(home(first)).map(|block| self.provide(leaf, block));
            }
        }
    }

    fn provide<T: Zeroable + Sync>(&self, place: &LateBlock<T>, block: Block) -> Result<(), Block> {
        (place.provide(block)).inspect(|()| _ = self.blocks.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn bytes(&self) -> usize {
        self.blocks.load(Ordering::Relaxed) * Block::SIZE
            + size_of_val(&self.near[..])
            + size_of_val(&self.sections[..])
    }

    #[inline(always)]
    fn section(&self, pfn: Pfn) -> Option<&Section> {
        self.sections.get(pfn.0 / Section::PAGES)?.get()
    }

    /// Whether the page can have a frame.
    pub(super) fn covers(&self, pfn: Pfn) -> bool {
        self.section(pfn).is_some()
    }

    /// What `look` sees of the place of a page's leaf.
    #[inline(always)]
    fn at_leaf<'a, R>(
        &'a self,
        pfn: Pfn,
        look: impl Fn(&'a LateBlock<Leaf>) -> Option<R>,
    ) -> Option<R> {
        #[cold]
        fn is_far() {}

        let index = pfn.0 / HUGE_PAGES;
        self.near.get(index).map_or_else(
            || {
                is_far();
                look(&self.section(pfn)?.leaves[index % Section::LEAVES])
            },
            &look,
        )
    }

    fn place_of_leaf(&self, pfn: Pfn) -> Option<&LateBlock<Leaf>> {
        self.at_leaf(pfn, Some)
    }

    #[inline(always)]
    pub(super) fn get(&self, pfn: Pfn) -> Option<&Frame> {
        self.at_leaf(pfn, |leaf| Some(&leaf.get()?[pfn.0 % HUGE_PAGES]))
    }

    /// The frames of one of [`stretches`], or none.
    #[inline(always)]
    pub(super) fn range(&self, first: Pfn, count: usize) -> &[Frame] {
        let leaf = self.at_leaf(first, LateBlock::get);
        let frames = leaf.map_or(&[][..], |leaf| &leaf[first.0 % HUGE_PAGES..]);
        &frames[..count.min(frames.len())]
    }

    /// The place for the record of a huge page that has this page in it.
    #[inline(always)]
    pub(super) fn huge(&self, pfn: Pfn) -> Option<&Huge> {
        Some(&self.section(pfn)?.huge[pfn.0 / HUGE_PAGES % Section::LEAVES])
    }

    /// Each huge page's worth of RAM, in order.
    pub(super) fn parts(&self) -> impl Iterator<Item = (Pfn, Option<&Leaf>, &Huge)> {
        let sections = (0..).step_by(Section::PAGES).zip(self.sections.iter());
        (sections.filter_map(|(first, section)| Some((Pfn(first), section.get()?))))
            .flat_map(|(first, section)| stretches(first, Section::PAGES).zip(&section.huge))
            .map(|((first, _), huge)| {
                (
                    first,
                    self.place_of_leaf(first).and_then(LateBlock::get),
                    huge,
                )
            })
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        let far =
            (self.sections.iter().filter_map(LateBlock::get)).flat_map(|section| &section.leaves);
        // SAFETY: Nothing else refers to the table. A section goes after the leaves that it holds.
        unsafe {
            for leaf in Iterator::chain(self.near.iter(), far) {
                leaf.free();
                task::give_way();
            }
            self.sections.iter().for_each(|section| section.free());
        }
    }
}

impl Store {
    /// The frame of a page that is allocated. Any context.
    #[inline(always)]
    pub(super) fn frame_for(&self, pfn: Pfn) -> Result<&Frame, Loss> {
        (self.frames.get(pfn).or_else(|| self.add_leaf(pfn))).ok_or(Loss::NoMemory)
    }

    #[cold]
    #[inline(never)]
    fn add_leaf(&self, pfn: Pfn) -> Option<&Frame> {
        let place = self
            .frames
            .place_of_leaf(pfn)
            .filter(|_| self.frames.covers(pfn))?;
        if let Err(spare) = self
            .frames
            .provide(place, self.pool.reserve.take(pfn.node())?)
        {
            budget::add_records(Block::SIZE);
            self.pool.return_block(spare);
        }
        self.frames.get(pfn)
    }

    pub(crate) fn frame_table_bytes(&self) -> usize {
        self.frames.bytes()
    }
}
