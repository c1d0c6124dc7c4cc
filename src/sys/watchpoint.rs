// SPDX-License-Identifier: GPL-2.0

//! The debug registers of all CPUs, as watchpoints on four bytes.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::Arc;

use super::{arch, glue, symbols};
use crate::engine::backtrace::{Backtrace, MAX_DEPTH};
use crate::engine::WORD;

/// How many a CPU has.
pub(crate) const MOST: usize = glue::KML_WATCHPOINTS as usize;

/// An access that has just been made.
#[repr(transparent)]
pub(crate) struct Hit(glue::kml_hit);

impl Hit {
    pub(crate) fn watchpoint(&self) -> usize {
        self.0.watchpoint as usize
    }

    pub(crate) fn cpu(&self) -> u32 {
        self.0.cpu
    }

    /// The watchpoint's target on this CPU, which may not yet have heard of a later one.
    pub(crate) fn address(&self) -> usize {
        self.0.address
    }

    /// Its first frame is the address after the instruction that wrote.
    pub(crate) fn backtrace(&self) -> Backtrace {
        let mut backtrace = Backtrace::default();
        let frames = backtrace.frames.as_mut_ptr().cast();
        // SAFETY: A `Hit` exists only during its exception, whose registers these are. There is
        // room for that many frames, and an `Ip` is a `u32`.
        unsafe { glue::kml_unwind_stopped(self.0.registers, frames, MAX_DEPTH as u32) };
        backtrace
    }
}

/// What the watchpoints are for.
pub(crate) trait User: Send + Sync {
    /// Always the same ones.
    fn watchpoints(&self) -> &Watchpoints;
    /// Whether reads are hits too.
    fn wants_reads(&self) -> bool;
    /// The aligned address in the heap that a watchpoint is to have on this CPU. Interrupts are off.
    fn target(&self, watchpoint: usize) -> Option<usize>;
    /// This is like an NMI: it may have stopped any code, so it must take no lock and allocate
    /// nothing. The CPU's watchpoints are off meanwhile.
    fn hit(&self, hit: &Hit);
}

/// Watchpoints, which have registers only while they are [`Armed`].
///
/// # Invariants
///
/// `raw` is a set of the glue that this value owns. It is started at most once, by whoever sets `is_used`.
pub(crate) struct Watchpoints {
    raw: NonNull<glue::kml_watchpoints>,
    is_used: AtomicBool,
}

// SAFETY: The glue's set may be freed by any thread.
unsafe impl Send for Watchpoints {}
// SAFETY: It may be aimed and read by many at once.
unsafe impl Sync for Watchpoints {}

impl Watchpoints {
    /// Fails with `EOPNOTSUPP` if the kernel has none.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: This only allocates.
        let raw = from_err_ptr(unsafe { glue::kml_watchpoints_new() })?;
        Ok(Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            is_used: AtomicBool::new(false),
        })
    }

    /// Has each CPU ask for its targets again: this one now, and the others at their next
    /// interrupt. Any context, but in an NMI it does nothing.
    pub(crate) fn aim(&self) {
        // SAFETY: By the invariant, the set is valid.
        unsafe { glue::kml_watchpoints_aim(self.raw.as_ptr()) };
    }

    /// How many CPUs are isolated, or have come online and found too few registers free.
    pub(crate) fn blind_cpus(&self) -> u32 {
        // SAFETY: By the invariant, the set is valid.
        unsafe { glue::kml_watchpoints_blind(self.raw.as_ptr()) }
    }
}

impl Drop for Watchpoints {
    fn drop(&mut self) {
        // SAFETY: `self` owns the set, which is stopped: `Armed` keeps its watchpoints alive.
        unsafe { glue::kml_watchpoints_free(self.raw.as_ptr()) };
    }
}

/// Holds all the debug registers that are free, on the CPUs that are online or come online, and
/// are not isolated.
pub(crate) struct Armed<T: User> {
    user: Arc<T>,
    count: usize,
}

impl<T: User> Armed<T> {
    /// Fails with `ENOSPC` if some CPU has none free, and with `ENODEV` if the kernel does not
    /// keep them as expected.
    pub(crate) fn new(user: Arc<T>) -> Result<Self> {
        /// # Safety
        ///
        /// `data` is what is registered with it below.
        unsafe extern "C" fn target<T: User>(data: *mut c_void, watchpoint: c_uint) -> usize {
            // SAFETY: `data` is the user, which `Armed` keeps until the set has stopped.
            let user = unsafe { &*data.cast::<T>() };
            user.target(watchpoint as usize).unwrap_or(0)
        }

        /// # Safety
        ///
        /// As for `target`, and `hit` describes the exception that is being handled.
        unsafe extern "C" fn hit<T: User>(data: *mut c_void, hit: *const glue::kml_hit) {
            // SAFETY: As in `target`, and `Hit` wraps `kml_hit`.
            unsafe { (*data.cast::<T>()).hit(&*hit.cast()) };
        }

        let found = symbols::find_percpu(arch::DEBUG_REGISTERS)?;
        let [owners, addresses] = found.map(|span| span.filter(|span| span.size() >= MOST * WORD));
        let description = glue::kml_watchpoint_user {
            owners: owners.ok_or(ENODEV)?.start,
            addresses: addresses.ok_or(ENODEV)?.start,
            wants_reads: user.wants_reads(),
            target: Some(target::<T>),
            hit: Some(hit::<T>),
            data: Arc::as_ptr(&user).cast_mut().cast(),
        };
        let watchpoints = user.watchpoints();
        if watchpoints.is_used.swap(true, Ordering::Relaxed) {
            return Err(EBUSY);
        }
        // SAFETY: The set has never been started, and both functions expect this data. The
        // variables are per-CPU, with a word for each register, and the glue checks what is in
        // them before it writes there.
        let count = unsafe { glue::kml_watchpoints_start(watchpoints.raw.as_ptr(), &description) };
        to_result(count)?;
        let count = count as usize;
        Ok(Self { user, count })
    }

    /// How many there are, which is at least one.
    pub(crate) fn count(&self) -> usize {
        self.count
    }
}

impl<T: User> Drop for Armed<T> {
    fn drop(&mut self) {
        // SAFETY: `new` started this set. Each CPU gives up its own events, so afterwards none is
        // in a call to the user.
        unsafe { glue::kml_watchpoints_stop(self.user.watchpoints().raw.as_ptr()) };
    }
}
