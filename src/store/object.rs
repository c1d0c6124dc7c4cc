// SPDX-License-Identifier: GPL-2.0

//! A tracked object, whichever allocator it is from.

use super::frames::{Contents, SlabFrame};
use super::Records;
use crate::engine::geometry::Geometry;
use crate::engine::ranges::Span;
use crate::engine::record::{Entry, Flags, Record};
use crate::engine::report::Kind;
use crate::engine::slots::Place;
use crate::engine::PAGE_SIZE;
use crate::sys::constants::MODULES_VADDR;
use crate::sys::cpu;
use crate::sys::memory::{self, Pfn};
use crate::sys::page::Fact;

/// What an address means. A per-CPU pointer can have the same value as an ordinary one.
///
/// It fills a word, since scans read the keys of trees, and padding could hold an old pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(usize)]
pub(crate) enum Space {
    Virtual,
    PerCpu,
}

/// An object that was live when this was made.
#[derive(Clone, Copy)]
pub(crate) struct Object<'a> {
    pub(crate) record: &'a Record,
    pub(crate) entry: Entry,
    pub(crate) kind: Kind,
    pub(crate) address: usize,
    /// The size that is reported.
    pub(crate) size: usize,
    /// What its owner may use, which `ksize`, `krealloc` and the merging of caches can make more.
    pub(super) reach: usize,
    /// The memory that it takes up.
    pub(crate) bytes: usize,
    pub(crate) min_count: u16,
}

impl<'a> Object<'a> {
    #[inline(always)]
    pub(super) fn in_slab(record: &'a Record, address: usize, geometry: Geometry) -> Option<Self> {
        Some(Self {
            record,
            entry: record.entry()?,
            kind: Kind::Slab,
            address,
            size: geometry.size(),
            reach: geometry.reach(),
            bytes: geometry.stride(),
            min_count: 1,
        })
    }

    /// Whether its record is still this object's.
    pub(crate) fn is_live(&self) -> bool {
        (self.record.entry()).is_some_and(|entry| entry.stamp == self.entry.stamp)
    }

    /// False if the kernel shows that its pages or its mapping went in a way that no hook saw.
    pub(crate) fn is_present(&self) -> bool {
        let frame = || Pfn::behind(self.address);
        match self.kind {
            Kind::Vmalloc | Kind::Ioremap => frame().is_some(),
            Kind::Pages => frame()
                .and_then(Pfn::page)
                .is_some_and(|page| !page.is(Fact::Buddy)),
            _ => true,
        }
    }

    pub(crate) fn has(&self, flags: Flags) -> bool {
        self.entry.head.has(flags)
    }

    pub(crate) fn space(&self) -> Space {
        match self.kind {
            Kind::PerCpu => Space::PerCpu,
            _ => Space::Virtual,
        }
    }

    /// The memory that its owner may use.
    pub(crate) fn span(&self) -> Span {
        Span::new(self.address, self.reach)
    }

    /// The offset of the byte `at` an address, which for a per-CPU object is in one CPU's copy.
    pub(crate) fn offset_of(&self, at: usize) -> Option<usize> {
        let within = |at: usize| self.span().contains(at).then(|| at - self.address);
        match self.space() {
            Space::Virtual => within(at),
            Space::PerCpu => cpu::possible().find_map(|cpu| within(at.wrapping_sub(cpu.offset))),
        }
    }
}

impl Records {
    /// The object that holds `address`. Per-CPU objects are found only by their start.
    pub(crate) fn find(&self, space: Space, address: usize) -> Option<Object<'_>> {
        let allocated = self.find_allocated(space, address);
        (allocated.filter(|object| !object.has(Flags::UNJUDGED)))
            .or_else(|| self.find_declared(space, address))
            .or(allocated)
    }

    /// Drops the record of a slab object whose free was missed.
    pub(crate) fn forget(&self, object: &Object<'_>) {
        if object.record.withdraw(object.entry.stamp) {
            self.discharge(object.entry.head, object.bytes);
        }
    }

    /// Like [`Self::find`], among the objects that hooks recorded.
    pub(super) fn find_allocated(&self, space: Space, address: usize) -> Option<Object<'_>> {
        let object = match space {
            Space::PerCpu => self
                .pieces_of(address)?
                .get(cpu::first_copy(address))?
                .object(),
            Space::Virtual => self
                .find_in_slab(address)
                .or_else(|| self.find_extent(address)),
        };
        object.filter(|object| object.span().contains(address))
    }

    fn find_in_slab(&self, address: usize) -> Option<Object<'_>> {
        let place = Place::find(address, |address| self.slab_page(address))?;
        Object::in_slab(place.record, place.start, place.geometry)
    }

    fn find_extent(&self, address: usize) -> Option<Object<'_>> {
        if memory::direct_map().contains(address) {
            let head = || Some(Pfn::at(address).head()?.0.address());
            return self
                .extent_at(address)
                .or_else(|| self.extent_at(head()?))?
                .object();
        }
        if !memory::is_vmalloc(address) && address < MODULES_VADDR {
            return None;
        }
        // A guard page lies before each area.
        core::iter::successors(Some(address), |page| page.checked_sub(PAGE_SIZE))
            .take_while(|&page| Pfn::behind(page).is_some_and(|pfn| self.frames.covers(pfn)))
            .find_map(|page| self.extent_at(page))?
            .object()
    }

    /// The slab page that holds `address`, if a tracked object may lie in it.
    #[inline(always)]
    pub(crate) fn slab_page(&self, address: usize) -> Option<SlabFrame<'_>> {
        self.frames.get(Pfn::at(address))?.slab_page(self)
    }

    /// The objects that start in a slab page, which may be none.
    pub(crate) fn slab_objects(&self, pfn: Pfn) -> impl Iterator<Item = Object<'_>> {
        let slab = match self.frames.get(pfn).map(|frame| frame.contents(self)) {
            Some(Contents::Slab(geometry, records)) => Some((geometry, records)),
            _ => None,
        };
        slab.into_iter().flat_map(move |(geometry, records)| {
            (records.iter().enumerate()).filter_map(move |(index, record)| {
                Object::in_slab(record, geometry.start(pfn.address(), index), geometry)
            })
        })
    }

    /// The records of the objects that start in a slab page, which may be none.
    pub(crate) fn slab_records(&self, pfn: Pfn) -> &[Record] {
        match self.frames.get(pfn).map(|frame| frame.contents(self)) {
            Some(Contents::Slab(_, records)) => records,
            _ => &[],
        }
    }
}
