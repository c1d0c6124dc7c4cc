// SPDX-License-Identifier: GPL-2.0

//! Stands in for the `pin-init` crate: values that are made where they are to stay.

#![no_std]

use core::convert::Infallible;
use core::mem::MaybeUninit;
use core::pin::Pin;

pub use macros::{pin_data, pinned_drop};

/// Makes a `T` in place.
///
/// # Safety
///
/// On success the slot holds a valid `T`. On failure it holds nothing that needs dropping.
#[must_use]
pub unsafe trait PinInit<T, E = Infallible>: Sized {
    /// # Safety
    ///
    /// `slot` is valid for writing. After a success, the `T` is dropped there before it is reused.
    unsafe fn __pinned_init(self, slot: *mut T) -> Result<(), E>;
}

/// An initialiser that runs `fill`.
///
/// # Safety
///
/// `fill` does as [`PinInit`] promises.
#[inline(always)]
pub unsafe fn pin_init_from_closure<T, E>(
    fill: impl FnOnce(*mut T) -> Result<(), E>,
) -> impl PinInit<T, E> {
    struct Closure<F>(F);

    // SAFETY: That is what the caller promises.
    unsafe impl<T, E, F: FnOnce(*mut T) -> Result<(), E>> PinInit<T, E> for Closure<F> {
        #[inline(always)]
        unsafe fn __pinned_init(self, slot: *mut T) -> Result<(), E> {
            self.0(slot)
        }
    }

    Closure(fill)
}

/// What [`pinned_drop`] implements.
#[doc(hidden)]
pub trait PinnedDrop {
    fn drop(self: Pin<&mut Self>);
}

/// A type for which all zeros is a value.
///
/// # Safety
///
/// That is so.
pub unsafe trait Zeroable {}

macro_rules! zeroable {
    ($($type:ty)*) => {$(
        // SAFETY: It is zero, false, or nothing.
        unsafe impl Zeroable for $type {}
    )*};
}
zeroable!(() bool u8 u16 u32 u64 usize i8 i16 i32 i64 isize);

// SAFETY: Its elements are valid, and it has nothing else.
unsafe impl<T: Zeroable, const N: usize> Zeroable for [T; N] {}

/// The value of all zeros.
pub const fn zeroed<T: Zeroable>() -> T {
    // SAFETY: That is what the trait promises.
    unsafe { core::mem::zeroed() }
}

/// Drops a field that has been made, if a later one fails.
#[doc(hidden)]
pub struct Undo<T>(*mut T);

impl<T> Undo<T> {
    /// # Safety
    ///
    /// `field` is valid for writing, and nothing else drops it unless the result is forgotten.
    #[inline(always)]
    pub unsafe fn write(field: *mut T, value: T) -> Self {
        // SAFETY: That is what the caller promises.
        unsafe { field.write(value) };
        Self(field)
    }

    /// # Safety
    ///
    /// As for [`Self::write`], and the field will not move.
    #[inline(always)]
    pub unsafe fn init<E>(field: *mut T, init: impl PinInit<T, E>) -> Result<Self, E> {
        // SAFETY: That is what the caller promises.
        unsafe { init.__pinned_init(field) }.map(|()| Self(field))
    }
}

impl<T> Drop for Undo<T> {
    fn drop(&mut self) {
        // SAFETY: The field was made, and is this value's to drop.
        unsafe { self.0.drop_in_place() };
    }
}

/// An initialiser for a structure. Its fields are `name`, `name: value` or `name <- initialiser`.
#[macro_export]
macro_rules! pin_init {
    ($type:ident { $($fields:tt)* }) => {
        $crate::pin_init!($type { $($fields)* }? ::core::convert::Infallible)
    };
    ($type:ident { $($fields:tt)* }? $error:ty) => {
        $crate::pin_init!(@parse $type, $error, [] $($fields)*,)
    };
    (@parse $type:ident, $error:ty, [$($done:tt)*] $field:ident, $($rest:tt)*) => {
        $crate::pin_init!(@parse $type, $error, [$($done)* ($field write $field)] $($rest)*)
    };
    (@parse $type:ident, $error:ty, [$($done:tt)*] $field:ident: $value:expr, $($rest:tt)*) => {
        $crate::pin_init!(@parse $type, $error, [$($done)* ($field write $value)] $($rest)*)
    };
    (@parse $type:ident, $error:ty, [$($done:tt)*] $field:ident <- $init:expr, $($rest:tt)*) => {
        $crate::pin_init!(@parse $type, $error, [$($done)* ($field init $init)] $($rest)*)
    };
    (@parse $type:ident, $error:ty, [$(($field:ident $how:ident $from:expr))*] $(,)?) => {{
        let fill = move |slot: *mut _| -> ::core::result::Result<(), $error> {
            // This gives the slot its type, and proves that each field is named once.
            #[allow(unreachable_code, clippy::diverging_sub_expression)]
            let _ = || $crate::expect_type(slot, $type { $($field: ::core::unreachable!()),* });
            let made = ($({
                let from = $from;
                // SAFETY: The field is part of the slot, which is pinned, and is dropped only
                // after a success.
                $crate::pin_init!(@$how unsafe { $crate::Undo::$how(&raw mut (*slot).$field, from) })
            },)*);
            ::core::mem::forget(made);
            Ok(())
        };
        // SAFETY: `fill` makes every field, or drops those that it has made.
        unsafe { $crate::pin_init_from_closure(fill) }
    }};
    (@write $made:expr) => { $made };
    (@init $made:expr) => { $made? };
}

#[doc(hidden)]
pub fn expect_type<T>(_slot: *mut T, _value: T) {}

/// Room on the stack for a pinned `T`.
#[doc(hidden)]
pub struct StackSlot<T> {
    value: MaybeUninit<T>,
    is_made: bool,
    _pin: core::marker::PhantomPinned,
}

impl<T> StackSlot<T> {
    pub const EMPTY: Self = Self {
        value: MaybeUninit::uninit(),
        is_made: false,
        _pin: core::marker::PhantomPinned,
    };

    /// # Safety
    ///
    /// This is called once for a slot.
    pub unsafe fn fill(self: Pin<&mut Self>, init: impl PinInit<T>) -> Pin<&mut T> {
        // SAFETY: The slot is pinned and empty, and its destructor drops the value in place.
        unsafe {
            let this = self.get_unchecked_mut();
            let Ok(()) = init.__pinned_init(this.value.as_mut_ptr());
            this.is_made = true;
            Pin::new_unchecked(this.value.assume_init_mut())
        }
    }
}

impl<T> Drop for StackSlot<T> {
    fn drop(&mut self) {
        if self.is_made {
            // SAFETY: `fill` made it.
            unsafe { self.value.assume_init_drop() };
        }
    }
}

/// `let name = initialiser`, which gives a `Pin<&mut T>` to a value on the stack.
#[macro_export]
macro_rules! stack_pin_init {
    (let $name:ident = $init:expr) => {
        let init = $init;
        let slot = ::core::pin::pin!($crate::StackSlot::EMPTY);
        // SAFETY: The slot is new.
        let $name = unsafe { slot.fill(init) };
    };
}
