// SPDX-License-Identifier: GPL-2.0

//! Pages from the page allocator.
//!
//! One is held by a pointer into it or into its descriptor. It may also be held by a number, as in
//! a page table, and so by any mapping. A pointer to any page of an allocation holds them all, and
//! so does the number of the first.

use kernel::prelude::*;
use kernel::sync::Mutex;

use super::groups::{Key, Suspected};
use super::table::{By, Candidate, Table};
use super::{Scene, Subject};
use crate::engine::fragment::{self, LAST_ENTRY};
use crate::engine::mark::Found;
use crate::engine::numbers::{frames_named_by, is_empty_bucket};
use crate::engine::ranges::{self, Span};
use crate::engine::record::Stamp;
use crate::engine::{PAGE_SIZE, WORD};
use crate::scan::exempt::Exemptions;
use crate::scan::pages::{PageRoots, Use};
use crate::scan::survey::Survey;
use crate::scan::{Patterns, Tally};
use crate::store::{Object, Walk};
use crate::sys::constants::{PAGE_LRU, PAGE_POOL, POOL_MAPPING_LIST, XA_NODE_ARRAY};
use crate::sys::memory::{self, Pfn};
use crate::sys::page::Fact;
use crate::sys::slab::Cache;
use crate::sys::{read, task};

pub(super) struct Pages<'a> {
    pub(super) wanted: &'a (dyn Fn(&Object<'_>) -> bool + Sync),
    pub(super) began: Stamp,
    pub(super) exemptions: &'a Mutex<Patterns>,
}

/// Whether the page is a driver's, or user memory that only a reference count keeps.
fn is_judged(pfn: Pfn) -> bool {
    pfn.page().is_some_and(|page| match Use::of(&page) {
        _ if page.is(Fact::Poisoned) => false,
        Use::Raw => true,
        Use::Foreign => page.is_abandoned(pfn),
        _ => false,
    })
}

/// Whether a pointer into the descriptor of `pfn` is one that a lost page would have too: a link of
/// the LRU list, or its page_pool's note that it is mapped for DMA.
fn is_bookkeeping(pfn: Pfn, Found { word, at }: Found) -> bool {
    let Some(page) = pfn.page() else {
        return false;
    };
    if page.is(Fact::User) {
        return word == pfn.descriptor() + PAGE_LRU;
    }
    let pool = page.word_at(PAGE_POOL);
    let array = || read::peek(Cache::locate(at)?.1.start.wrapping_add(XA_NODE_ARRAY));
    let list = pool.wrapping_add(POOL_MAPPING_LIST);
    list != pool && memory::direct_map().contains(pool) && array() == Some(list)
}

/// The candidate that has `pfn`, if it is open, and the word `at` is no part of it.
fn target(table: &Table, pfn: Pfn, at: usize) -> Option<Candidate<'_>> {
    let holder = || Pfn::with_descriptor_at(at).map_or(at, Pfn::address);
    (table.find(pfn.address()))
        .filter(|candidate| candidate.is_open() && !candidate.span.contains(holder()))
}

/// `found` points into the descriptor of `pfn`.
fn follow_descriptor(table: &Table, pfn: Pfn, found @ Found { word, at }: Found) {
    let candidate = target(table, pfn, at);
    if let Some(candidate) = candidate.filter(|_| !is_bookkeeping(pfn, found)) {
        table.reach(candidate, By::Pointer);
    }
    // A scatterlist joins pages that happen to lie side by side.
    if table.may_have(pfn.plus(1)) && Pfn::described_by(word & !LAST_ENTRY).is_some() {
        let pair = read::peek(at.wrapping_add(WORD)).unwrap_or(0);
        (fragment::readings(pfn.address(), word & LAST_ENTRY != 0, pair))
            .filter(|fragment| fragment.span.start < pfn.address() + PAGE_SIZE)
            .flat_map(|fragment| ranges::overlapping(table.blocks(), fragment.span))
            .filter(|block| block.span.start > pfn.address())
            .flat_map(|block| table.within(block))
            .for_each(|candidate| table.reach(candidate, By::Number));
    }
}

impl Subject for Pages<'_> {
    fn list(&self, walk: &Walk<'_>, _: &[Span], found: &mut dyn FnMut(Span, usize)) -> Result {
        let mut exemptions = Exemptions::new(self.exemptions);
        walk.for_each_run_of_pages(&|_| true, &mut |pages| {
            if pages.entry.stamp.is_before(self.began)
                && is_judged(Pfn::at(pages.address))
                && (self.wanted)(&pages)
                && !exemptions.has(walk, pages.entry.head.stack())
            {
                found(pages.span(), pages.size);
            }
            Ok(())
        })
    }

    fn revise(&self, table: &Table, walk: &Walk<'_>, _: &mut Survey<'_>) -> Result {
        table.for_each(&mut |candidate| {
            let pfn = Pfn::at(candidate.span.start);
            let is_old =
                (walk.page_entry(pfn)).is_some_and(|entry| entry.stamp.is_before(self.began));
            if !is_old || !is_judged(pfn) {
                candidate.acquit();
            }
            Ok(())
        })
    }

    fn takes_numbers(&self) -> bool {
        true
    }

    fn follow(&self, table: &Table, found @ Found { word, at }: Found) {
        if memory::direct_map().contains(word) {
            (target(table, Pfn::at(word), at).into_iter())
                .for_each(|candidate| table.reach(candidate, By::Pointer));
        } else if let Some(pfn) = Pfn::with_descriptor_at(word) {
            follow_descriptor(table, pfn, found);
        } else if Pfn::with_descriptor_at(at).is_none() {
            // Descriptors are full of places in files, and the direct map names every page.
            for pfn in frames_named_by(word)
                .map(Pfn)
                .filter(|&pfn| table.may_have(pfn))
            {
                let is_first = |candidate: &Candidate<'_>| candidate.span.start == pfn.address();
                let candidate = table
                    .find(pfn.address())
                    .filter(is_first)
                    .filter(Candidate::is_white);
                if let Some(candidate) = candidate.filter(|_| {
                    !pfn.is_mapped_directly_by(at) && !is_empty_bucket(word, at, read::peek)
                }) {
                    table.reach(candidate, By::Number);
                }
            }
        }
    }

    fn scan_grays(&self, table: &Table, scene: Scene<'_, '_>) -> Result {
        let mut roots = PageRoots::new(scene.machine, scene.survey)?;
        table.scan_grays(&mut |span| {
            roots.mark(scene.marker, span)?;
            task::pause()
        })
    }

    fn group(&self, table: &Table, walk: &Walk<'_>, suspected: &mut Suspected) -> Result {
        table.for_each(&mut |candidate| {
            let entry = (walk.page_entry(Pfn::at(candidate.span.start)))
                .filter(|entry| candidate.is_open() && entry.stamp.is_before(self.began));
            if let Some(entry) = entry {
                let group = suspected.get_or_add(Key::Pages(entry.head.stack()))?;
                match candidate.is_white() {
                    true => group.add(candidate.span),
                    false => group.numbered += Tally::one(candidate.span.size()),
                }
            }
            Ok(())
        })?;
        suspected.groups.retain(|group| group.lost.count > 0);
        Ok(())
    }
}
