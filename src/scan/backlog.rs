// SPDX-License-Identifier: GPL-2.0

//! Where the objects are that a marker has reached, and had no room to queue.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;

use super::pageset::PageSet;
use crate::engine::ranges::Span;
use crate::engine::slots::Place;
use crate::store::{Object, Records, Walk};
use crate::sys::memory::Pfn;

pub(super) struct Backlog {
    /// The slab pages in which such objects start.
    pages: PageSet,
    has_pages: AtomicBool,
    /// Some are not in slabs.
    has_others: AtomicBool,
}

impl Backlog {
    pub(super) fn new(ram: &[Span]) -> Result<Self> {
        Ok(Self {
            pages: PageSet::new(ram)?,
            has_pages: AtomicBool::new(false),
            has_others: AtomicBool::new(false),
        })
    }

    /// `part` is all or some of an object.
    #[cold]
    #[inline(never)]
    pub(super) fn add(&self, records: &Records, part: Span) {
        let place = Place::find(part.start, |address| records.slab_page(address));
        match place.is_some_and(|place| {
            place.record.is_reached() && self.pages.insert(Pfn::at(place.start))
        }) {
            true => self.has_pages.store(true, Ordering::Relaxed),
            false => self.has_others.store(true, Ordering::Relaxed),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.has_pages.load(Ordering::Relaxed) && !self.has_others.load(Ordering::Relaxed)
    }

    /// Visits those objects, and their neighbours too. What is added meanwhile may stay.
    pub(super) fn drain<'a>(
        &self,
        walk: &'a Walk<'_>,
        visit: &mut dyn FnMut(Object<'a>) -> Result,
    ) -> Result {
        if self.has_pages.swap(false, Ordering::Relaxed) {
            (self.pages).drain(|pfn| walk.slab_objects(pfn).try_for_each(&mut *visit))
        } else if self.has_others.swap(false, Ordering::Relaxed) {
            walk.for_each_object_in(|_| false, |_| false, visit)
        } else {
            Ok(())
        }
    }
}
