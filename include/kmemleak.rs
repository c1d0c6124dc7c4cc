// SPDX-License-Identifier: GPL-2.0
//
// The annotation API for Rust modules. With `export KMEMLEAK_DIR := /path/to/kmemleak-rs` in the
// module's Kbuild:
//
//     #[allow(dead_code)]
//     mod kmemleak {
//         include!(concat!(env!("KMEMLEAK_DIR"), "/include/kmemleak.rs"));
//     }
//
// All of these are safe for any pointer: the detector never writes through one, and reads memory
// only in ways that cannot fault. While it is not loaded, they do nothing.

/// Calls `kmemleak_rs_annotate`; the operations are those of `kmemleak_abi.h`.
#[inline(always)]
fn annotate(operation: u32, address: usize, size: usize, argument: isize) {
    type Annotate = extern "C" fn(u32, usize, usize, isize);
    let name = c"kmemleak_rs_annotate".to_bytes_with_nul().as_ptr();
    // SAFETY: The name is a C string.
    let symbol = unsafe { ::kernel::bindings::__symbol_get(name) };
    if !symbol.is_null() {
        // SAFETY: The symbol is a function of this type, and its module stays loaded until the
        // reference that `__symbol_get` took is put.
        unsafe {
            ::core::mem::transmute::<*mut ::kernel::ffi::c_void, Annotate>(symbol)(
                operation, address, size, argument,
            );
            ::kernel::bindings::__symbol_put(name);
        }
    }
}

/// Tracks memory from an allocator that the detector does not know.
///
/// It is a leak with fewer than `min_count` references. With 0 it never is; with -1 it is not
/// scanned either.
#[inline(always)]
pub(crate) fn alloc<T: ?Sized>(object: *const T, size: usize, min_count: i32) {
    annotate(1, object.addr(), size, min_count as isize);
}

/// Stops tracking an object.
#[inline(always)]
pub(crate) fn free<T: ?Sized>(object: *const T) {
    annotate(4, object.addr(), 0, 0);
}

/// Stops tracking `size` bytes of an object from [`alloc`].
#[inline(always)]
pub(crate) fn free_part<T: ?Sized>(part: *const T, size: usize) {
    annotate(6, part.addr(), size, 0);
}

/// Replaces an object's backtrace with the caller's.
#[inline(always)]
pub(crate) fn update_trace<T: ?Sized>(object: *const T) {
    annotate(8, object.addr(), 0, 0);
}

/// The object is never a leak, and is still scanned.
#[inline(always)]
pub(crate) fn not_leak<T: ?Sized>(object: *const T) {
    annotate(9, object.addr(), 0, 0);
}

/// The object is not reported by the next scan that finds it unreferenced.
#[inline(always)]
pub(crate) fn transient_leak<T: ?Sized>(object: *const T) {
    annotate(10, object.addr(), 0, 0);
}

/// The object is neither a leak nor scanned.
#[inline(always)]
pub(crate) fn ignore<T: ?Sized>(object: *const T) {
    annotate(11, object.addr(), 0, 0);
}

/// Of the object that holds `area`, only this and its other areas are scanned.
#[inline(always)]
pub(crate) fn scan_area<T: ?Sized>(area: *const T, size: usize) {
    annotate(14, area.addr(), size, 0);
}

/// The object holds no pointers.
#[inline(always)]
pub(crate) fn no_scan<T: ?Sized>(object: *const T) {
    annotate(15, object.addr(), 0, 0);
}

/// Accounts the object to `site`, an address in its owner's code.
#[inline(always)]
pub(crate) fn charge<T: ?Sized>(object: *const T, site: usize) {
    annotate(16, object.addr(), 0, site as isize);
}
