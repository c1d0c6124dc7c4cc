// SPDX-License-Identifier: GPL-2.0

//! Roots in slabs: the objects that are neither tracked nor free.
//!
//! What is free is read from the allocator's own lists, never inferred from events. An allocation
//! that no hook saw therefore cannot be mistaken for dead memory.

use kernel::prelude::{Result, GFP_KERNEL};

use super::holes::Holes;
use super::survey::Survey;
use super::{vmap, Marker};
use crate::engine::mark::List as _;
use crate::engine::ranges::Span;
use crate::engine::record::{Record, Summary};
use crate::engine::{PAGE_SIZE, PAGE_WORDS, WORD};
use crate::store::{Records, Space, Walk};
use crate::sys::constants::KFENCE_OBJECTS;
use crate::sys::layout::{KFENCE_METADATA_ADDR, KFENCE_METADATA_SIZEOF};
use crate::sys::memory::Pfn;
use crate::sys::page::Page;
use crate::sys::private::{self, Capped, List};
use crate::sys::read;
use crate::sys::slab::{self, Cache, Shape};
use crate::sys::sort::sort;
use crate::sys::symbols::Variables;
use crate::sys::task;

/// The free objects that were on no slab's own list at the start of a pass: those in sheaves, and
/// on the lists of CPUs.
pub(super) struct Spares {
    /// Free objects, in order.
    free: List<usize>,
    /// The parts of tracked sheaves that are to be scanned.
    pub(super) headers: List<Span>,
}

impl Spares {
    pub(super) fn survey(
        walk: &Walk<'_>,
        holes: &mut Holes,
        set_apart: &mut List<usize>,
    ) -> Result<Self> {
        let (mut free, mut headers) = (List::new(), List::new());
        let mut buffer = private::zeroed::<[usize; PAGE_WORDS]>()?;
        for cache in Cache::all() {
            cache.for_each_sheaf(|sheaf| {
                free.extend_from_slice(sheaf.free_objects(&mut buffer[..]), GFP_KERNEL)?;
                // Reached beforehand, a tracked sheaf is never scanned as an object.
                if walk
                    .find(Space::Virtual, sheaf.address)
                    .and_then(|object| object.record.reach())
                    .is_some()
                {
                    headers.add(sheaf.header())?;
                    set_apart.add(sheaf.address)?;
                }
                holes.add(sheaf.array())?;
                task::pause()
            })?;
            cache
                .free_on_cpus()
                .try_for_each(|object| free.add(object))?;
            task::pause()?;
        }
        sort(&mut free);
        Ok(Self { free, headers })
    }

    pub(super) fn free_in(&self, slab: Span) -> impl Iterator<Item = usize> + '_ {
        let first = self.free.partition_point(|&object| object < slab.start);
        self.free[first..]
            .iter()
            .copied()
            .take_while(move |&object| object < slab.end)
    }
}

/// Leaves out KFENCE's note of where each of its objects is.
pub(super) fn survey_kfence(variables: &Variables, holes: &mut Holes) -> Result {
    let table = variables.kfence_metadata.and_then(read::peek);
    let (Some(table @ 1..), Some(size), Some(member)) =
        (table, KFENCE_METADATA_SIZEOF, KFENCE_METADATA_ADDR)
    else {
        return Ok(());
    };
    (table..table.saturating_add(KFENCE_OBJECTS * size))
        .step_by(size)
        .try_for_each(|entry| holes.add(Span::new(entry.wrapping_add(member), WORD)))
}

pub(super) struct SlabRoots<'a> {
    records: &'a Records,
    survey: &'a Survey<'a>,
    /// For each object of the slab at hand.
    is_free: List<bool>,
    last_cache: Option<(Cache, Shape)>,
    /// Tracked objects that the allocator holds as free.
    pub(super) in_doubt: Capped<usize>,
}

impl<'a> SlabRoots<'a> {
    /// A slab's count of objects has 15 bits.
    const MAX_OBJECTS: usize = 1 << 15;
    const ROOM_FOR_DOUBTS: usize = 128 << 10;

    pub(super) fn new(records: &'a Records, survey: &'a Survey<'a>) -> Result<Self> {
        Ok(Self {
            records,
            survey,
            is_free: private::zeroed_list(Self::MAX_OBJECTS)?,
            last_cache: None,
            in_doubt: Capped::new(Self::ROOM_FOR_DOUBTS),
        })
    }

    fn shape_of(&mut self, page: &Page) -> Option<Shape> {
        let cache = Cache::of_slab(page)?;
        if self.last_cache.is_none_or(|(last, _)| last != cache) {
            self.last_cache = cache.shape().map(|shape| (cache, shape));
        }
        self.last_cache.map(|(_, shape)| shape)
    }

    /// Whether each of the slab's `count` objects is tracked and judged.
    fn is_all_judged(&self, slab: Span, count: usize) -> bool {
        let mut judged = 0;
        for page in slab.pieces(PAGE_SIZE) {
            let records = self.records.slab_records(Pfn::at(page.start));
            // A page may have one place more than it has objects.
            let records = match records {
                [rest @ .., last] if last.head().is_none() => rest,
                all => all,
            };
            if !Summary::of(records).are_all_judged() {
                return false;
            }
            judged += records.len();
        }
        judged == count
    }

    /// `slab` begins with `page`.
    pub(super) fn mark(&mut self, marker: &mut Marker<'_>, page: &Page, slab: Span) -> Result {
        let Some(shape) = self.shape_of(page) else {
            return self.survey.mark_unknown(marker, slab);
        };
        let has_vmap_areas = Cache::of_slab(page) == self.survey.vmap_area_cache;
        let count = (slab.size() / shape.stride).min(Self::MAX_OBJECTS);
        let spare =
            (self.survey.spares.free_in(slab)).map(|object| (object - slab.start) / shape.stride);
        let mut free = shape.free_list(page, slab).chain(spare).peekable();
        // Full of tracked objects, as most slabs come to be. Only KASAN hides free ones among them.
        if free.peek().is_none() && !cfg!(CONFIG_KASAN) && self.is_all_judged(slab, count) {
            return Ok(());
        }
        let is_free = &mut self.is_free[..count];
        is_free.fill(false);
        for index in free {
            is_free
                .get_mut(index)
                .into_iter()
                .for_each(|is_free| *is_free = true);
        }

        let flush = |marker: &mut Marker<'_>, run| self.survey.mark_unknown(marker, run);
        let mut run = Span::default();
        let mut start = slab.start.wrapping_add(shape.padding);
        let (mut records, mut page_end) = ((&[] as &[Record]).iter(), 0);
        for &is_free in is_free.iter() {
            if start >= page_end {
                records = self.records.slab_records(Pfn::at(start)).iter();
                page_end = (start | (PAGE_SIZE - 1)).wrapping_add(1);
            }
            let tracked = records.next().filter(|record| record.is_judged());
            let is_free = is_free || slab::is_quarantined(start);
            if let Some(record) = tracked {
                if is_free && self.in_doubt.add(start).is_err() {
                    // It must not be taken for a leak, and may be in use by now.
                    marker.keep(Span::new(start, shape.reach()), record, false)?;
                }
            } else if is_free {
                // Dead.
            } else if let Some(part) = has_vmap_areas.then(|| vmap::live_part(start)).flatten() {
                flush(marker, part)?;
            } else {
                if run.end != start {
                    flush(marker, run)?;
                    run.start = start;
                }
                run.end = start.wrapping_add(shape.size);
            }
            start = start.wrapping_add(shape.stride.get());
        }
        flush(marker, run)
    }
}
