// SPDX-License-Identifier: GPL-2.0

//! Hooks on functions that have no tracepoint.

use core::ffi::CStr;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};

use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::Arc;

use super::compat::char_ptr;
use super::hook::InHook;
use super::task::{self, Task};
use super::{glue, log};
use crate::engine::unwind::Frame;
use crate::engine::PAGE_SIZE;

/// A call of a hooked function.
#[repr(transparent)]
pub(crate) struct Call(glue::kml_call);

impl Call {
    pub(crate) fn function(&self) -> usize {
        self.0.function
    }

    /// The first six arguments, as they were on entry. Bits beyond one's type are undefined.
    pub(crate) fn arguments(&self) -> [usize; 6] {
        self.0.arguments
    }

    /// For a hook on return.
    pub(crate) fn result(&self) -> usize {
        self.0.result
    }

    /// The caller's frame.
    pub(crate) fn caller(&self) -> Frame {
        let glue::kml_call { ip, sp, bp, .. } = self.0;
        Frame { ip, sp, bp }
    }
}

/// When a hook runs.
///
/// While a return is awaited, backtraces through the function take the slow way.
#[derive(Clone, Copy)]
pub(crate) enum When {
    Entry,
    Return,
    /// If this says so on entry. It is `unsafe` to call for the same reason as a [`Handler`].
    #[cfg_attr(not(CONFIG_MIGRATION), expect(dead_code))]
    ReturnIf(unsafe fn(&Call) -> bool),
}

static SHUNS_SHADOW_STACKS: AtomicBool = AtomicBool::new(false);

/// Has the hooks on returns that are made from now on keep their calls in a pool, if they can.
///
/// Otherwise the kernel gives every task a shadow stack for good, in quadratic time. But a pool's
/// hooks miss the calls of an interrupt that comes while one of them runs.
pub(crate) fn shun_shadow_stacks(shun: bool) {
    SHUNS_SHADOW_STACKS.store(shun, Ordering::Relaxed);
}

/// What the tasks' shadow stacks take, whoever asked for them. May sleep.
pub(crate) fn shadow_stack_bytes() -> Result<usize> {
    Task::all().try_fold(0, |bytes, task| {
        task::pause().map(|()| bytes + usize::from(task.has_shadow_stack) * PAGE_SIZE)
    })
}

/// A hook. It runs in whatever context the function is called in, with preemption off.
///
/// It is `unsafe` to call because it trusts that the call is one of its function.
pub(crate) type Handler<T> = unsafe fn(&T, InHook<'_>, &Call);

type Target<T> = (Arc<T>, When, Handler<T>);

/// The registration of a [`Handler`].
pub(crate) struct Probe<T> {
    raw: NonNull<glue::kml_probe>,
    _target: KBox<Target<T>>,
    missed: usize,
}

// SAFETY: A probe may be read and unregistered from any thread.
unsafe impl<T: Send + Sync> Send for Probe<T> {}

impl<T: Send + Sync> Probe<T> {
    /// # Safety
    ///
    /// `when` and `handler` are written for this function, and for this moment in its calls.
    pub(crate) unsafe fn new(
        function: &'static CStr,
        when: When,
        owner: Arc<T>,
        handler: Handler<T>,
    ) -> Result<Self> {
        /// # Safety
        ///
        /// `data` is what is registered with it below.
        unsafe extern "C" fn handle<T>(data: *mut c_void, call: *const glue::kml_call) {
            // SAFETY: `data` is the target, which the `Probe` keeps until it has unregistered.
            // `Call` wraps `kml_call`, and the call is of the function that the handler is for.
            // The kernel runs its handlers with preemption off, which RCU waits for.
            unsafe {
                let (owner, _, handler) = &*data.cast::<Target<T>>();
                handler(owner, InHook::new(), &*call.cast());
            }
        }

        /// # Safety
        ///
        /// As for `handle`.
        unsafe extern "C" fn admit<T>(data: *mut c_void, call: *const glue::kml_call) -> bool {
            // SAFETY: As in `handle`.
            unsafe {
                match (*data.cast::<Target<T>>()).1 {
                    When::ReturnIf(is_wanted) => is_wanted(&*call.cast()),
                    _ => true,
                }
            }
        }

        let target = KBox::new((owner, when, handler), GFP_KERNEL)?;
        let data = core::ptr::from_ref(&*target).cast_mut().cast();
        let kind = match when {
            When::Entry => glue::KML_PROBE_ENTRY,
            _ if SHUNS_SHADOW_STACKS.load(Ordering::Relaxed) => glue::KML_PROBE_RETURN_POOLED,
            _ => glue::KML_PROBE_RETURN,
        };
        // SAFETY: The name is a C string, and both functions expect this data.
        let raw = unsafe {
            glue::kml_probe(
                char_ptr(function),
                kind,
                Some(admit::<T>),
                Some(handle::<T>),
                data,
            )
        };
        let raw = from_err_ptr(raw)
            .inspect_err(|error| log!(pr_err, "cannot hook {function:?}: {error:?}"))?;
        Ok(Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            _target: target,
            missed: 0,
        })
    }

    /// Calls that the tracer knows it did not pass on, since this was last asked.
    pub(crate) fn take_missed(&mut self) -> u64 {
        // SAFETY: The probe is registered.
        let total = unsafe { glue::kml_probe_missed(self.raw.as_ptr()) };
        // The tracer's count is not atomic, so it can step back.
        let new = total.saturating_sub(self.missed);
        self.missed += new;
        new as u64
    }
}

impl<T> Drop for Probe<T> {
    fn drop(&mut self) {
        // SAFETY: The probe is registered. This waits for the handlers that are running.
        unsafe { glue::kml_unprobe(self.raw.as_ptr()) };
    }
}
