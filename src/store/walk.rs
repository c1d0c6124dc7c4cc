// SPDX-License-Identifier: GPL-2.0

//! Going through all of the records.

use core::ops::Deref;

use kernel::prelude::Result;

use super::frames::{Contents, Frame};
use super::{Object, Records, Space, Store};
use crate::engine::ranges::Span;
use crate::engine::record::{Flags, Head, Record};
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::sys::lock::Guard;
use crate::sys::memory::Pfn;
use crate::sys::page::Fact;
use crate::sys::slab::Cache;
use crate::sys::task;

/// While this lives, hooks carry on, but no stack or name is recycled, and no record's memory is
/// freed.
///
/// # Invariants
///
/// The guard is that of `marking` or `counting`. Tidying takes both.
pub(crate) struct Walk<'a> {
    store: &'a Store,
    _guard: Guard<'a, ()>,
}

/// The one walk that may colour objects and write notes in their records.
pub(crate) struct Marking<'a>(Walk<'a>);

impl Store {
    /// Waits for other walks, but not for a scan. Fails with `EINTR` if a signal comes first.
    pub(crate) fn walk(&self) -> Result<Walk<'_>> {
        Ok(Walk {
            store: self,
            _guard: self.counting.lock()?,
        })
    }

    /// Waits for a scan that is running. Fails with `EINTR` if a signal comes first.
    pub(crate) fn marking(&self) -> Result<Marking<'_>> {
        Ok(Marking(Walk {
            store: self,
            _guard: self.marking.lock()?,
        }))
    }
}

impl Deref for Walk<'_> {
    type Target = Records;

    #[inline(always)]
    fn deref(&self) -> &Records {
        // SAFETY: By the invariant, the pool is not trimmed while this walk is borrowed.
        unsafe { Records::of(self.store) }
    }
}

impl<'a> Deref for Marking<'a> {
    type Target = Walk<'a>;

    #[inline(always)]
    fn deref(&self) -> &Walk<'a> {
        &self.0
    }
}

impl Walk<'_> {
    /// Visits the frames that hold anything, in order, and fails with `EINTR` on a signal.
    #[inline(always)]
    fn for_each_frame<'a>(
        &'a self,
        mut visit: impl FnMut(Pfn, &'a Frame, Contents<'a>) -> Result,
    ) -> Result {
        const BETWEEN_PAUSES: usize = 512;
        const GROUP: usize = 16;
        for (first, frames) in self.frames.sections() {
            for (batch, frames) in frames.chunks(BETWEEN_PAUSES).enumerate() {
                task::pause()?;
                for (group, frames) in frames.chunks_exact(GROUP).enumerate() {
                    if Frame::are_empty(frames) {
                        continue;
                    }
                    let first = first.plus(batch * BETWEEN_PAUSES + group * GROUP);
                    for (index, frame) in frames.iter().enumerate() {
                        if !frame.is_empty() {
                            visit(first.plus(index), frame, frame.contents(self))?;
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// Visits the objects that a scan judges, or would but for [`Flags::UNJUDGED`].
    ///
    /// Slab objects are many, so `wanted` sees their records first.
    #[inline(always)]
    pub(crate) fn for_each_object<'a>(
        &'a self,
        wanted: impl FnMut(&Record) -> bool,
        visit: impl FnMut(Object<'a>) -> Result,
    ) -> Result {
        self.for_each_object_in(|_| true, wanted, visit)
    }

    /// Like [`Self::for_each_object`], in the slab pages whose records `is_worth_a_look` picks.
    #[inline(always)]
    pub(crate) fn for_each_object_in<'a>(
        &'a self,
        is_worth_a_look: impl Fn(&[Record]) -> bool,
        mut wanted: impl FnMut(&Record) -> bool,
        mut visit: impl FnMut(Object<'a>) -> Result,
    ) -> Result {
        self.for_each_frame(|pfn, _, contents| match contents {
            Contents::Slab(geometry, records) if is_worth_a_look(records) => {
                for (index, record) in records.iter().enumerate() {
                    if wanted(record) {
                        let address = geometry.start(pfn.address(), index);
                        Object::in_slab(record, address, geometry).map_or(Ok(()), &mut visit)?;
                    }
                }
                Ok(())
            }
            Contents::Extent(extent) if !is_private(pfn) => {
                extent.object().map_or(Ok(()), &mut visit)
            }
            Contents::Pieces(pieces) => {
                (pieces.iter().filter_map(|extent| extent.object())).try_for_each(&mut visit)
            }
            _ => Ok(()),
        })?;
        self.declared_objects().try_for_each(|object| {
            task::pause()?;
            visit(object)
        })
    }

    /// Visits the objects, and what is only accounted: pages and ioremap mappings.
    pub(crate) fn for_each_allocation<'a>(
        &'a self,
        visit: &mut dyn FnMut(Object<'a>) -> Result,
    ) -> Result {
        self.for_each_object(|record| record.head().is_some(), &mut *visit)?;
        self.mappings.objects().try_for_each(&mut *visit)?;

        let mut current: Option<Object<'a>> = None;
        self.for_each_frame(|pfn, frame, _| {
            let Some(entry) = frame.0.entry() else {
                return Ok(());
            };
            if let Some(pages) = &mut current {
                // A page that was split off has a reference count of its own.
                if entry.head.has(Flags::TAIL)
                    && entry.stamp == pages.entry.stamp
                    && pfn.address() == pages.span().end
                    && pfn
                        .page()
                        .is_some_and(|page| page.is(Fact::Tail) || !page.is(Fact::Referenced))
                {
                    pages.size += PAGE_SIZE;
                    (pages.reach, pages.bytes) = (pages.size, pages.size);
                    return Ok(());
                }
            }
            let next = Object {
                record: &frame.0,
                entry,
                kind: Kind::Pages,
                address: pfn.address(),
                size: PAGE_SIZE,
                reach: PAGE_SIZE,
                bytes: PAGE_SIZE,
                min_count: 0,
            };
            current.replace(next).map_or(Ok(()), &mut *visit)
        })?;
        current.map_or(Ok(()), visit)
    }

    /// Visits the first word of every live record.
    pub(super) fn for_each_head(&self, mut visit: impl FnMut(Head)) -> Result {
        let mut visit = |record: &Record| record.head().into_iter().for_each(&mut visit);
        self.for_each_frame(|_, frame, contents| {
            match contents {
                Contents::Slab(_, records) => records.iter().for_each(&mut visit),
                Contents::Extent(extent) => visit(extent.record()),
                Contents::Pieces(pieces) => pieces.iter().for_each(|extent| visit(extent.record())),
                _ => visit(&frame.0),
            }
            Ok(())
        })?;
        (self.declared_objects().chain(self.mappings.objects()))
            .for_each(|object| visit(object.record));
        Ok(())
    }

    /// The object that holds `address`, taken as a virtual, physical or per-CPU one, in that order.
    pub(crate) fn locate(&self, address: usize) -> Result<Option<Object<'_>>> {
        let physical = self.find(Space::Virtual, Pfn(0).address().wrapping_add(address));
        let mut found = (self.find(Space::Virtual, address))
            .or(physical.filter(|object| object.kind == Kind::Physical));
        if found.is_none() {
            self.for_each_object(
                |_| false,
                |object| {
                    found = found.or(object.span().contains(address).then_some(object));
                    Ok(())
                },
            )?;
        }
        Ok(found)
    }

    /// Visits the objects of one cache, those in KFENCE's pool too.
    pub(crate) fn for_each_in_cache<'a>(
        &'a self,
        cache: Cache,
        visit: &mut dyn FnMut(Object<'a>) -> Result,
    ) -> Result {
        let stride = cache.shape().map(|shape| shape.stride.get());
        let is_in_cache = |address| Cache::of_object(address) == Some(cache);
        self.for_each_frame(|pfn, _, contents| match contents {
            Contents::Slab(geometry, _)
                if Some(geometry.stride()) == stride && is_in_cache(pfn.address()) =>
            {
                self.slab_objects(pfn).try_for_each(&mut *visit)
            }
            Contents::Extent(extent) => (extent.object())
                .filter(|object| object.kind == Kind::Slab && is_in_cache(object.address))
                .map_or(Ok(()), &mut *visit),
            _ => Ok(()),
        })
    }

    pub(crate) fn scan_areas(&self) -> impl Iterator<Item = Span> + '_ {
        self.areas()
    }
}

fn is_private(pfn: Pfn) -> bool {
    pfn.page().is_some_and(|page| page.is(Fact::Private))
}
