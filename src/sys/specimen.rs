// SPDX-License-Identifier: GPL-2.0

//! Allocations that the self-test makes, to see what the detector makes of them.

use core::ptr::NonNull;

use kernel::prelude::*;

use super::glue;
use super::memory::Pfn;
use super::slab::Cache;

/// A way to allocate, and to free again.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Way {
    Kmalloc = glue::KML_WAY_KMALLOC,
    LargeKmalloc = glue::KML_WAY_LARGE_KMALLOC,
    Cache = glue::KML_WAY_CACHE,
    CacheBulk = glue::KML_WAY_CACHE_BULK,
    KfreeRcu = glue::KML_WAY_KFREE_RCU,
    Vmalloc = glue::KML_WAY_VMALLOC,
    PerCpu = glue::KML_WAY_PERCPU,
    Pages = glue::KML_WAY_PAGES,
    PagesBulk = glue::KML_WAY_PAGES_BULK,
}

/// A slab cache that nobody else allocates from. All of its methods may sleep.
///
/// # Invariants
///
/// The pointer is from `kml_specimen_cache`, and this value owns it.
pub(crate) struct Nursery(NonNull<c_void>);

impl Nursery {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: This has no requirement beyond a context that may sleep.
        let cache = unsafe { glue::kml_specimen_cache() };
        Ok(Self(NonNull::new(cache).ok_or(ENOMEM)?))
    }

    pub(crate) fn cache(&self) -> Cache {
        Cache(self.0.addr().get())
    }

    pub(crate) fn allocate(&self, way: Way) -> Result<Specimen<'_>> {
        // SAFETY: By the invariant, the cache is valid.
        match unsafe { glue::kml_specimen(way as u32, self.0.as_ptr()) } {
            0 => Err(ENOMEM),
            address => Ok(Specimen {
                nursery: self,
                way,
                address,
            }),
        }
    }

    /// Sends the free objects that CPUs hold back to their slabs.
    pub(crate) fn flush(&self) {
        // SAFETY: By the invariant, the cache is valid.
        unsafe { glue::kml_specimen_cache_flush(self.0.as_ptr()) };
    }
}

impl Drop for Nursery {
    fn drop(&mut self) {
        // SAFETY: By the invariant `self` owns the cache, and no specimen outlives it.
        unsafe { glue::kml_specimen_cache_destroy(self.0.as_ptr()) };
    }
}

/// Owns an allocation that was made in that way.
pub(crate) struct Specimen<'a> {
    nursery: &'a Nursery,
    way: Way,
    address: usize,
}

impl Specimen<'_> {
    /// For [`Way::PerCpu`], a per-CPU pointer.
    pub(crate) fn address(&self) -> usize {
        self.address
    }

    /// Frees it. If it is a vmalloc area, its page stays allocated while the result lives.
    pub(crate) fn free_but_for_its_page(self) -> Option<KeptPage> {
        let pfn = Pfn::behind(self.address).filter(|_| self.way == Way::Vmalloc)?;
        // SAFETY: The page is the area's, so it is allocated.
        unsafe { glue::kml_specimen_keep(pfn.0, true) };
        Some(KeptPage(pfn))
    }
}

impl Drop for Specimen<'_> {
    fn drop(&mut self) {
        // SAFETY: `self` owns the allocation, which was made in this way and with this cache.
        unsafe { glue::kml_specimen_free(self.way as u32, self.nursery.0.as_ptr(), self.address) };
    }
}

/// Holds a reference to a page.
pub(crate) struct KeptPage(Pfn);

impl KeptPage {
    pub(crate) fn pfn(&self) -> Pfn {
        self.0
    }
}

impl Drop for KeptPage {
    fn drop(&mut self) {
        // SAFETY: `self` holds this reference.
        unsafe { glue::kml_specimen_keep(self.0 .0, false) };
    }
}
