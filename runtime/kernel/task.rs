// SPDX-License-Identifier: GPL-2.0

//! Threads and processes.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::bindings;
use crate::sync::aref::AlwaysRefCounted;

/// A `task_struct`.
#[repr(transparent)]
pub struct Task(UnsafeCell<MaybeUninit<bindings::task_struct>>);

// SAFETY: Only C touches it, under its own locks.
unsafe impl Send for Task {}
// SAFETY: As above.
unsafe impl Sync for Task {}

impl Task {
    /// Where it is.
    pub fn as_ptr(&self) -> *mut bindings::task_struct {
        self.0.get().cast()
    }

    /// Lets it run, if it sleeps.
    pub fn wake_up(&self) {
        // SAFETY: The task is valid.
        unsafe { bindings::wake_up_process(self.as_ptr()) };
    }
}

// SAFETY: These are the functions that count a task's references.
unsafe impl AlwaysRefCounted for Task {
    fn inc_ref(&self) {
        // SAFETY: The task is valid.
        unsafe { bindings::rust_helper_get_task_struct(self.as_ptr()) };
    }

    unsafe fn dec_ref(this: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { bindings::rust_helper_put_task_struct(this.as_ptr().cast()) };
    }
}
