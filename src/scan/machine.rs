// SPDX-License-Identifier: GPL-2.0

//! The running kernel, as marking sees it.

use kernel::prelude::*;

use super::vmap;
use crate::engine::geometry::Geometry;
use crate::engine::mark::Memory;
use crate::engine::ranges::Span;
use crate::engine::record::Record;
use crate::store::{Store, Walk};
use crate::sys::memory::{self, DirectMap};
use crate::sys::private::List;
use crate::sys::task;

pub(super) struct Machine<'a> {
    store: &'a Store,
    /// Where a page needs no check before it is read.
    trusted: DirectMap,
}

impl<'a> Machine<'a> {
    pub(super) fn new(walk: &'a Walk<'a>, has_declared: bool) -> Self {
        Self {
            store: walk,
            // What is read there is an allocator's object, or was just seen to be in use. Only a
            // hardware error can have made that unreadable.
            trusted: if has_declared || memory::any_poison() {
                DirectMap::NONE
            } else {
                DirectMap::now()
            },
        }
    }
}

impl Memory for Machine<'_> {
    type Error = Error;
    type List<T> = List<T>;

    #[inline(always)]
    fn geometry(&self, address: usize) -> Option<Geometry> {
        self.store.geometry(address)
    }

    #[inline(always)]
    fn record(&self, start: usize) -> Option<&Record> {
        self.store.slab_record(start)
    }

    #[inline(always)]
    fn slab_object(&self, address: usize) -> Option<(Span, &Record)> {
        self.store.slab_object(address)
    }

    #[inline(always)]
    fn read(&self, address: usize, words: &mut [usize]) -> bool {
        (self.trusted.read(address, words)).unwrap_or_else(|| memory::read(address, words))
    }

    fn is_bookkeeping(&self, at: usize, area: Span) -> bool {
        vmap::is_bookkeeping(at, area)
    }

    fn pause(&self) -> Result {
        task::pause()
    }
}
