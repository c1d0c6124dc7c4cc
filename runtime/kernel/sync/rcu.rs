// SPDX-License-Identifier: GPL-2.0

//! RCU's readers.

use core::marker::PhantomData;

use crate::bindings;

/// A read-side critical section.
pub struct Guard(PhantomData<*mut ()>);

/// Begins one.
pub fn read_lock() -> Guard {
    // SAFETY: This has no requirement.
    unsafe { bindings::rust_helper_rcu_read_lock() };
    Guard(PhantomData)
}

impl Drop for Guard {
    fn drop(&mut self) {
        // SAFETY: This thread began the section.
        unsafe { bindings::rust_helper_rcu_read_unlock() };
    }
}
