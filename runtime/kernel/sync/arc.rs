// SPDX-License-Identifier: GPL-2.0

//! A value with several owners.

use core::cell::UnsafeCell;
use core::marker::{PhantomData, Unsize};
use core::mem::{offset_of, ManuallyDrop};
use core::ops::{CoerceUnsized, Deref};
use core::pin::Pin;
use core::ptr::NonNull;

use pin_init::{pin_init, PinInit};

use crate::alloc::{AllocError, Flags, KBox};
use crate::bindings;
use crate::error::{Error, Result};

#[repr(C)]
struct Shared<T: ?Sized> {
    count: UnsafeCell<bindings::refcount_t>,
    value: T,
}

fn one() -> UnsafeCell<bindings::refcount_t> {
    let refs = bindings::atomic_t { counter: 1 };
    UnsafeCell::new(bindings::refcount_t { refs })
}

/// Shares a `T`, which never moves.
///
/// # Invariants
///
/// The pointer is from [`KBox::into_raw`], and this value has one of its counts.
pub struct Arc<T: ?Sized>(NonNull<Shared<T>>, PhantomData<Shared<T>>);

// SAFETY: It shares the `T`, and may be the one to drop it.
unsafe impl<T: ?Sized + Send + Sync> Send for Arc<T> {}
// SAFETY: As above, through a clone.
unsafe impl<T: ?Sized + Send + Sync> Sync for Arc<T> {}
impl<T: ?Sized> Unpin for Arc<T> {}
impl<T: ?Sized + Unsize<U>, U: ?Sized> CoerceUnsized<Arc<U>> for Arc<T> {}

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        let count = one();
        Ok(Self::of(KBox::new(Shared { count, value }, flags)?))
    }

    /// Makes a `T` on the heap.
    #[inline]
    pub fn pin_init<E>(init: impl PinInit<T, E>, flags: Flags) -> Result<Self>
    where
        Error: From<E>,
    {
        let shared =
            KBox::pin_init::<E>(pin_init!(Shared { count: one(), value <- init }? E), flags)?;
        // SAFETY: An `Arc` never moves its value.
        Ok(Self::of(unsafe { Pin::into_inner_unchecked(shared) }))
    }

    fn of(shared: KBox<Shared<T>>) -> Self {
        // SAFETY: A box is not null.
        let shared = unsafe { NonNull::new_unchecked(KBox::into_raw(shared)) };
        Self(shared, PhantomData)
    }
}

impl<T: ?Sized> Arc<T> {
    /// Where the value is.
    pub fn as_ptr(this: &Self) -> *const T {
        // SAFETY: By the invariant, it is valid.
        unsafe { &raw const (*this.0.as_ptr()).value }
    }

    fn count(&self) -> *mut bindings::refcount_t {
        // SAFETY: By the invariant, it is valid.
        unsafe { self.0.as_ref() }.count.get()
    }
}

impl<T: ?Sized> Deref for Arc<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: By the invariant, it is valid.
        &unsafe { self.0.as_ref() }.value
    }
}

impl<T: ?Sized> Clone for Arc<T> {
    fn clone(&self) -> Self {
        // SAFETY: The count is valid, and not zero.
        unsafe { bindings::rust_helper_refcount_inc(self.count()) };
        Self(self.0, PhantomData)
    }
}

impl<T: ?Sized> Drop for Arc<T> {
    fn drop(&mut self) {
        // SAFETY: This gives up the count that `self` has. After the last, the box is nobody's.
        unsafe {
            if bindings::rust_helper_refcount_dec_and_test(self.count()) {
                drop(KBox::from_raw(self.0.as_ptr()));
            }
        }
    }
}

/// An [`Arc`] that someone else keeps for `'a`.
pub struct ArcBorrow<'a, T>(ManuallyDrop<Arc<T>>, PhantomData<&'a T>);

impl<T> ArcBorrow<'_, T> {
    /// # Safety
    ///
    /// `value` is from [`Arc::as_ptr`], and that `Arc` outlives the result.
    pub unsafe fn from_raw(value: *const T) -> Self {
        // SAFETY: The value is that field of a `Shared`.
        let shared = unsafe {
            NonNull::new_unchecked(value.cast_mut().byte_sub(offset_of!(Shared<T>, value)))
        };
        Self(
            ManuallyDrop::new(Arc(shared.cast(), PhantomData)),
            PhantomData,
        )
    }
}

impl<T> From<ArcBorrow<'_, T>> for Arc<T> {
    fn from(borrow: ArcBorrow<'_, T>) -> Self {
        Self::clone(&borrow.0)
    }
}
