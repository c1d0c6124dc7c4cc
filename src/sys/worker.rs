// SPDX-License-Identifier: GPL-2.0

//! Work in process context that can be asked for from any context.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::glue;

/// Summons a [`Worker`]. Ringing does nothing while there is none.
///
/// # Invariants
///
/// `raw` is a worker of the glue that this value owns. It is started only while `answered` is set.
pub(crate) struct Bell {
    raw: NonNull<glue::kml_worker>,
    answered: AtomicBool,
}

// SAFETY: The glue's worker is made of work items, which may be used from any thread.
unsafe impl Send for Bell {}
// SAFETY: As above.
unsafe impl Sync for Bell {}

impl Bell {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            // SAFETY: This only allocates.
            raw: NonNull::new(unsafe { glue::kml_worker_new() }).ok_or(ENOMEM)?,
            answered: AtomicBool::new(false),
        })
    }

    /// Any context.
    pub(crate) fn ring(&self) {
        // SAFETY: By the invariant, the worker is valid.
        unsafe { glue::kml_worker_wake(self.raw.as_ptr()) };
    }

    /// Has the work run in `ms` at the latest. Not for hooks.
    pub(crate) fn ring_within(&self, ms: u32) {
        // SAFETY: By the invariant, the worker is valid.
        unsafe { glue::kml_worker_wake_after(self.raw.as_ptr(), ms) };
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        // SAFETY: `self` owns the worker, which is stopped: a `Worker` keeps its bell alive.
        unsafe { glue::kml_worker_free(self.raw.as_ptr()) };
    }
}

/// Something to do when a bell rings.
pub(crate) trait Job: 'static {
    type Owner: Send + Sync;

    /// Always the same bell for one owner.
    fn bell(owner: &Self::Owner) -> &Bell;
    /// May sleep. Never runs twice at once.
    fn run(owner: &Self::Owner);
}

/// Runs a [`Job`] on a workqueue whenever its bell rings, until it is dropped.
pub(crate) struct Worker<J: Job>(Arc<J::Owner>);

impl<J: Job> Worker<J> {
    pub(crate) fn new(owner: Arc<J::Owner>) -> Result<Self> {
        /// # Safety
        ///
        /// `data` is what is registered with it below.
        unsafe extern "C" fn run<J: Job>(data: *mut c_void) {
            // SAFETY: `data` is the owner, which the `Worker` keeps until the work has stopped.
            J::run(unsafe { &*data.cast::<J::Owner>() });
        }

        let bell = J::bell(&owner);
        if bell.answered.swap(true, Ordering::Acquire) {
            return Err(EBUSY);
        }
        let data = Arc::as_ptr(&owner).cast_mut().cast();
        // SAFETY: The bell's worker was stopped, and `run` expects this data.
        unsafe { glue::kml_worker_start(bell.raw.as_ptr(), Some(run::<J>), data) };
        Ok(Self(owner))
    }
}

impl<J: Job> Drop for Worker<J> {
    fn drop(&mut self) {
        let bell = J::bell(&self.0);
        // SAFETY: `new` started this worker. This waits for the job if it is running.
        unsafe { glue::kml_worker_stop(bell.raw.as_ptr()) };
        bell.answered.store(false, Ordering::Release);
    }
}
