// SPDX-License-Identifier: GPL-2.0

//! Objects that are allocated only to keep others from getting their slots.

use core::num::NonZeroUsize;
use core::ptr::NonNull;

use kernel::prelude::*;

use super::constants::KMALLOC_CACHES;
use super::glue;
use super::slab::Cache;

/// A cache of `kmalloc`. Any other could be destroyed, and must be empty then.
///
/// # Invariants
///
/// The address is that of such a cache.
#[derive(Clone, Copy)]
pub(crate) struct LastingCache(Cache);

impl LastingCache {
    /// Those for ordinary memory, accounted or not.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        // SAFETY: The number is below the count.
        let cache = |number| unsafe { glue::kml_kmalloc_cache(number as u32) };
        // INVARIANT: That function gives such a cache, or zero.
        ((0..KMALLOC_CACHES).map(cache))
            .filter(|&address| address != 0)
            .map(|address| Self(Cache(address)))
    }

    pub(crate) fn stride(self) -> Option<NonZeroUsize> {
        Some(self.0.shape()?.stride)
    }

    /// Takes the next slot of this CPU. Fails rather than reclaim memory.
    pub(crate) fn plug(self) -> Option<Plug> {
        // SAFETY: By the invariant, the cache is valid.
        NonNull::new(unsafe { glue::kml_plug(self.0 .0) }).map(Plug)
    }
}

/// A zeroed object.
///
/// # Invariants
///
/// The pointer is from `kml_plug`, and this value owns it.
pub(crate) struct Plug(NonNull<c_void>);

// SAFETY: Any task may free it.
unsafe impl Send for Plug {}

impl Plug {
    pub(crate) fn address(&self) -> usize {
        self.0.addr().get()
    }
}

impl Drop for Plug {
    fn drop(&mut self) {
        // SAFETY: By the invariant, `self` owns the object.
        unsafe { glue::kml_unplug(self.0.as_ptr()) };
    }
}
