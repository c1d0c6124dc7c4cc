// SPDX-License-Identifier: GPL-2.0

//! The kernel's mutex, and waiting under one.

use core::cell::UnsafeCell;
use core::marker::{PhantomData, PhantomPinned};
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};

use pin_init::{pin_init, pin_init_from_closure, PinInit};

use crate::bindings;

/// A structure that C makes and changes, and that must not move.
#[repr(transparent)]
struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    fn new(make: impl FnOnce(*mut T)) -> impl PinInit<Self> {
        let fill = |slot: *mut Self| {
            make(slot.cast());
            Ok(())
        };
        // SAFETY: Any contents are valid.
        unsafe { pin_init_from_closure(fill) }
    }

    fn get(&self) -> *mut T {
        self.0.get().cast()
    }
}

/// What lockdep knows the locks from one place in the code by.
#[doc(hidden)]
pub struct LockClass {
    name: &'static str,
    key: Opaque<bindings::lock_class_key>,
}

// SAFETY: Only lockdep touches the key.
unsafe impl Sync for LockClass {}

impl LockClass {
    pub const fn new(name: &'static str) -> Self {
        assert!(matches!(name.as_bytes(), [.., 0]));
        let key = Opaque(UnsafeCell::new(MaybeUninit::zeroed()), PhantomPinned);
        Self { name, key }
    }
}

#[doc(hidden)]
#[macro_export]
macro_rules! lock_class {
    () => {{
        static CLASS: $crate::sync::LockClass =
            $crate::sync::LockClass::new(concat!(file!(), ":", line!(), "\0"));
        &CLASS
    }};
}

/// An initialiser for a [`Mutex`](crate::sync::Mutex) with a lockdep class of its own.
#[macro_export]
macro_rules! new_mutex {
    ($value:expr) => {
        $crate::sync::Mutex::new($value, $crate::lock_class!())
    };
}

/// An initialiser for a [`CondVar`](crate::sync::CondVar) with a lockdep class of its own.
#[macro_export]
macro_rules! new_condvar {
    () => {
        $crate::sync::CondVar::new($crate::lock_class!())
    };
}

/// Guards a `T`. Locking may sleep.
pub struct Mutex<T> {
    raw: Opaque<bindings::mutex>,
    value: UnsafeCell<T>,
}

// SAFETY: A mutex that is not borrowed is not held, so only the `T` matters.
unsafe impl<T: Send> Send for Mutex<T> {}
// SAFETY: The value is reached only with the mutex held.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    #[doc(hidden)]
    pub fn new(value: T, class: &'static LockClass) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is valid for writing, and the class is static, with a C string.
            raw <- Opaque::new(|raw| unsafe {
                bindings::rust_helper_mutex_init(raw, class.name.as_ptr(), class.key.get())
            }),
            value: UnsafeCell::new(value),
        })
    }

    /// Waits for the mutex.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        // SAFETY: `new` made it.
        unsafe { bindings::rust_helper_mutex_lock(self.raw.get()) };
        MutexGuard(self, PhantomData)
    }
}

/// Holds a [`Mutex`] for this thread.
#[must_use]
pub struct MutexGuard<'a, T>(&'a Mutex<T>, PhantomData<*mut ()>);

// SAFETY: Sharing it shares only the `T`.
unsafe impl<T: Sync> Sync for MutexGuard<'_, T> {}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The mutex is held.
        unsafe { &*self.0.value.get() }
    }
}

impl<T: Unpin> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The mutex is held.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This thread holds it.
        unsafe { bindings::mutex_unlock(self.0.raw.get()) };
    }
}

/// A queue of threads that wait for what a [`Mutex`] guards to change.
pub struct CondVar {
    queue: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue has a lock of its own.
unsafe impl Send for CondVar {}
// SAFETY: As above.
unsafe impl Sync for CondVar {}

impl CondVar {
    #[doc(hidden)]
    pub fn new(class: &'static LockClass) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is valid for writing, and the class is static, with a C string.
            queue <- Opaque::new(|queue| unsafe {
                bindings::__init_waitqueue_head(queue, class.name.as_ptr(), class.key.get())
            }),
        })
    }

    fn sleep<T>(&self, guard: &mut MutexGuard<'_, T>, is_interruptible: bool) -> bool {
        // SAFETY: The mutex is held before and after, and nothing borrows its value meanwhile.
        unsafe { bindings::rust_helper_wait(self.queue.get(), guard.0.raw.get(), is_interruptible) }
    }

    /// Releases the mutex until this thread is woken, which may be for no reason.
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.sleep(guard, false);
    }

    /// Like [`Self::wait`], but a signal ends it too. Gives whether one is pending.
    #[must_use]
    pub fn wait_interruptible<T>(&self, guard: &mut MutexGuard<'_, T>) -> bool {
        self.sleep(guard, true)
    }

    /// Wakes the thread that has waited longest.
    pub fn notify_one(&self) {
        // SAFETY: `new` made the queue.
        unsafe { bindings::rust_helper_wake_up(self.queue.get(), 1) };
    }

    /// Wakes every thread.
    pub fn notify_all(&self) {
        // SAFETY: `new` made the queue. Zero is no limit.
        unsafe { bindings::rust_helper_wake_up(self.queue.get(), 0) };
    }
}
