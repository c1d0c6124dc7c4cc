// SPDX-License-Identifier: GPL-2.0

//! Kernel threads.

use kernel::bindings;
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::task::Task;

use super::compat::char_ptr;

/// What a thread does.
pub(crate) trait Body: Send + Sync + 'static {
    fn run(&self);
}

/// A running thread. Dropping it interrupts the thread as a signal would, and waits for its end.
pub(crate) struct Thread<F> {
    task: ARef<Task>,
    _body: KBox<F>,
}

// It holds only pointers, but not every `kernel` crate says so of an `ARef`.
impl<F> Unpin for Thread<F> {}

impl<F: Body> Thread<F> {
    pub(crate) fn spawn(name: &str, nice: isize, body: F) -> Result<Self> {
        /// # Safety
        ///
        /// `data` is what is registered with it below.
        unsafe extern "C" fn run<F: Body>(data: *mut c_void) -> c_int {
            // SAFETY: `data` is the body, which the `Thread` keeps until the thread has ended.
            unsafe { &*data.cast::<F>() }.run();
            0
        }

        let body = KBox::new(body, GFP_KERNEL)?;
        // SAFETY: `run` expects this data, and the format takes a length and that many bytes.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(run::<F>),
                core::ptr::from_ref::<F>(&body).cast_mut().cast(),
                bindings::NUMA_NO_NODE,
                char_ptr(c"%.*s"),
                name.len() as c_int,
                name.as_ptr(),
            )
        })?;
        // SAFETY: The thread cannot end before it is woken, and `Task` wraps `task_struct`.
        let task = ARef::from(unsafe { &*task.cast::<Task>() });
        // SAFETY: `task` holds a reference.
        unsafe { bindings::set_user_nice(task.as_ptr(), nice) };
        task.wake_up();
        Ok(Self { task, _body: body })
    }
}

impl<F> Drop for Thread<F> {
    fn drop(&mut self) {
        // SAFETY: This is a kernel thread, and the reference lets it be stopped even if it has
        // ended already.
        unsafe { bindings::kthread_stop(self.task.as_ptr()) };
    }
}
