// SPDX-License-Identifier: GPL-2.0

//! Roots in slabs: the objects that are neither tracked nor free.
//!
//! What is free is read from the allocator's own lists, never inferred from events. An allocation
//! that no hook saw therefore cannot be mistaken for dead memory.

use kernel::prelude::{Result, GFP_KERNEL};

use super::survey::{Holes, Survey};
use super::{vmap, Marker};
use crate::engine::mark::List as _;
use crate::engine::ranges::Span;
use crate::engine::record::{Flags, Record};
use crate::engine::{PAGE_SIZE, PAGE_WORDS};
use crate::store::{Space, Walk};
use crate::sys::layout::KFREE_RCU_CPU_BKVCACHE;
use crate::sys::memory::{self, Page, Pfn};
use crate::sys::private::{self, List};
use crate::sys::slab::{Cache, Shape};
use crate::sys::sort::sort;
use crate::sys::symbols::Variables;
use crate::sys::{cpu, task};

/// What the sheaves held at the start of a pass.
pub(super) struct Sheaves {
    /// Free objects, in order.
    free: List<usize>,
    /// The parts of tracked sheaves that are to be scanned.
    pub(super) headers: List<Span>,
}

impl Sheaves {
    pub(super) fn survey(walk: &Walk<'_>, holes: &mut Holes) -> Result<Self> {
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
                }
                holes.add(sheaf.array())?;
                task::pause()
            })?;
        }
        sort(&mut free);
        Ok(Self { free, headers })
    }

    fn free_in(&self, slab: Span) -> impl Iterator<Item = usize> + '_ {
        let first = self.free.partition_point(|&object| object < slab.start);
        self.free[first..]
            .iter()
            .copied()
            .take_while(move |&object| object < slab.end)
    }
}

/// Leaves out the pages that `kfree_rcu` keeps for its next batches, which still list the last ones.
///
/// Where they are is known only on a kernel with BTF.
pub(super) fn survey_spare_batches(variables: &Variables, holes: &mut Holes) -> Result {
    const MOST_KEPT: usize = 64;
    let Some((state, list)) = variables.kfree_rcu.zip(KFREE_RCU_CPU_BKVCACHE) else {
        return Ok(());
    };
    cpu::possible()
        .flat_map(|cpu| {
            memory::list(state.moved(cpu.offset).start.wrapping_add(list), MOST_KEPT)
                .take_while(|&page| page % PAGE_SIZE == 0 && memory::direct_map().contains(page))
        })
        .try_for_each(|page| holes.add(Span::new(page, PAGE_SIZE)))
}

pub(super) struct SlabRoots<'a> {
    walk: &'a Walk<'a>,
    survey: &'a Survey<'a>,
    /// For each object of the slab at hand.
    is_free: List<bool>,
    last_cache: Option<(Cache, Shape)>,
    /// Tracked objects that the allocator holds as free, in order.
    pub(super) in_doubt: List<usize>,
}

impl<'a> SlabRoots<'a> {
    /// A slab's count of objects has 15 bits.
    const MAX_OBJECTS: usize = 1 << 15;

    pub(super) fn new(walk: &'a Walk<'a>, survey: &'a Survey<'a>) -> Result<Self> {
        Ok(Self {
            walk,
            survey,
            is_free: private::zeroed_list(Self::MAX_OBJECTS)?,
            last_cache: None,
            in_doubt: List::new(),
        })
    }

    fn shape_of(&mut self, page: &Page) -> Option<Shape> {
        let cache = Cache::of_slab(page)?;
        if self.last_cache.is_none_or(|(last, _)| last != cache) {
            self.last_cache = cache.shape().map(|shape| (cache, shape));
        }
        self.last_cache.map(|(_, shape)| shape)
    }

    /// `slab` begins with `page`.
    pub(super) fn mark(&mut self, marker: &mut Marker<'_>, page: &Page, slab: Span) -> Result {
        let Some(shape) = self.shape_of(page) else {
            return self.survey.mark_unknown(marker, slab);
        };
        let has_vmap_areas = Cache::of_slab(page) == self.survey.vmap_area_cache;
        let count = (slab.size() / shape.stride).min(Self::MAX_OBJECTS);
        let is_free = &mut self.is_free[..count];
        is_free.fill(false);
        let in_sheaves =
            (self.survey.sheaves.free_in(slab)).map(|object| (object - slab.start) / shape.stride);
        for index in shape.free_list(page, slab).chain(in_sheaves) {
            is_free
                .get_mut(index)
                .into_iter()
                .for_each(|is_free| *is_free = true);
        }

        let mut flush = |run| self.survey.mark_unknown(marker, run);
        let mut run = Span::default();
        let mut start = slab.start.wrapping_add(shape.padding);
        let (mut records, mut page_end) = ((&[] as &[Record]).iter(), 0);
        for &is_free in is_free.iter() {
            if start >= page_end {
                records = self.walk.slab_records(Pfn::at(start)).iter();
                page_end = (start | (PAGE_SIZE - 1)).wrapping_add(1);
            }
            let is_tracked = (records.next().and_then(Record::head))
                .is_some_and(|head| !head.has(Flags::UNJUDGED));
            let is_free = is_free || memory::is_quarantined(start);
            if is_tracked {
                if is_free {
                    self.in_doubt.add(start)?;
                }
            } else if is_free {
                // Dead.
            } else if let Some(part) = has_vmap_areas.then(|| vmap::live_part(start)).flatten() {
                flush(part)?;
            } else {
                if run.end != start {
                    flush(run)?;
                    run.start = start;
                }
                run.end = start.wrapping_add(shape.size);
            }
            start = start.wrapping_add(shape.stride.get());
        }
        flush(run)
    }
}
