// SPDX-License-Identifier: GPL-2.0

//! Going through all of the records.

use core::ops::Deref;

use kernel::prelude::Result;

use super::frames::{Contents, Frame};
use super::table::Leaf;
use super::{Object, Records, Space, Store};
use crate::engine::huge::HUGE_PAGES;
use crate::engine::ranges::Span;
use crate::engine::record::{Entry, Flags, Head, Record};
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
        for (first, leaf, _) in self.frames.parts() {
            if let Some(leaf) = leaf {
                for_each_in_leaf(first, leaf, |pfn, frame| {
                    visit(pfn, frame, frame.contents(self))
                })?;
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
        // A page that was split off has a reference count of its own.
        let is_joined = |pfn: Pfn| {
            (pfn.page()).is_some_and(|page| page.is(Fact::Tail) || !page.is(Fact::Referenced))
        };
        self.for_each_run_of_pages(&is_joined, visit)
    }

    /// Visits what is left of each allocation of pages, cut before those that are not `is_joined`.
    pub(crate) fn for_each_run_of_pages<'a>(
        &'a self,
        is_joined: &dyn Fn(Pfn) -> bool,
        visit: &mut dyn FnMut(Object<'a>) -> Result,
    ) -> Result {
        let mut current: Option<Object<'a>> = None;
        self.for_each_page(|pfn, record, entry| {
            if let Some(pages) = &mut current {
                if entry.head.has(Flags::TAIL)
                    && entry.stamp == pages.entry.stamp
                    && pfn.address() == pages.span().end
                    && is_joined(pfn)
                {
                    pages.size += PAGE_SIZE;
                    (pages.reach, pages.bytes) = (pages.size, pages.size);
                    return Ok(());
                }
            }
            let next = Object {
                record,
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

    /// Visits the pages that have a record as such, in order.
    #[inline(always)]
    fn for_each_page<'a>(
        &'a self,
        mut visit: impl FnMut(Pfn, &'a Record, Entry) -> Result,
    ) -> Result {
        for (first, leaf, huge) in self.frames.parts() {
            if huge.record.head().is_some() {
                task::pause()?;
                for index in 0..HUGE_PAGES {
                    let (record, entry) = match leaf.map(|leaf| &leaf[index]) {
                        Some(frame) if !frame.is_empty() => (&frame.0, frame.0.entry()),
                        _ => (&huge.record, huge.entry(index)),
                    };
                    entry.map_or(Ok(()), |entry| visit(first.plus(index), record, entry))?;
                }
            } else if let Some(leaf) = leaf {
                for_each_in_leaf(first, leaf, |pfn, Frame(record)| {
                    (record.entry()).map_or(Ok(()), |entry| visit(pfn, record, entry))
                })?;
            }
        }
        Ok(())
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
        (self.frames.parts()).for_each(|(_, _, huge)| visit(&huge.record));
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

/// Visits the frames that hold anything, and fails with `EINTR` on a signal.
#[inline(always)]
fn for_each_in_leaf<'a>(
    first: Pfn,
    leaf: &'a Leaf,
    mut visit: impl FnMut(Pfn, &'a Frame) -> Result,
) -> Result {
    const GROUP: usize = 16;
    task::pause()?;
    for (group, frames) in leaf.chunks_exact(GROUP).enumerate() {
        if !Frame::are_empty(frames) {
            for (index, frame) in frames.iter().enumerate() {
                if !frame.is_empty() {
                    visit(first.plus(group * GROUP + index), frame)?;
                }
            }
        }
    }
    Ok(())
}

fn is_private(pfn: Pfn) -> bool {
    pfn.page().is_some_and(|page| page.is(Fact::Private))
}
