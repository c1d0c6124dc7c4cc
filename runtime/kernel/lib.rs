// SPDX-License-Identifier: GPL-2.0

//! Stands in for the `kernel` crate, where a kernel's own is absent or cannot be used.
//!
//! It has only what the detector and the sample call, under the same paths and signatures. The
//! kernel's documentation of each item applies.

#![no_std]
#![allow(internal_features)]
#![feature(coerce_unsized, core_intrinsics, unsize)]

pub mod alloc;
pub mod cpu;
pub mod error;
pub mod ioctl;
mod module;
pub mod print;
pub mod rbtree;
pub mod sync;
pub mod task;
pub mod transmute;
pub mod uaccess;

pub use self::module::{Module, ThisModule};
#[doc(hidden)]
pub use pin_init;

/// The kernel's C declarations.
#[allow(warnings, unsafe_op_in_unsafe_fn, clippy::all, clippy::restriction)]
pub mod bindings {
    include!(concat!(env!("KMEMLEAK_OUTPUT"), "/runtime/bindings.rs"));

    // SAFETY: It holds only pointers that may be null, and integers.
    unsafe impl pin_init::Zeroable for file_operations {}
}

/// C's types. The kernel's `char` is unsigned, and its `long` is a word.
#[allow(non_camel_case_types, missing_docs)]
pub mod ffi {
    pub use core::ffi::{
        c_int, c_longlong, c_schar, c_short, c_uchar, c_uint, c_ulonglong, c_ushort, c_void,
    };

    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// Sets of processors.
pub mod cpumask {
    pub use crate::cpu::Cpumask;
}

/// What most files need.
pub mod prelude {
    pub use core::pin::Pin;

    pub use pin_init::{pin_data, pin_init, pinned_drop, PinInit, Zeroable};

    pub use crate::alloc::{flags::*, Box, KBox, KVec, Vec};
    pub use crate::error::{code::*, Error, Result};
    pub use crate::ffi::*;
    pub use crate::{module, pr_err, pr_info, pr_notice, pr_warn, try_pin_init, ThisModule};
}

/// Like `pin_init!`, where a field may fail with an [`error::Error`].
#[macro_export]
macro_rules! try_pin_init {
    ($type:ident { $($fields:tt)* }) => {
        $crate::pin_init::pin_init!($type { $($fields)* }? $crate::error::Error)
    };
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    print::log(b'0', c"rust", format_args!("{info}\n"));
    // An invalid instruction, as in C's `BUG()`.
    core::intrinsics::abort()
}
