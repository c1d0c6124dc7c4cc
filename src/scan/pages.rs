// SPDX-License-Identifier: GPL-2.0

//! Roots in physical memory: the kernel's and modules' data, boot memory, raw pages, page
//! descriptors, and whatever else no hook has accounted for.

use kernel::prelude::*;

use super::census::Census;
use super::machine::Machine;
use super::slabs::SlabRoots;
use super::survey::Survey;
use super::{requests, Marker};
use crate::engine::mark::{Found, Holder};
use crate::engine::ranges::{self, Span};
use crate::engine::report::Kind;
use crate::engine::{PAGE_SIZE, WORD};
use crate::store::Space;
use crate::sys::memory::{self, Pfn};
use crate::sys::page::{Fact, Page};
use crate::sys::read::{self, Miss};
use crate::sys::task;

/// The highest order of an allocation that is not compound.
const LONGEST_RUN: u32 = 10;

/// What a page is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// Free, given up to a hypervisor, or the detector's own.
    Dead,
    /// Nothing says. It is free, or follows the first page of an allocation that is not compound.
    Unmarked,
    /// User memory, page cache, page tables and the like. Only the descriptor has pointers.
    Foreign,
    Slab,
    /// The kernel's image, boot memory or a large `kmalloc`. Only the contents have pointers.
    Plain,
    /// Anything else that is allocated. No flag says that a page is the kernel's.
    Raw,
}

impl Use {
    pub(super) fn of(page: &Page) -> Self {
        if page.is(Fact::Offline)
            || page.is(Fact::Buddy)
            || page.is(Fact::Private)
            || page.is(Fact::Tail)
        {
            Self::Dead
        } else if page.is(Fact::Slab) {
            Self::Slab
        } else if page.is(Fact::LargeKmalloc) || page.is(Fact::Reserved) {
            Self::Plain
        } else if page.is(Fact::Typed) {
            Self::Foreign
        } else if !page.is(Fact::Referenced) {
            Self::Unmarked
        } else if page.is(Fact::User) || page.is(Fact::Mapping) && page.is(Fact::FileState) {
            Self::Foreign
        } else {
            Self::Raw
        }
    }
}

pub(super) struct PageRoots<'a> {
    machine: &'a Machine<'a>,
    survey: &'a Survey<'a>,
    slabs: SlabRoots<'a>,
}

impl<'a> PageRoots<'a> {
    /// No run of pages that is not compound crosses a multiple of this.
    pub(super) const PIECE: usize = PAGE_SIZE << LONGEST_RUN;

    pub(super) fn new(machine: &'a Machine<'a>, survey: &'a Survey<'a>) -> Result<Self> {
        let slabs = SlabRoots::new(machine.records, survey)?;
        Ok(Self {
            machine,
            survey,
            slabs,
        })
    }

    /// The tracked objects that turned out to be on free lists.
    pub(super) fn in_doubt(&self) -> &[usize] {
        &self.slabs.in_doubt
    }

    /// Marks from the allocations that begin in `piece`, a part of RAM cut at [`Self::PIECE`].
    pub(super) fn mark(&mut self, marker: &mut Marker<'_>, piece: Span) -> Result {
        /// A folio keeps fields of its own in the descriptors of its first pages.
        const FOLIO_DESCRIPTORS: usize = 4;

        let (mut pfn, end) = (Pfn::at(piece.start), Pfn::at(piece.end));
        let ram = ranges::overlapping(&self.survey.ram, piece).last();
        let ram_end = ram.map_or(end, |ram| Pfn::at(ram.end));
        // Unmarked pages up to here may belong to the raw page before them.
        let mut run_end = pfn;
        let mut is_run_listed = false;
        let mut page = Page::default();
        for turn in 0usize.. {
            if pfn >= end {
                break;
            } else if turn % 256 == 255 {
                task::pause()?;
            }
            if let Err(miss) = read::descriptor(pfn, &mut page) {
                if miss == Miss::Failed {
                    self.machine.lose_root(pfn);
                }
                pfn = pfn.plus(1);
                continue;
            }
            let pages = page.pages(pfn).min(ram_end.0 - pfn.0);
            let contents = Span::new(pfn.address(), pages * PAGE_SIZE);
            let usage = self.use_of(pfn, &page);
            match usage {
                Use::Unmarked if pfn < run_end && !page.is_listed() => {
                    self.mark_raw(marker, contents, is_run_listed)?
                }
                Use::Dead | Use::Unmarked => run_end = pfn,
                Use::Foreign => {
                    self.mark_descriptors(marker, pfn, &page, pages.min(FOLIO_DESCRIPTORS))?;
                    if page.is(Fact::Table)
                        && self.machine.census.is_some_and(Census::takes_numbers)
                    {
                        self.survey.mark_unknown(marker, contents)?;
                    }
                }
                Use::Slab if !memory::is_kfence(contents.start) => {
                    // The descriptor has the only pointer to the slab's accounting data.
                    self.mark_descriptors(marker, pfn, &page, 1)?;
                    self.slabs.mark(marker, &page, contents)?;
                }
                Use::Slab | Use::Plain => self.survey.mark_unknown(marker, contents)?,
                Use::Raw => {
                    is_run_listed = !page.is(Fact::Head) && page.is_listed();
                    self.mark_descriptors(marker, pfn, &page, pages)?;
                    self.mark_raw(marker, contents, is_run_listed)?;
                }
            }
            if usage == Use::Raw && !page.is(Fact::Head) {
                run_end = run_end.max(pfn.plus(1 << pfn.0.trailing_zeros().min(LONGEST_RUN)));
            } else if usage != Use::Unmarked {
                run_end = pfn;
            }
            pfn = pfn.plus(pages);
        }
        Ok(())
    }

    /// Where a large `kmalloc` has no page type, its record says what it is. Its descriptor may
    /// still have the free list of a slab, which points into it.
    #[inline(always)]
    fn use_of(&self, pfn: Pfn, page: &Page) -> Use {
        let object = || self.machine.records.find(Space::Virtual, pfn.address());
        match Use::of(page) {
            Use::Raw
                if page.may_be_large_kmalloc()
                    && object().is_some_and(|object| object.kind == Kind::Large) =>
            {
                Use::Plain
            }
            usage => usage,
        }
    }

    fn mark_raw(&self, marker: &mut Marker<'_>, contents: Span, is_run_listed: bool) -> Result {
        match is_run_listed && cfg!(CONFIG_BLOCK) {
            true => requests::mark_around(self.survey, marker, contents),
            false => self.survey.mark_unknown(marker, contents),
        }
    }

    fn mark_descriptors(
        &self,
        marker: &mut Marker<'_>,
        pfn: Pfn,
        first: &Page,
        count: usize,
    ) -> Result {
        if let Some(census) = self.machine.census {
            if census.takes_numbers() && census.withholds(pfn.address()) {
                return Ok(());
            }
            ((pfn.descriptor()..).step_by(WORD).zip(first.words()))
                .for_each(|(at, &word)| census.follow(Found { word, at }));
        }
        let holder = Holder::Descriptor { pfn: pfn.0 };
        marker.root_words(first.words(), pfn.descriptor(), holder)?;
        match count {
            1 => Ok(()),
            _ => marker.root(
                Span::from(pfn.plus(1).descriptor()..pfn.plus(count).descriptor()),
                holder,
            ),
        }
    }
}
