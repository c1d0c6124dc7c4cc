// SPDX-License-Identifier: GPL-2.0

//! Objects that have no record, which is mostly because they are older than the detector.

use kernel::prelude::*;

use super::groups::{Key, Suspected};
use super::table::{Block, By, Candidate, Table};
use super::{Scene, Subject};
use crate::engine::backtrace::Ip;
use crate::engine::fragment::{self, LAST_ENTRY};
use crate::engine::likeness::{self, Likeness};
use crate::engine::mark::{Found, Holder, List as _};
use crate::engine::ranges::{self, Span};
use crate::engine::record::Stamp;
use crate::engine::report::Kind;
use crate::engine::{PAGE_SIZE, PAGE_WORDS, WORD};
use crate::scan::pass::Whites;
use crate::scan::survey::{self, Survey};
use crate::scan::vmap::{self, Area};
use crate::scan::{Marker, Tally};
use crate::store::{Object, Space, Walk};
use crate::sys::memory::{self, Pfn};
use crate::sys::page::{Fact, Page};
use crate::sys::private::{self, List};
use crate::sys::slab::{self, Cache, Shape};
use crate::sys::sort::sort_by_key;
use crate::sys::{read, task};

pub(super) struct Older {
    /// Its objects are read with more care than candidates are.
    vmap_area_cache: Option<Cache>,
    /// In order of address.
    areas: List<Area>,
    began: Stamp,
}

/// Visits the slabs and large `kmalloc`s in `ram`, each with its first descriptor.
fn for_each_allocation(ram: &[Span], visit: &mut dyn FnMut(&Page, Span) -> Result) -> Result {
    for span in ram {
        let (mut pfn, end) = (Pfn::at(span.start), Pfn::at(span.end));
        while pfn < end {
            let page = pfn.page().unwrap_or_default();
            let pages = page.pages(pfn).min(end.0 - pfn.0);
            let is_kmallocs = page.is(Fact::Slab) || page.is(Fact::LargeKmalloc);
            if is_kmallocs && !page.is(Fact::Tail) && !memory::is_kfence(pfn.address()) {
                visit(&page, Span::new(pfn.address(), pages * PAGE_SIZE))?;
            }
            pfn = pfn.plus(pages);
            task::pause()?;
        }
    }
    Ok(())
}

/// The objects of a slab, from the first on. Each is taken with the padding that follows it.
fn slots(shape: Shape, slab: Span) -> Span {
    Span::new(
        shape.object(slab, 0),
        slab.size() / shape.stride * shape.stride.get(),
    )
}

fn is_tracked(walk: &Walk<'_>, address: usize) -> bool {
    walk.find(Space::Virtual, address)
        .is_some_and(|object| object.record.is_judged())
}

impl Older {
    pub(super) fn new(walk: &Walk<'_>, began: Stamp) -> Result<Self> {
        let (vmap_area_cache, mut areas) = (vmap::area_cache(walk.variables()), List::new());
        for_each_allocation(&survey::ram()?, &mut |page, slab| {
            let cache = Cache::of_slab(page).filter(|&cache| Some(cache) == vmap_area_cache);
            let Some(shape) = cache.and_then(Cache::shape) else {
                return Ok(());
            };
            let Span { start, end } = slots(shape, slab);
            ((start..end)
                .step_by(shape.stride.get())
                .filter_map(Area::noted_at))
            .filter(|area| !is_tracked(walk, area.span.start))
            .try_for_each(|area| areas.add(area))
        })?;
        sort_by_key(&mut areas, |area| area.span);
        Ok(Self {
            vmap_area_cache,
            areas,
            began,
        })
    }

    /// The span and the stride of the candidates in an allocation that begins with `page`.
    fn block_of(&self, page: &Page, whole: Span) -> Option<(Span, usize)> {
        let Some(cache) = Cache::of_slab(page) else {
            return page.is(Fact::LargeKmalloc).then_some((whole, whole.size()));
        };
        let shape = cache.shape().filter(|shape| !shape.is_untraced())?;
        (Some(cache) != self.vmap_area_cache).then(|| (slots(shape, whole), shape.stride.get()))
    }

    fn area_at(&self, address: usize) -> Option<&Area> {
        self.areas.get(ranges::find(&self.areas, address)?)
    }

    /// Whether the block is still there. If so, its free objects have been acquitted.
    fn revise_block(&self, table: &Table, block: &Block, survey: &Survey<'_>) -> bool {
        let Some((first, page)) = Pfn::at(block.span.start).head() else {
            return false;
        };
        let whole = Span::new(first.address(), page.pages(first) * PAGE_SIZE);
        if self.block_of(&page, whole) != Some((block.span, block.stride.get())) {
            return false;
        }
        if let Some(shape) = Cache::of_slab(&page).and_then(Cache::shape) {
            let listed = (shape.free_list(&page, whole)).map(|index| shape.object(whole, index));
            Iterator::chain(listed, survey.spares.free_in(whole))
                .filter_map(|object| table.find(object))
                .for_each(|free| free.acquit());
        }
        true
    }

    /// Whether the area is still there. If so, its pages are no roots.
    fn revise_area(&self, span: Span, survey: &mut Survey<'_>) -> Result<bool> {
        // A task's stack is read frame by frame, and the detector's memory never.
        let is_plain = |pfn: Pfn| {
            !survey.is_left_out(pfn) && pfn.page().is_some_and(|page| !page.is(Fact::Private))
        };
        let is_there = self.area_at(span.start).is_some_and(Area::is_unchanged)
            && Pfn::behind(span.start).is_some_and(is_plain);
        if is_there {
            survey.leave_out(span)?;
        }
        Ok(is_there)
    }

    /// An object that was allocated during or after the last pass may be white without being lost.
    fn was_judged(&self, object: &Object<'_>) -> bool {
        object.entry.stamp.is_before(self.began)
    }

    fn key_of(&self, object: Span) -> Key {
        if let Some(area) = self.area_at(object.start) {
            return Key::Vmalloc(Ip::new(area.caller));
        }
        let likeness = Likeness::of(read::first_words(object, &mut [0; likeness::WORDS]));
        Cache::of_object(object.start)
            .map_or(Key::Large(likeness), |cache| Key::Slab(cache, likeness))
    }

    /// Counts what `holder` points to, of the suspects in other groups and of the leaks.
    fn count_holdings(
        &self,
        (table, walk): (&Table, &Walk<'_>),
        holder: Span,
        buffer: &mut [usize; PAGE_WORDS],
        suspected: &mut Suspected,
    ) -> Result {
        let (key, mut holds) = (self.key_of(holder), Tally::default());
        for piece in holder.pieces(PAGE_SIZE) {
            let words = read::first_words(piece, buffer).iter();
            for &word in words.filter(|&&word| word >= memory::direct_map().start) {
                if let Some(held) = table.find(word).filter(Candidate::is_open) {
                    let other = self.key_of(held.span);
                    let is_new = other != key && held.count_as_held();
                    if let Some(group) = suspected.get(other).filter(|_| is_new) {
                        group.held += 1;
                        group.holder.get_or_insert(key);
                        holds += Tally::one(held.span.size());
                    }
                } else if memory::direct_map().contains(word) {
                    let leak = walk
                        .find(Space::Virtual, word)
                        .filter(|leak| self.was_judged(leak) && leak.record.reach().is_some());
                    holds += leak.map_or(Tally::default(), |leak| Tally::one(leak.size));
                }
            }
            task::pause()?;
        }
        suspected
            .get(key)
            .into_iter()
            .for_each(|group| group.holds += holds);
        Ok(())
    }
}

impl Subject for Older {
    fn list(&self, walk: &Walk<'_>, ram: &[Span], found: &mut dyn FnMut(Span, usize)) -> Result {
        for_each_allocation(ram, &mut |page, whole| {
            let has_candidates = |&(Span { start, end }, stride): &(Span, usize)| {
                (start..end)
                    .step_by(stride.max(1))
                    .any(|object| !is_tracked(walk, object))
            };
            let block = self.block_of(page, whole).filter(has_candidates);
            block
                .into_iter()
                .for_each(|(span, stride)| found(span, stride));
            Ok(())
        })?;
        self.areas
            .iter()
            .for_each(|area| found(area.span, area.span.size()));
        Ok(())
    }

    fn revise(&self, table: &Table, walk: &Walk<'_>, survey: &mut Survey<'_>) -> Result {
        for block in table.blocks() {
            let is_there = match memory::direct_map().contains(block.span.start) {
                true => self.revise_block(table, block, survey),
                false => self.revise_area(block.span, survey)?,
            };
            for candidate in table.within(block).filter(Candidate::is_open) {
                let address = candidate.span.start;
                if !is_there || is_tracked(walk, address) || slab::is_quarantined(address) {
                    candidate.acquit();
                }
            }
            task::pause()?;
        }
        Ok(())
    }

    fn takes_numbers(&self) -> bool {
        false
    }

    fn follow(&self, table: &Table, Found { word, at }: Found) {
        let reach = |address| {
            table
                .find(address)
                .into_iter()
                .for_each(|found| table.reach(found, By::Pointer))
        };
        if let Some(candidate) = table.find(word) {
            let is_area = !memory::direct_map().contains(word);
            if candidate.is_open() && !(is_area && vmap::is_bookkeeping(at, candidate.span)) {
                table.reach(candidate, By::Pointer);
            }
        } else if let Some(pfn) = Pfn::described_by(word & !LAST_ENTRY) {
            if table.may_have(pfn) && Pfn::with_descriptor_at(at).is_none() {
                let pair = read::peek(at.wrapping_add(WORD)).unwrap_or(0);
                fragment::readings(pfn.address(), word & LAST_ENTRY != 0, pair)
                    .for_each(|fragment| reach(fragment.span.start));
            }
        }
    }

    /// What was sealed at the end of boot can point to nothing newer, but to much that is older.
    fn mark_more_roots(&self, walk: &Walk<'_>, marker: &mut Marker<'_>) -> Result {
        (walk.variables().read_only.iter()).try_for_each(|&span| marker.root(span, Holder::Unknown))
    }

    fn scan_grays(&self, table: &Table, Scene { marker, survey, .. }: Scene<'_, '_>) -> Result {
        table.scan_grays(
            &mut |span| match memory::direct_map().contains(span.start) {
                true => survey.mark_unknown(marker, span),
                false => marker.root(span, Holder::Unknown),
            },
        )
    }

    fn group(&self, table: &Table, walk: &Walk<'_>, suspected: &mut Suspected) -> Result {
        table.for_each(&mut |candidate| {
            if candidate.is_open() {
                suspected
                    .get_or_add(self.key_of(candidate.span))?
                    .add(candidate.span);
            }
            Ok(())
        })?;
        Whites::new(walk).for_each(&mut |leak| {
            let is_comparable =
                matches!(leak.kind, Kind::Slab | Kind::Large) && self.was_judged(&leak);
            if let Some(group) = is_comparable
                .then(|| suspected.get(self.key_of(leak.span())))
                .flatten()
            {
                group.add_newer(leak.entry.head.stack());
            }
            Ok(())
        })?;
        let mut buffer = private::zeroed()?;
        table.for_each(&mut |candidate| match candidate.is_open() {
            true => self.count_holdings((table, walk), candidate.span, &mut buffer, suspected),
            false => Ok(()),
        })
    }
}
