// SPDX-License-Identifier: GPL-2.0

//! The allocators' tracepoints.

use core::ffi::CStr;

use kernel::bindings;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;

use super::compat::char_ptr;
use super::constants::{GFP_MOVABLE, GFP_ZERO};
use super::hook::{self, InHook};
use super::memory::Pfn;
use super::slab::Cache;
use super::{glue, layout, log, symbols};
use crate::engine::ranges::Span;

/// The flags of an allocation.
#[derive(Clone, Copy)]
pub(crate) struct Gfp(pub(crate) u32);

impl Gfp {
    pub(crate) fn is_zeroed(self) -> bool {
        self.0 as usize & GFP_ZERO != 0
    }

    /// Movable pages are for user space and the page cache.
    pub(crate) fn is_movable(self) -> bool {
        self.0 as usize & GFP_MOVABLE != 0
    }
}

/// A slab object or large `kmalloc` that the allocator is about to return. Its address is
/// null if the allocation failed.
#[derive(Clone, Copy)]
pub(crate) struct NewObject {
    pub(crate) site: usize,
    pub(crate) address: usize,
    pub(crate) requested: usize,
    pub(crate) gfp: Gfp,
}

impl NewObject {
    /// # Safety
    ///
    /// `cache` is a `struct kmem_cache` that is in use.
    #[inline(always)]
    pub(crate) unsafe fn from_cache(site: usize, address: usize, cache: Cache, gfp: Gfp) -> Self {
        let member = cache.0.wrapping_add(layout::KMEM_CACHE_OBJECT_SIZE) as *const u32;
        // SAFETY: The cache is valid, and the build found an `unsigned int` at this offset.
        let size = unsafe { member.read() } as usize;
        Self {
            site,
            address,
            requested: size,
            gfp,
        }
    }
}

/// Hooks on the slab allocator's tracepoints.
///
/// Like those below, they run in any context, and may be preempted or nested.
pub(crate) trait SlabHooks: Send + Sync {
    /// # Safety
    ///
    /// The object is new, and nobody else has it yet.
    unsafe fn object_allocated(&self, hook: InHook<'_>, object: NewObject);
    /// # Safety
    ///
    /// `address` is no slab object, or one that stays allocated until this returns.
    unsafe fn object_freed(&self, hook: InHook<'_>, address: usize);
}

/// Hooks on the page allocator's tracepoints.
pub(crate) trait PageHooks: Send + Sync {
    /// # Safety
    ///
    /// The pages are new, and nobody else has them yet.
    unsafe fn pages_allocated(&self, first: Pfn, count: usize, gfp: Gfp);
    fn pages_freed(&self, first: Pfn, count: usize);
}

/// Hooks on the per-CPU allocator's tracepoints.
pub(crate) trait PerCpuHooks: Send + Sync {
    fn percpu_allocated(&self, hook: InHook<'_>, site: usize, pointer: usize, size: usize);
    fn percpu_freed(&self, hook: InHook<'_>, pointer: usize);
}

/// In the order in which they are hooked: frees first, so that none of a recorded object is missed.
const NAMES: [&CStr; 8] = [
    c"mm_page_free",
    c"kfree",
    c"kmem_cache_free",
    c"percpu_free_percpu",
    c"mm_page_alloc",
    c"kmalloc",
    c"kmem_cache_alloc",
    c"percpu_alloc_percpu",
];

fn find(name: &CStr) -> Result<*mut c_void> {
    // SAFETY: The name is a C string.
    let tracepoint = unsafe { glue::kml_find_tracepoint(char_ptr(name)) };
    if tracepoint.is_null() {
        log!(
            pr_err,
            "this kernel is not understood: it has no tracepoint {name:?}"
        );
        return Err(ENODEV);
    }
    Ok(tracepoint)
}

/// The functions through which these tracepoints call their probes when they have several.
pub(crate) fn dispatchers() -> Result<[Span; NAMES.len()]> {
    let mut spans = [Span::default(); NAMES.len()];
    for (span, name) in spans.iter_mut().zip(NAMES) {
        // SAFETY: `find` gives a tracepoint of the kernel itself, which never goes away.
        let function = unsafe { glue::kml_tracepoint_iterator(find(name)?) };
        *span = symbols::extent(function).unwrap_or_default();
    }
    Ok(spans)
}

/// The registration of a `T` with all of the tracepoints.
pub(crate) struct Tracepoints<T> {
    /// Each tracepoint that is hooked, and its probe.
    hooked: KVec<(*mut c_void, *mut c_void)>,
    hooks: Arc<T>,
}

// SAFETY: The pointers are to the kernel's tracepoints and to code, which any thread may use.
unsafe impl<T: Send + Sync> Send for Tracepoints<T> {}

impl<T: SlabHooks + PageHooks + PerCpuHooks> Tracepoints<T> {
    pub(crate) fn new(hooks: Arc<T>) -> Result<Self> {
        let probes = [
            page_free::<T> as *mut c_void,
            kfree::<T> as *mut c_void,
            cache_free::<T> as *mut c_void,
            percpu_free::<T> as *mut c_void,
            page_alloc::<T> as *mut c_void,
            kmalloc::<T> as *mut c_void,
            cache_alloc::<T> as *mut c_void,
            percpu_alloc::<T> as *mut c_void,
        ];
        let hooked = KVec::with_capacity(NAMES.len(), GFP_KERNEL)?;
        let mut this = Self { hooked, hooks };
        for (name, probe) in NAMES.into_iter().zip(probes) {
            let tracepoint = find(name)?;
            // SAFETY: Each probe has the ABI of its tracepoint's prototype, which
            // `compat/signatures.h` checks, and the build refuses CFI. Each expects this data, and `drop`
            // unregisters it before the data goes.
            to_result(unsafe {
                bindings::tracepoint_probe_register(tracepoint.cast(), probe, this.data())
            })?;
            // There is room for all of them.
            let _ = this.hooked.push_within_capacity((tracepoint, probe));
        }
        Ok(this)
    }
}

impl<T> Tracepoints<T> {
    fn data(&self) -> *mut c_void {
        Arc::as_ptr(&self.hooks).cast_mut().cast()
    }
}

impl<T> Drop for Tracepoints<T> {
    fn drop(&mut self) {
        while let Some((tracepoint, probe)) = self.hooked.pop() {
            // SAFETY: `new` registered just this.
            unsafe { bindings::tracepoint_probe_unregister(tracepoint.cast(), probe, self.data()) };
        }
        hook::wait_for_hooks();
    }
}

/// # Safety
///
/// Only the tracepoint calls this, with the `T` that was registered.
unsafe extern "C" fn kmalloc<T: SlabHooks>(
    hooks: &T,
    site: usize,
    address: usize,
    requested: usize,
    _allocated: usize,
    gfp: u32,
    _node: c_int,
) {
    let gfp = Gfp(gfp);
    // SAFETY: This is a probe, which runs before the caller gets the object.
    unsafe {
        hooks.object_allocated(
            InHook::new(),
            NewObject {
                site,
                address,
                requested,
                gfp,
            },
        )
    };
}

/// # Safety
///
/// Only the tracepoint calls this, with the `T` that was registered.
unsafe extern "C" fn cache_alloc<T: SlabHooks>(
    hooks: &T,
    site: usize,
    address: usize,
    cache: usize,
    gfp: u32,
    _node: c_int,
) {
    // SAFETY: This is a probe, which runs before the caller gets the object, and the cache is in use.
    unsafe {
        hooks.object_allocated(
            InHook::new(),
            NewObject::from_cache(site, address, Cache(cache), Gfp(gfp)),
        )
    };
}

/// # Safety
///
/// Only the tracepoint calls this, with the `T` that was registered.
unsafe extern "C" fn kfree<T: SlabHooks>(hooks: &T, _site: usize, address: usize) {
    // SAFETY: This is a probe, which runs before the object is freed.
    unsafe { hooks.object_freed(InHook::new(), address) };
}

/// # Safety
///
/// Only the tracepoint calls this, with the `T` that was registered.
unsafe extern "C" fn cache_free<T: SlabHooks>(
    hooks: &T,
    _site: usize,
    address: usize,
    _cache: usize,
) {
    // SAFETY: This is a probe, which runs before the object is freed.
    unsafe { hooks.object_freed(InHook::new(), address) };
}

/// # Safety
///
/// Only the tracepoint calls this, with the `T` that was registered.
unsafe extern "C" fn page_alloc<T: PageHooks>(
    hooks: &T,
    page: usize,
    order: u32,
    gfp: u32,
    _type: c_int,
) {
    if page != 0 {
        // SAFETY: The tracepoint fires before the caller gets the pages.
        unsafe {
            hooks.pages_allocated(
                Pfn::described_at(page),
                1usize.wrapping_shl(order),
                Gfp(gfp),
            )
        };
    }
}

extern "C" fn page_free<T: PageHooks>(hooks: &T, page: usize, order: u32) {
    hooks.pages_freed(Pfn::described_at(page), 1usize.wrapping_shl(order));
}

/// # Safety
///
/// Only the tracepoint calls this.
unsafe extern "C" fn percpu_alloc<T: PerCpuHooks>(
    hooks: &T,
    site: usize,
    _reserved: bool,
    _is_atomic: bool,
    size: usize,
    _align: usize,
    _chunk: usize,
    _offset: c_int,
    pointer: usize,
    _allocated: usize,
    _gfp: u32,
) {
    // SAFETY: This is a probe.
    hooks.percpu_allocated(unsafe { InHook::new() }, site, pointer, size);
}

/// # Safety
///
/// Only the tracepoint calls this.
unsafe extern "C" fn percpu_free<T: PerCpuHooks>(
    hooks: &T,
    _chunk: usize,
    _offset: c_int,
    pointer: usize,
) {
    // SAFETY: This is a probe.
    hooks.percpu_freed(unsafe { InHook::new() }, pointer);
}
