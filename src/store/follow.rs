// SPDX-License-Identifier: GPL-2.0

//! Tells one follower of objects as they are allocated and freed, from within the hooks.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::*;
use kernel::sync::{rcu, Arc};

use super::{Object, Records, Space, Store};
use crate::engine::report::Kind;
use crate::settings::Mode;
use crate::sys::hook;

/// Its methods run in any context. It hears only of tracked objects from `kmalloc` and slab caches.
pub(crate) trait Follower: Send + Sync {
    /// The caller has not got the object yet.
    fn allocated(&self, store: &Store, object: &Object<'_>);
    /// The object has not been freed yet.
    fn freed(&self, address: usize);
    /// The hooks are gone, so no more frees will be heard of.
    fn abandoned(&self);
}

/// # Invariants
///
/// The pointer is null, or to the follower in a [`Following`], which is freed only after the
/// pointer has been cleared and an RCU grace period has passed.
#[derive(Default)]
pub(super) struct Tap(AtomicPtr<Arc<dyn Follower>>);

impl Tap {
    fn with(&self, tell: impl FnOnce(&dyn Follower)) {
        let _rcu = rcu::read_lock();
        // SAFETY: By the invariant it is null, or lasts until the read lock is dropped.
        if let Some(follower) = unsafe { self.0.load(Ordering::Acquire).as_ref() } {
            tell(&**follower);
        }
    }
}

impl Store {
    /// Any context.
    pub(super) fn tell_follower(&self, is_free: bool, kind: Kind, address: usize) {
        if !matches!(kind, Kind::Slab | Kind::Large) {
            return;
        }
        self.tap.with(|follower| {
            // SAFETY: This is under RCU, which the pool waits for before it frees a block.
            let records = unsafe { Records::of(self) };
            if is_free {
                follower.freed(address);
            } else if let Some(object) = records.find_allocated(Space::Virtual, address) {
                follower.allocated(self, &object);
            }
        });
    }

    /// For when the hooks have been removed.
    pub(crate) fn abandon_follower(&self) {
        self.tap.with(|follower| follower.abandoned());
    }
}

/// The registration of the [`Follower`].
pub(crate) struct Following {
    store: Arc<Store>,
    _follower: KBox<Arc<dyn Follower>>,
}

impl Following {
    /// Fails with `EBUSY` if there is another.
    pub(crate) fn new(store: Arc<Store>, follower: Arc<dyn Follower>) -> Result<Self> {
        let follower = KBox::new(follower, GFP_KERNEL)?;
        let (none, new) = (ptr::null_mut(), ptr::from_ref(&*follower).cast_mut());
        // INVARIANT: `drop` clears the pointer, and waits.
        (store.tap.0)
            .compare_exchange(none, new, Ordering::AcqRel, Ordering::Relaxed)
            .map_err(|_| EBUSY)?;
        Ok(Self {
            store,
            _follower: follower,
        })
    }

    /// Until this is called, the hooks keep to their fast paths, and tell of nothing.
    pub(crate) fn begin(&self) {
        Mode::FOLLOWED.set(true);
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        Mode::FOLLOWED.set(false);
        self.store.tap.0.store(ptr::null_mut(), Ordering::Release);
        hook::wait_for_hooks();
    }
}
