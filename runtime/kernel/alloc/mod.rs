// SPDX-License-Identifier: GPL-2.0

//! Allocation that can fail.

mod kbox;
mod kvec;

use core::alloc::Layout;
use core::ops::{BitAnd, BitOr, Not};
use core::ptr::{self, NonNull};

pub use self::kbox::{Box, KBox};
pub use self::kvec::{KVec, PushError, RemoveError, Vec};

/// There was no memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// A `gfp_t`.
#[derive(Clone, Copy, PartialEq)]
pub struct Flags(u32);

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Flags {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Flags {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

/// The flags of C, by the same names.
#[allow(missing_docs)]
pub mod flags {
    use super::Flags;
    use crate::bindings;

    pub const GFP_KERNEL: Flags = Flags(bindings::GFP_KERNEL);
    pub const GFP_ATOMIC: Flags = Flags(bindings::GFP_ATOMIC);
    pub const GFP_NOWAIT: Flags = Flags(bindings::GFP_NOWAIT);
    pub const __GFP_NOWARN: Flags = Flags(bindings::__GFP_NOWARN);
}

/// Where memory should come from. Here that is always anywhere.
#[derive(Clone, Copy)]
pub struct NumaNode(());

/// A source of memory.
///
/// # Safety
///
/// What `realloc` gives fits the layout, and stays valid until it is passed to `realloc` again.
pub unsafe trait Allocator {
    /// The least alignment of what it gives.
    const MIN_ALIGN: usize;

    /// Allocates, resizes or, with a size of zero, frees. After a failure `old` is as it was.
    ///
    /// # Safety
    ///
    /// `old` is `None`, or from this allocator with `old_layout`, or that layout's size is zero.
    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        flags: Flags,
        node: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError>;
}

/// # Safety
///
/// As for [`Allocator::realloc`], with `Some(old)`.
#[inline]
unsafe fn resize<A: Allocator>(
    old: NonNull<u8>,
    old_layout: Layout,
    layout: Layout,
    flags: Flags,
) -> Result<NonNull<u8>, AllocError> {
    let old = Some(old).filter(|_| old_layout.size() > 0);
    // SAFETY: That is what the caller promises.
    unsafe { A::realloc(old, layout, old_layout, flags, NumaNode(())) }.map(NonNull::cast)
}

/// # Safety
///
/// As for [`resize`], and the memory is not used again.
#[inline]
unsafe fn free<A: Allocator>(memory: NonNull<u8>, layout: Layout) {
    if layout.size() > 0 {
        // SAFETY: That is what the caller promises.
        let _ = unsafe { resize::<A>(memory, layout, Layout::new::<()>(), Flags(0)) };
    }
}

/// The kernel's allocators.
pub mod allocator {
    use super::*;
    use crate::bindings;

    macro_rules! allocator {
        ($(#[$about:meta])* $name:ident, $function:ident, $least:literal..=$most:expr) => {
            $(#[$about])*
            pub struct $name;

            // SAFETY: The C function behaves as `realloc` must. Up to the most that is allowed,
            // it aligns a size to the largest power of two that divides it.
            unsafe impl Allocator for $name {
                const MIN_ALIGN: usize = $least;

                #[inline]
                unsafe fn realloc(
                    old: Option<NonNull<u8>>,
                    layout: Layout,
                    old_layout: Layout,
                    flags: Flags,
                    _: NumaNode,
                ) -> Result<NonNull<[u8]>, AllocError> {
                    if layout.align() > $most {
                        return Err(AllocError);
                    }
                    let size = layout.pad_to_align().size();
                    let old = old.filter(|_| old_layout.size() > 0).map_or(ptr::null_mut(), NonNull::as_ptr);
                    // SAFETY: `old` is null, or from this function.
                    let new = unsafe { bindings::$function(old.cast(), size, flags.0) }.cast();
                    let new = if size == 0 { ptr::without_provenance_mut(layout.align()) } else { new };
                    Ok(NonNull::slice_from_raw_parts(NonNull::new(new).ok_or(AllocError)?, size))
                }
            }
        };
    }

    allocator! {
        /// Slab objects.
        Kmalloc, rust_helper_krealloc, 8..=4096
    }
    allocator! {
        /// Virtually contiguous pages. Unlike the real one, it fails to resize.
        Vmalloc, rust_helper_vrealloc, 4096..=4096
    }
}
