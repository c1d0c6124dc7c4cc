// SPDX-License-Identifier: GPL-2.0

//! `kmalloc` and `kmem_cache`.

use super::origin::{self, Origin};
use super::{Hook, Recorder};
use crate::engine::backtrace::Ip;
use crate::engine::record::{Entry, StackId};
use crate::engine::report::Kind;
use crate::settings::Mode;
use crate::store::{Lookup, Loss, Slot, Store};
use crate::sys::compat;
use crate::sys::constants::{BULK_RESULT_MASK, KMALLOC_MAX_CACHE_SIZE};
use crate::sys::hook::InHook;
use crate::sys::memory::{self, Node, Pfn};
use crate::sys::probe::{Call, When};
use crate::sys::slab::{Cache, Shape};
use crate::sys::tracepoint::{Gfp, NewObject, SlabHooks};

/// The ways of freeing that fire no tracepoint.
///
/// `kfree_rcu` counts as the free. `kfree_nolock` needs no hook: it is only for the objects of
/// `kmalloc_nolock`, which are not tracked.
pub(super) const FREES: &[Hook] = &[
    (c"kmem_cache_free_bulk", When::Entry, freed_in_bulk),
    (c"kvfree_call_rcu", When::Entry, freed_by_rcu),
];

pub(super) const NOLOCK_FREES: &[Hook] = match compat::KFREE_RCU_NOLOCK {
    None => &[],
    Some(function) => &[(function, When::Entry, freed_by_rcu)],
};

pub(super) const ALLOCATIONS: &[Hook] = &[(
    c"kmem_cache_alloc_bulk_noprof",
    When::Return,
    allocated_in_bulk,
)];

/// Its objects have no event, and may be allocated and freed where no record can be made.
pub(super) const UNCOUNTED: &[Hook] = match compat::KMALLOC_NOLOCK {
    None => &[],
    Some(function) => &[(function, When::Entry, |recorder, _, _| {
        recorder.store.lose(Loss::Uncounted)
    })],
};

impl SlabHooks for Recorder {
    /// The common modes each have a path of their own. Every call here is the last thing that its
    /// caller does, so that no registers need saving.
    #[inline(always)]
    unsafe fn object_allocated(&self, hook: InHook<'_>, object: NewObject) {
        let NewObject {
            site,
            address,
            requested,
            gfp,
        } = object;
        let mut mode = Mode::current();
        if mode != Mode::SHALLOW && mode != Mode::PLAIN {
            // A large kmalloc has two events, and must not get two chances.
            if !mode.is_only(Mode::SAMPLED) || requested > KMALLOC_MAX_CACHE_SIZE {
                // SAFETY: The object is new.
                return unsafe { self.record_new(hook, site, address, requested, gfp, mode) };
            } else if !self.sampler.picks() {
                return;
            }
            mode = mode.without(Mode::SAMPLED);
        }
        // SAFETY: The object is new, and stays allocated until the hook returns.
        unsafe {
            match mode == Mode::SHALLOW {
                true => self.record_shallow(hook, site, address, requested, gfp),
                false => self.record_deep(hook, site, address, requested, gfp),
            }
        }
    }

    #[inline(always)]
    unsafe fn object_freed(&self, hook: InHook<'_>, address: usize) {
        let store = &*self.store;
        // SAFETY: That is what the caller promises.
        match unsafe { store.look_up(address) } {
            Lookup::Slot(slot) if Mode::current().is(Mode::TRACED) => {
                self.remove_traced(address, slot)
            }
            Lookup::Slot(slot) => store.remove_object(slot),
            Lookup::Extent => self.extent_freed(hook, address),
            Lookup::Nothing => {}
        }
    }
}

#[cold]
#[inline(never)]
fn record_new_site(store: &Store, site: Ip, slot: Slot<'_>) {
    match store.intern_site(site, Kind::Slab) {
        Ok(stack) => record_slowly(store, stack, slot),
        Err(loss) => store.lose(loss),
    }
}

#[cold]
#[inline(never)]
fn record_new_walk(store: &Store, origin: &Origin, slot: Slot<'_>) {
    match origin::new_stack(store, origin, Kind::Slab) {
        Ok(stack) => record_slowly(store, stack, slot),
        Err(loss) => store.lose(loss),
    }
}

#[inline(always)]
fn record_with(store: &Store, stack: StackId, slot: Slot<'_>) {
    match store.current_task_quickly() {
        Some(task) => store.add_object(slot, origin::entry(Mode::PLAIN, stack, task)),
        None => record_slowly(store, stack, slot),
    }
}

#[cold]
#[inline(never)]
fn record_slowly(store: &Store, stack: StackId, slot: Slot<'_>) {
    store.add_object(slot, origin::entry_with(store, Mode::PLAIN, stack));
}

impl Recorder {
    /// # Safety
    ///
    /// As for [`Self::record_new`].
    #[inline(never)]
    unsafe fn record_shallow(
        &self,
        hook: InHook<'_>,
        site: usize,
        address: usize,
        requested: usize,
        gfp: Gfp,
    ) {
        let store = &*self.store;
        // SAFETY: That is what the caller promises.
        let Lookup::Slot(slot) = (unsafe { store.look_up(address) }) else {
            // SAFETY: As above.
            return unsafe { self.record_new(hook, site, address, requested, gfp, Mode::SHALLOW) };
        };
        match store.stacks().of_site(Ip::new(site)) {
            Some(stack) => record_with(store, stack, slot),
            None => record_new_site(store, Ip::new(site), slot),
        }
    }

    /// # Safety
    ///
    /// As for [`Self::record_new`].
    #[inline(never)]
    unsafe fn record_deep(
        &self,
        hook: InHook<'_>,
        site: usize,
        address: usize,
        requested: usize,
        gfp: Gfp,
    ) {
        let store = &*self.store;
        // SAFETY: That is what the caller promises.
        let Lookup::Slot(slot) = (unsafe { store.look_up(address) }) else {
            // SAFETY: As above.
            return unsafe { self.record_new(hook, site, address, requested, gfp, Mode::PLAIN) };
        };
        let unknown = |origin| record_new_walk(store, &origin, slot);
        if let Some(stack) = origin::recall_here(store, Some(site), Kind::Slab, unknown) {
            record_with(store, stack, slot);
        }
    }

    #[cold]
    #[inline(never)]
    fn remove_traced(&self, address: usize, slot: Slot<'_>) {
        if slot.is_live() {
            self.store
                .trace(true, Kind::Slab, address, slot.geometry.size());
        }
        self.store.remove_object(slot);
    }

    #[inline(never)]
    pub(super) fn extent_freed(&self, hook: InHook<'_>, address: usize) {
        self.conclude_free(address, self.store.records(hook).remove_extent(address));
    }

    /// The general path.
    ///
    /// # Safety
    ///
    /// The object is new, and nobody else has it yet.
    #[inline(never)]
    unsafe fn record_new(
        &self,
        hook: InHook<'_>,
        site: usize,
        address: usize,
        requested: usize,
        gfp: Gfp,
        mode: Mode,
    ) {
        let entry = |kind| self.entry_from(mode, Origin::here(Some(site)), kind);
        // SAFETY: That is what the caller promises.
        unsafe { self.record(hook, mode, address, requested, gfp, entry) };
    }

    /// # Safety
    ///
    /// The object stays allocated until this returns. If `mode` is `SCRUBBED`, it is new, and
    /// nobody else has it yet.
    #[inline(always)]
    pub(super) unsafe fn record(
        &self,
        hook: InHook<'_>,
        mode: Mode,
        address: usize,
        requested: usize,
        gfp: Gfp,
        entry: impl FnOnce(Kind) -> Result<Entry, Loss>,
    ) {
        if mode.is(Mode::SCRUBBED) && !gfp.is_zeroed() {
            // SAFETY: That is what the caller promises.
            unsafe { scrub(address, requested) };
        }
        // SAFETY: The object stays allocated until the hook returns.
        let slot = || match unsafe { self.store.look_up(address) } {
            Lookup::Slot(slot) => Some(slot),
            _ => None,
        };
        let Some(home) = slot()
            .map(Home::Slot)
            .or_else(|| Home::of(address, requested))
        else {
            return;
        };
        let (kind, size) = home.kind_and_size();
        // A large kmalloc has two events. The second has the true call site, and the last word.
        if kind == Kind::Large
            && self.store.records(hook).remove_extent(address).is_some()
            && mode.is(Mode::TRACED)
        {
            self.store.trace(true, kind, address, size);
        }
        if !self.selects(mode, size) {
            return;
        }
        let recorded = entry(kind).and_then(|entry| {
            let slot = match home {
                Home::Slot(slot) => slot,
                Home::Slab(first, pages, node, shape) => {
                    self.store.add_slots(address, first, pages, node, &shape)?;
                    slot().ok_or(Loss::NoMemory)?
                }
                Home::Alone(..) => return self.store.add_extent(kind, address, size, entry),
            };
            self.store.add_object(slot, entry);
            Ok(())
        });
        self.conclude(mode, recorded, kind, address, size);
    }
}

/// Where an object's record goes.
#[derive(Clone, Copy)]
enum Home<'a> {
    Slot(Slot<'a>),
    /// In a slab with so many pages, whose page has no array yet.
    Slab(Pfn, usize, Node, Shape),
    /// In an extent, for it has its pages to itself.
    Alone(Kind, usize),
}

impl Home<'_> {
    /// `None` for a failed allocation, and for a cache that asks not to be traced.
    #[inline(never)]
    fn of(address: usize, requested: usize) -> Option<Self> {
        if !memory::direct_map().contains(address) {
            return None;
        }
        let (first, page) = Pfn::at(address).head()?;
        if page.may_be_large_kmalloc() {
            return Some(Self::Alone(Kind::Large, requested));
        }
        let shape = Cache::of_slab(&page)?
            .shape()
            .filter(|shape| !shape.is_untraced())?;
        Some(match memory::is_kfence(address) {
            true => Self::Alone(Kind::Slab, shape.size),
            false => Self::Slab(first, page.pages(first), page.node(), shape),
        })
    }

    fn kind_and_size(&self) -> (Kind, usize) {
        match *self {
            Self::Slot(slot) => (Kind::Slab, slot.geometry.size()),
            Self::Slab(.., shape) => (Kind::Slab, shape.size),
            Self::Alone(kind, size) => (kind, size),
        }
    }
}

/// Clears the pointers that the last owner left, just as `init_on_alloc=1` would.
///
/// # Safety
///
/// The object is new, and nobody else has it yet.
#[inline(never)]
unsafe fn scrub(address: usize, requested: usize) {
    let Some(shape) = Cache::of_object(address).and_then(Cache::shape) else {
        return;
    };
    let size = shape.clearable(requested);
    let size = if memory::is_kfence(address) {
        size.min(requested)
    } else {
        size
    };
    // SAFETY: These bytes are the object's, and its cache promises nothing about them.
    unsafe { (address as *mut u8).write_bytes(0, size) };
}

/// # Safety
///
/// `array` has `count` addresses in it, as a bulk function's argument does.
pub(super) unsafe fn addresses<'a>(array: usize, count: usize) -> &'a [usize] {
    match count {
        0 => &[],
        // SAFETY: That is what the caller promises.
        _ => unsafe { core::slice::from_raw_parts(array as *const usize, count) },
    }
}

/// `bool kmem_cache_alloc_bulk(struct kmem_cache *, gfp_t, size_t count, void **)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn allocated_in_bulk(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [cache, gfp, count, array, ..] = call.arguments();
    if call.result() & BULK_RESULT_MASK == 0 {
        return;
    }
    let mode = Mode::current();
    let mut entry = recorder.entries(mode, Origin::returning(call));
    // SAFETY: The call succeeded, so the cache is in use, and the array is full of objects that
    // the caller has not got yet.
    unsafe {
        for &address in addresses(array, count) {
            let object = NewObject::from_cache(0, address, Cache(cache), Gfp(gfp as u32));
            recorder.record(
                hook,
                mode,
                address,
                object.requested,
                object.gfp,
                &mut entry,
            );
        }
    }
}

/// `void kmem_cache_free_bulk(struct kmem_cache *, size_t count, void **)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn freed_in_bulk(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [_, count, array, ..] = call.arguments();
    // SAFETY: The function has not begun, so the array is whole and its objects are allocated.
    unsafe {
        addresses(array, count)
            .iter()
            .for_each(|&address| recorder.object_freed(hook, address))
    };
}

/// `void kvfree_call_rcu(struct rcu_head *, void *)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn freed_by_rcu(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [_, address, ..] = call.arguments();
    if memory::is_vmalloc(address) {
        recorder.extent_freed(hook, address);
    } else {
        // SAFETY: The function has not begun, so the object is allocated.
        unsafe { recorder.object_freed(hook, address) };
    }
}
