// SPDX-License-Identifier: GPL-2.0

//! A value on the heap.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::ptr::NonNull;

use pin_init::PinInit;

use super::allocator::Kmalloc;
use super::{free, resize, AllocError, Allocator, Flags};
use crate::error::{Error, Result};

/// Owns a `T` in memory from `A`.
///
/// # Invariants
///
/// The pointer is to a valid `T` that this value owns, allocated with that value's layout.
#[repr(transparent)]
pub struct Box<T: ?Sized, A: Allocator>(NonNull<T>, PhantomData<A>);

/// A box from `kmalloc`.
pub type KBox<T> = Box<T, Kmalloc>;

// SAFETY: It owns its `T`, and any thread may free memory.
unsafe impl<T: Send + ?Sized, A: Allocator> Send for Box<T, A> {}
// SAFETY: Sharing it shares only the `T`.
unsafe impl<T: Sync + ?Sized, A: Allocator> Sync for Box<T, A> {}
impl<T: ?Sized, A: Allocator> Unpin for Box<T, A> {}

impl<T, A: Allocator> Box<T, A> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self::new_uninit(flags)?.write(value))
    }

    /// Room for a `T`.
    #[inline]
    pub fn new_uninit(flags: Flags) -> Result<Box<MaybeUninit<T>, A>, AllocError> {
        // SAFETY: The old layout's size is zero.
        let memory = unsafe {
            resize::<A>(
                NonNull::dangling(),
                Layout::new::<()>(),
                Layout::new::<T>(),
                flags,
            )
        }?;
        // INVARIANT: The memory is new, and any contents are a valid `MaybeUninit`.
        Ok(Box(memory.cast(), PhantomData))
    }

    /// Makes a `T` on the heap.
    #[inline]
    pub fn pin_init<E>(init: impl PinInit<T, E>, flags: Flags) -> Result<Pin<Self>>
    where
        Error: From<E>,
    {
        let mut room = Self::new_uninit(flags)?;
        // SAFETY: The room is valid for writing, and a pinned box drops its value in place.
        unsafe {
            init.__pinned_init(room.as_mut_ptr())?;
            Ok(Pin::new_unchecked(room.assume_init()))
        }
    }
}

impl<T, A: Allocator> Box<MaybeUninit<T>, A> {
    /// # Safety
    ///
    /// The contents are a valid `T`.
    pub unsafe fn assume_init(self) -> Box<T, A> {
        // INVARIANT: That is what the caller promises, and the layout is the same.
        Box(ManuallyDrop::new(self).0.cast(), PhantomData)
    }

    /// Fills the room.
    #[inline]
    pub fn write(mut self, value: T) -> Box<T, A> {
        (*self).write(value);
        // SAFETY: It has just been written.
        unsafe { self.assume_init() }
    }
}

impl<T: ?Sized, A: Allocator> Box<T, A> {
    /// Gives up ownership.
    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// # Safety
    ///
    /// `raw` is from [`Self::into_raw`], and is taken back only once.
    pub unsafe fn from_raw(raw: *mut T) -> Self {
        // SAFETY: It was a box's, so it is not null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }
}

impl<T: ?Sized, A: Allocator> Deref for Box<T, A> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: By the invariant, it is valid.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized, A: Allocator> DerefMut for Box<T, A> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant, it is valid and `self` owns it.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized, A: Allocator> Drop for Box<T, A> {
    fn drop(&mut self) {
        let layout = Layout::for_value::<T>(self);
        // SAFETY: By the invariant, `self` owns the value and its memory, which has that layout.
        unsafe {
            self.0.drop_in_place();
            free::<A>(self.0.cast(), layout);
        }
    }
}
