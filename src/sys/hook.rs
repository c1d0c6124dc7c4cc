// SPDX-License-Identifier: GPL-2.0

//! Proof that code runs in a hook, and the wait for all such code to end.

use core::marker::PhantomData;

use super::glue;

/// Proof that the holder runs in a tracepoint's probe, an fprobe's handler or an annotation.
///
/// # Invariants
///
/// A [`wait_for_hooks`] that begins during `'a` does not return before `'a` ends.
#[derive(Clone, Copy)]
pub(crate) struct InHook<'a>(PhantomData<&'a *const ()>);

impl InHook<'_> {
    /// # Safety
    ///
    /// The caller is in a read-side critical section of RCU, or of the tracepoints' SRCU, that
    /// outlasts the result.
    #[inline(always)]
    pub(super) unsafe fn new() -> Self {
        // INVARIANT: The wait is for a grace period of both.
        Self(PhantomData)
    }
}

/// Waits until every hook that is running now has returned. May sleep.
pub(crate) fn wait_for_hooks() {
    // SAFETY: This has no requirement beyond a context that may sleep.
    unsafe { glue::kml_wait_for_hooks() };
}
