// SPDX-License-Identifier: GPL-2.0

//! Roots in per-CPU memory: the static variables, and the allocations that are not tracked.

use kernel::prelude::{Result, EFAULT};

use super::holes::Holes;
use super::Marker;
use crate::engine::mark::{Holder, List as _, Region, Unit};
use crate::engine::ranges::{self, Span};
use crate::engine::{PAGE_SIZE, WORD};
use crate::sys::constants::PCPU_MIN_ALLOC_SIZE;
use crate::sys::layout::*;
use crate::sys::memory;
use crate::sys::private::List;
use crate::sys::read::{self, peek, peek_u32};
use crate::sys::sort::{sort, sort_by_key};
use crate::sys::spares::SkbCache;
use crate::sys::symbols::Variables;
use crate::sys::{cpu, task};

/// A copy of what a `struct pcpu_chunk` says. Addresses are per-CPU pointers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Chunk {
    /// What it allocates from.
    span: Span,
    /// What the first bit of its map stands for.
    base: usize,
    /// A bit for each 4 bytes that are allocated.
    map: usize,
}

impl Chunk {
    /// `delta` is what turns a per-CPU pointer into an address in the first unit.
    fn read(address: usize, delta: usize) -> Option<Self> {
        const MAX_PAGES: usize = 1 << 16;
        let int = |offset| peek_u32(address.wrapping_add(offset)).map(|value| value as usize);
        let base = peek(address.wrapping_add(PCPU_CHUNK_BASE_ADDR))?;
        let pages = int(PCPU_CHUNK_NR_PAGES).filter(|pages| (1..=MAX_PAGES).contains(pages))?;
        let (before, after) = (int(PCPU_CHUNK_START_OFFSET)?, int(PCPU_CHUNK_END_OFFSET)?);
        if base % PAGE_SIZE != 0
            || base < memory::direct_map_base()
            || before.max(after) >= PAGE_SIZE
        {
            return None;
        }
        let base = base.wrapping_sub(delta);
        Some(Self {
            span: Span::new(
                base.wrapping_add(before),
                (pages * PAGE_SIZE).checked_sub(before + after)?,
            ),
            base,
            map: peek(address.wrapping_add(PCPU_CHUNK_ALLOC_MAP))?,
        })
    }

    fn for_each_allocated(&self, mut found: impl FnMut(Span) -> Result) -> Result {
        const COVERED_BY_WORD: usize = usize::BITS as usize * PCPU_MIN_ALLOC_SIZE;
        let mut run = Span::default();
        for index in 0..self
            .span
            .end
            .wrapping_sub(self.base)
            .div_ceil(COVERED_BY_WORD)
        {
            let mut bits = peek(self.map.wrapping_add(index * WORD)).unwrap_or(usize::MAX);
            while bits != 0 {
                let first = bits.trailing_zeros() as usize;
                let length = (bits >> first).trailing_ones() as usize;
                bits &= bits.wrapping_add(1 << first);
                let start = self
                    .base
                    .wrapping_add(index * COVERED_BY_WORD + first * PCPU_MIN_ALLOC_SIZE);
                if run.end != start {
                    found(self.clip(run))?;
                    run.start = start;
                }
                run.end = start.wrapping_add(length * PCPU_MIN_ALLOC_SIZE);
            }
        }
        found(self.clip(run))
    }

    fn clip(&self, span: Span) -> Span {
        let start = span.start.max(self.span.start);
        Span::new(start, span.end.min(self.span.end).saturating_sub(start))
    }
}

/// The per-CPU allocator's memory at the start of a pass.
///
/// A chunk that changes lists meanwhile may be missed. Then its pages are roots, like any others.
#[derive(Default)]
pub(super) struct Chunks {
    statics: Span,
    chunks: List<Chunk>,
    pub(super) units: List<Unit>,
}

impl Chunks {
    pub(super) fn survey(variables: &Variables, holes: &mut Holes) -> Result<Self> {
        const LIST_HEAD: usize = 2 * WORD;
        const LIST_LIMIT: usize = 1 << 16;

        let mut this = Self::default();
        let known = || {
            let first_unit = peek(peek(variables.percpu_unit_offsets)?)?;
            let delta = cpu::first_copy(0).wrapping_sub(first_unit);
            let slots = peek_u32(variables.percpu_slot_count)? as usize;
            let heads = Span::new(peek(variables.percpu_chunk_lists)?, slots * LIST_HEAD);
            Some((
                delta,
                heads,
                peek(variables.percpu_base)?.wrapping_sub(delta),
            ))
        };
        let (delta, heads, statics) = known().ok_or(EFAULT)?;

        let listed = (heads.start..heads.end)
            .step_by(LIST_HEAD)
            .flat_map(|head| {
                read::list(head, LIST_LIMIT)
                    .take_while(|&link| !heads.contains(link) && read::is_listed(link))
                    .map(|link| link.wrapping_sub(PCPU_CHUNK_LIST))
            });
        let reserved =
            peek(variables.percpu_reserved_chunk).and_then(|chunk| Chunk::read(chunk, delta));
        for chunk in listed
            .filter_map(|chunk| Chunk::read(chunk, delta))
            .chain(reserved)
        {
            this.chunks.add(chunk)?;
            task::pause()?;
        }
        sort(&mut this.chunks);
        let mut last = None;
        this.chunks
            .retain(|chunk| last.replace(chunk.span) != Some(chunk.span));
        // Modules' variables come straight after the kernel's.
        this.statics = Span::from(statics..reserved.map_or(statics, |chunk| chunk.span.start));

        for cpu in cpu::possible() {
            holes.add(this.statics.moved(cpu.offset))?;
            for chunk in this.chunks.iter() {
                let span = chunk.span.moved(cpu.offset);
                holes.add(span)?;
                this.units.add(Unit {
                    span,
                    offset: cpu.offset,
                })?;
            }
        }
        sort_by_key(&mut this.units, |unit| unit.span);
        Ok(this)
    }

    /// The CPU whose copy of per-CPU memory `address` is in, and whether that is a static variable.
    pub(super) fn copy_at(&self, address: usize) -> Option<(cpu::Cpu, bool)> {
        let unit = ranges::find(&self.units, address).and_then(|index| self.units.get(index));
        let cpu = cpu::possible().find(|cpu| match unit {
            Some(unit) => unit.offset == cpu.offset,
            None => self.statics.moved(cpu.offset).contains(address),
        })?;
        Some((cpu, unit.is_none()))
    }

    /// Whether [`Self::mark`] would take what a per-CPU pointer points to for allocated.
    pub(super) fn is_in_use(&self, pointer: usize) -> Result<bool> {
        let mut is_in_use = self.statics.contains(pointer);
        for chunk in (self.chunks.iter()).filter(|chunk| chunk.span.contains(pointer)) {
            chunk.for_each_allocated(|span| {
                is_in_use |= span.contains(pointer);
                Ok(())
            })?;
        }
        Ok(is_in_use)
    }

    pub(super) fn mark(
        &self,
        marker: &mut Marker<'_>,
        tracked: &[Region<'_>],
        variables: &Variables,
    ) -> Result {
        let mut mark = |span: Span| {
            let is_static = self.statics.contains(span.start);
            for part in ranges::subtract(span, tracked) {
                for cpu in cpu::possible() {
                    marker.root(
                        part.moved(cpu.offset),
                        Holder::PerCpu {
                            cpu: cpu.number,
                            is_static,
                        },
                    )?;
                }
            }
            Ok(())
        };
        let skbs = SkbCache::find(variables);
        let mut scratch = [skbs.map(|skbs| skbs.array); 5].map(Option::unwrap_or_default);
        scratch[1..].copy_from_slice(&variables.scratch.map(Option::unwrap_or_default));
        sort(&mut scratch);
        ranges::subtract(self.statics, &scratch).try_for_each(&mut mark)?;
        for chunk in self.chunks.iter() {
            chunk.for_each_allocated(&mut mark)?;
        }
        for (skbs, cpu) in cpu::possible().filter_map(|cpu| Some((skbs?, cpu))) {
            let holder = Holder::PerCpu {
                cpu: cpu.number,
                is_static: true,
            };
            let spares = skbs.spares(cpu.offset);
            marker.root(spares.unwrap_or(skbs.array.moved(cpu.offset)), holder)?;
        }
        Ok(())
    }
}
