// SPDX-License-Identifier: GPL-2.0

//! References to what C counts.

use core::ops::Deref;
use core::ptr::NonNull;

/// An object with a count of its own.
///
/// # Safety
///
/// It stays valid from each `inc_ref` until the `dec_ref` that matches it.
pub unsafe trait AlwaysRefCounted {
    /// Takes a reference.
    fn inc_ref(&self);

    /// # Safety
    ///
    /// The caller gives up a reference that it holds.
    unsafe fn dec_ref(this: NonNull<Self>);
}

/// Holds one reference to a `T`.
pub struct ARef<T: AlwaysRefCounted>(NonNull<T>);

// SAFETY: It shares the `T`, and may be the one to drop it.
unsafe impl<T: AlwaysRefCounted + Send + Sync> Send for ARef<T> {}
// SAFETY: As above.
unsafe impl<T: AlwaysRefCounted + Send + Sync> Sync for ARef<T> {}

impl<T: AlwaysRefCounted> From<&T> for ARef<T> {
    fn from(object: &T) -> Self {
        object.inc_ref();
        Self(NonNull::from(object))
    }
}

impl<T: AlwaysRefCounted> Deref for ARef<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The reference keeps it valid.
        unsafe { self.0.as_ref() }
    }
}

impl<T: AlwaysRefCounted> Drop for ARef<T> {
    fn drop(&mut self) {
        // SAFETY: `from` took this reference.
        unsafe { T::dec_ref(self.0) };
    }
}
