// SPDX-License-Identifier: GPL-2.0

//! Two kinds of lock that the `kernel` crate lacks.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};

use kernel::prelude::*;
use kernel::sync::{new_condvar, new_mutex, CondVar, Mutex, MutexGuard};

use super::glue;

/// A mutex that a signal can stop waiting for, as it may be held for as long as a scan takes.
#[pin_data]
pub(crate) struct Interruptible<T> {
    #[pin]
    taken: Mutex<bool>,
    #[pin]
    released: CondVar,
    /// Locked only by whoever set `taken`, so it is never waited for.
    #[pin]
    value: Mutex<T>,
}

/// Access to the value of an [`Interruptible`].
pub(crate) struct Guard<'a, T> {
    // Fields drop in order: the value is unlocked before the next in line is let in.
    value: MutexGuard<'a, T>,
    _turn: Turn<'a, T>,
}

struct Turn<'a, T>(&'a Interruptible<T>);

impl<T> Interruptible<T> {
    /// `value` is from `new_mutex!`, so that each such lock has a lockdep class of its own.
    pub(crate) fn new(value: impl PinInit<Mutex<T>>) -> impl PinInit<Self> {
        pin_init!(Self {
            taken <- new_mutex!(false),
            released <- new_condvar!(),
            value <- value,
        })
    }

    /// Fails with `EINTR` if a signal comes first, or the thread is asked to stop.
    pub(crate) fn lock(&self) -> Result<Guard<'_, T>> {
        let mut taken = self.taken.lock();
        while *taken {
            if self.released.wait_interruptible(&mut taken) {
                return Err(EINTR);
            }
        }
        Ok(self.enter(taken))
    }

    /// `None` if it is held.
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        let taken = self.taken.lock();
        (!*taken).then(|| self.enter(taken))
    }

    pub(crate) fn lock_uninterruptibly(&self) -> Guard<'_, T> {
        let mut taken = self.taken.lock();
        while *taken {
            self.released.wait(&mut taken);
        }
        self.enter(taken)
    }

    fn enter(&self, mut taken: MutexGuard<'_, bool>) -> Guard<'_, T> {
        *taken = true;
        drop(taken);
        Guard {
            value: self.value.lock(),
            _turn: Turn(self),
        }
    }
}

impl<T> Drop for Turn<'_, T> {
    fn drop(&mut self) {
        *self.0.taken.lock() = false;
        // All of them, since the first may be leaving on a signal.
        self.0.released.notify_all();
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Unpin> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

/// Guards a `T` in any context but an NMI, even under the scheduler's locks.
///
/// All of these share one raw spinlock, so they do not nest.
#[derive(Default)]
pub(crate) struct RawSpinLock<T>(UnsafeCell<T>);

// SAFETY: The value is reached only with the lock held.
unsafe impl<T: Send> Sync for RawSpinLock<T> {}

impl<T> RawSpinLock<T> {
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: The lock makes the reference exclusive, and is released with the flags it gave.
        unsafe {
            let flags = glue::kml_lock();
            let result = work(&mut *self.0.get());
            glue::kml_unlock(flags);
            result
        }
    }
}
