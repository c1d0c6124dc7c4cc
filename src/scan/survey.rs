// SPDX-License-Identifier: GPL-2.0

//! What a pass learns before it marks: where the tracked objects are, and what memory is dead.

use core::sync::atomic::AtomicU32;

use kernel::prelude::*;

use super::percpu::Chunks;
use super::{batches, slabs, stacks, vmap, Marker};
use crate::engine::mark::{Holder, Index, List as _, Region};
use crate::engine::ranges::{self, Span};
use crate::engine::record::{Flags, Record};
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::store::{Object, Space, Walk};
use crate::sys::memory::{self, Pfn};
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::{sort, sort_by_key};
use crate::sys::{cpu, task};

/// The parts of the direct map that are no roots: they are dead, or scanned in another way.
#[derive(Default)]
pub(super) struct Holes(List<Span>);

impl Holes {
    /// Adds the memory behind any kernel addresses.
    pub(super) fn add(&mut self, span: Span) -> Result {
        if memory::direct_map().contains(span.start) {
            return self.0.add(span);
        }
        for (index, piece) in span.pieces(PAGE_SIZE).enumerate() {
            if let Some(pfn) = Pfn::behind(piece.start) {
                let hole = Span::new(
                    pfn.address().wrapping_add(piece.start % PAGE_SIZE),
                    piece.size(),
                );
                match self.0.last_mut() {
                    Some(last) if last.end == hole.start => last.end = hole.end,
                    _ => self.0.add(hole)?,
                }
            }
            if index % 256 == 0 {
                task::pause()?;
            }
        }
        Ok(())
    }
}

fn merge(spans: &mut List<Span>) {
    sort(spans);
    let kept = ranges::merge(spans);
    spans.truncate(kept);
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
    regions: List<Region<'a>>,
    pub(super) percpu: List<Region<'a>>,
    /// Objects that count as referenced.
    pub(super) kept: List<Object<'a>>,
    pub(super) ram: List<Span>,
    holes: Holes,
    pub(super) vmap_area_cache: Option<Cache>,
    /// Whether a driver has declared an object, which may be anywhere.
    pub(super) has_declared: bool,
    pub(super) chunks: Chunks,
    pub(super) sheaves: slabs::Sheaves,
    pub(super) objects: usize,
}

impl<'a> Survey<'a> {
    /// Also turns every object white.
    pub(super) fn new(walk: &'a Walk<'a>) -> Result<Self> {
        let mut holes = Holes::default();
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

        let mut has_declared = false;
        let (mut regions, mut percpu, mut kept) = (List::new(), List::new(), List::new());
        let (mut in_slabs, mut others) = (0usize, 0usize);
        let whiten = |record: &Record| {
            let Some(head) = record.whiten() else {
                return false;
            };
            in_slabs = in_slabs.wrapping_add(1);
            head.has(Flags::NOT_LEAK)
        };
        walk.for_each_object(whiten, |object| {
            if object.has(Flags::UNJUDGED) {
                return Ok(());
            } else if object.has(Flags::NOT_LEAK) {
                kept.add(object)?;
            }
            if object.kind == Kind::Slab && !memory::is_kfence(object.address) {
                return Ok(());
            }
            others += 1;
            has_declared |= matches!(object.kind, Kind::Declared | Kind::Physical);
            object.record.whiten();
            let region = Region {
                span: object.span(),
                record: object.record,
                wanted: AtomicU32::new(object.min_count.into()),
                is_vmalloc: memory::is_vmalloc(object.address),
            };
            match object.space() {
                Space::PerCpu => percpu.add(region),
                Space::Virtual => holes.add(region.span).and_then(|()| regions.add(region)),
            }
        })?;
        for regions in [&mut regions, &mut percpu] {
            sort_by_key(regions, |region| region.span);
        }

        let mut ram = List::new();
        memory::Region::Ram.for_each(|span| ram.add(span))?;
        merge(&mut ram);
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
        let sheaves = slabs::Sheaves::survey(walk, &mut holes)?;
        batches::survey(walk.variables(), &mut holes)?;
        slabs::survey_kfence(walk.variables(), &mut holes)?;
        stacks::survey(walk, &mut holes)?;
        merge(&mut holes.0);

        Ok(Self {
            layout: Layout::new(walk)?,
            regions,
            percpu,
            kept,
            ram,
            holes,
            vmap_area_cache,
            has_declared,
            chunks,
            sheaves,
            objects: in_slabs.wrapping_add(others),
        })
    }

    pub(super) fn index(&self) -> Index<'_> {
        Index {
            regions: &self.regions,
            percpu: &self.percpu,
            units: &self.chunks.units,
            slab_floor: memory::direct_map().start,
            ..self.layout.index()
        }
    }

    /// Marks from a part of the direct map, but for the holes in it.
    pub(super) fn mark_unknown(&self, marker: &mut Marker<'_>, span: Span) -> Result {
        if span.size() == 0 {
            return Ok(());
        }
        ranges::subtract(span, &self.holes.0)
            .try_for_each(|part| marker.root(part, Holder::Unknown))
    }

    /// Regions that share memory with another. One was freed during the survey, or by a driver
    /// that did not say so. A lookup could find the wrong one, so neither is judged.
    pub(super) fn overlapping(&self) -> impl Iterator<Item = (&Region<'a>, bool)> {
        [(&self.regions, false), (&self.percpu, true)]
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
