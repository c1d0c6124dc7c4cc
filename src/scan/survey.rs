// SPDX-License-Identifier: GPL-2.0

//! What a pass learns before it marks: where the tracked objects are, and what memory is dead.

use core::cell::Cell;
use core::sync::atomic::AtomicU32;

use kernel::prelude::*;

use super::finished::Finished;
use super::holes::{merge, Holes};
use super::percpu::Chunks;
use super::{batches, slabs, stacks, vmap, Marker};
use crate::engine::mark::{Holder, Index, List as _, Region};
use crate::engine::ranges::Span;
use crate::engine::record::{Flags, Record};
use crate::engine::report::Kind;
use crate::store::{Marking, Space, Walk};
use crate::sys::cpu;
use crate::sys::memory::{self, Pfn};
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::{sort, sort_by_key};

/// All RAM, as sorted spans of the direct map.
pub(super) fn ram() -> Result<List<Span>> {
    let mut ram = List::new();
    memory::Region::Ram.for_each(|span| ram.add(span))?;
    merge(&mut ram);
    Ok(ram)
}

/// What is needed to read any object's contents.
pub(super) struct Layout {
    cpu_offsets: List<usize>,
    areas: List<Span>,
}

impl Layout {
    pub(super) fn new(walk: &Walk<'_>) -> Result<Self> {
        let (mut cpu_offsets, mut areas) = (List::new(), List::new());
        cpu::possible().try_for_each(|cpu| cpu_offsets.add(cpu.offset))?;
        walk.scan_areas().try_for_each(|area| areas.add(area))?;
        merge(&mut areas);
        Ok(Self { cpu_offsets, areas })
    }

    pub(super) fn index(&self) -> Index<'_> {
        Index {
            cpu_offsets: &self.cpu_offsets,
            areas: &self.areas,
            ..Default::default()
        }
    }
}

pub(super) struct Survey<'a> {
    layout: Layout,
    /// The objects outside slabs. The per-CPU ones come first.
    regions: List<Region<'a>>,
    percpu_count: usize,
    /// Whether some object counts as referenced by decree.
    pub(super) has_kept: bool,
    /// The addresses of stacks, sheaves and finished objects, in order. They are reached, and not
    /// scanned as objects.
    pub(super) set_apart: List<usize>,
    pub(super) ram: List<Span>,
    holes: Holes,
    pub(super) vmap_area_cache: Option<Cache>,
    pub(super) chunks: Chunks,
    pub(super) spares: slabs::Spares,
    pub(super) finished: Finished,
    pub(super) objects: usize,
}

impl<'a> Survey<'a> {
    /// Also turns every object white.
    pub(super) fn new(walk: &'a Marking<'a>) -> Result<Self> {
        /// Room for the objects that are allocated during the survey.
        const NEWCOMERS: usize = 1024;

        let ram = ram()?;
        let mut holes = Holes::new(&ram)?;
        let vmap_area_cache = vmap::area_cache(walk.variables());
        if let Some(cache) = vmap_area_cache {
            // As roots, these are read with more care than objects are.
            walk.for_each_in_cache(cache, &mut |object| {
                // KFENCE's pool is read as raw memory, so there the bounds have to be cut out.
                let is_raw = memory::is_kfence(object.address);
                if object.has(Flags::UNJUDGED) && !is_raw {
                    return Ok(());
                }
                let Some(live) = vmap::live_part(object.address) else {
                    return Ok(());
                };
                object.record.set(Flags::UNJUDGED);
                match is_raw {
                    true => holes.add(Span::from(object.address..live.start)),
                    false => Ok(()),
                }
            })?;
        }

        let mut regions = List::with_capacity(walk.most_extents() + NEWCOMERS, GFP_KERNEL)?;
        let (mut in_slabs, mut percpu_count, mut has_kept) = (0usize, 0, false);
        let in_full_pages = Cell::new(0usize);
        let needs_a_look = |records: &[Record]| {
            let is_done = Record::try_whiten_all(records);
            in_full_pages.set(in_full_pages.get() + if is_done { records.len() } else { 0 });
            !is_done
        };
        let whiten = |record: &Record| {
            let Some(head) = record.whiten() else {
                return false;
            };
            in_slabs = in_slabs.wrapping_add(1);
            head.has(Flags::NOT_LEAK)
        };
        walk.for_each_object_in(needs_a_look, whiten, |object| {
            has_kept |= object.has(Flags::NOT_LEAK);
            if object.has(Flags::UNJUDGED)
                || object.kind == Kind::Slab && !memory::is_kfence(object.address)
            {
                return Ok(());
            }
            object.record.whiten();
            let region = Region {
                span: object.span(),
                record: object.record,
                wanted: AtomicU32::new(object.min_count.into()),
                is_vmalloc: memory::is_vmalloc(object.address),
            };
            let last = regions.len();
            if regions.push_within_capacity(region).is_err() {
                // In this pass it is a root, like memory that is not tracked.
                object.record.reach();
            } else if object.space() == Space::PerCpu {
                regions.swap(percpu_count, last);
                percpu_count += 1;
            } else {
                holes.add_by_page(object.span())?;
            }
            Ok(())
        })?;
        let (percpu, others) = regions.split_at_mut(percpu_count);
        for regions in [percpu, others] {
            sort_by_key(regions, |region| region.span);
        }
        let objects = in_slabs.wrapping_add(in_full_pages.get() + regions.len());

        for &span in ram.iter() {
            // Descriptors are read with their pages, since those of free pages are stale.
            holes.add(Span::from(
                Pfn::at(span.start).descriptor()..Pfn::at(span.end).descriptor(),
            ))?;
            memory::shadow_of(span).map_or(Ok(()), |shadow| holes.add(shadow))?;
        }
        // These have not changed since before the detector was loaded.
        (walk.variables().read_only.iter()).try_for_each(|&span| holes.add(span))?;
        memory::Region::CrashKernel.for_each(|span| holes.add(span))?;
        memory::Region::Aperture.for_each(|span| holes.add(span))?;
        let chunks = Chunks::survey(walk.variables(), &mut holes)?;
        let mut set_apart = List::new();
        let spares = slabs::Spares::survey(walk, &mut holes, &mut set_apart)?;
        let finished = Finished::survey(walk, &mut holes, &mut set_apart)?;
        batches::survey(walk.variables(), &mut holes)?;
        slabs::survey_kfence(walk.variables(), &mut holes)?;
        stacks::survey(walk, &mut holes, &mut set_apart)?;
        holes.close();
        sort(&mut set_apart);

        Ok(Self {
            layout: Layout::new(walk)?,
            regions,
            percpu_count,
            has_kept,
            set_apart,
            ram,
            holes,
            vmap_area_cache,
            chunks,
            spares,
            finished,
            objects,
        })
    }

    fn regions(&self) -> &[Region<'a>] {
        &self.regions[self.percpu_count..]
    }

    pub(super) fn percpu(&self) -> &[Region<'a>] {
        &self.regions[..self.percpu_count]
    }

    pub(super) fn index(&self) -> Index<'_> {
        Index {
            regions: self.regions(),
            percpu: self.percpu(),
            units: &self.chunks.units,
            slab_floor: memory::direct_map().start,
            ..self.layout.index()
        }
    }

    /// Whether all of a frame is in a hole that was made page by page.
    pub(super) fn is_left_out(&self, pfn: Pfn) -> bool {
        self.holes.has_page(pfn)
    }

    /// Keeps the whole pages behind `span` from being roots.
    pub(super) fn leave_out(&mut self, span: Span) -> Result {
        self.holes.add_by_page(span)
    }

    /// Marks from a part of the direct map, but for the holes in it.
    pub(super) fn mark_unknown(&self, marker: &mut Marker<'_>, span: Span) -> Result {
        if span.size() == 0 {
            return Ok(());
        }
        self.holes
            .around(span, |part| marker.root(part, Holder::Unknown))
    }

    /// Regions that share memory with another. One was freed during the survey, or by a driver
    /// that did not say so. A lookup could find the wrong one, so neither is judged.
    pub(super) fn overlapping(&self) -> impl Iterator<Item = (&Region<'a>, bool)> {
        [(self.regions(), false), (self.percpu(), true)]
            .into_iter()
            .flat_map(|(regions, is_percpu)| {
                let mut end = 0;
                regions
                    .iter()
                    .enumerate()
                    .filter_map(move |(index, region)| {
                        let next = regions
                            .get(index + 1)
                            .map_or(usize::MAX, |next| next.span.start);
                        let overlaps = region.span.start < end || next < region.span.end;
                        end = end.max(region.span.end);
                        overlaps.then_some((region, is_percpu))
                    })
            })
    }
}
