// SPDX-License-Identifier: GPL-2.0

//! Sorting by the kernel's heapsort. Unlike that of `core`, it yields, never panics, and needs
//! little stack.

use kernel::prelude::*;

use super::glue;

/// May sleep.
pub(crate) fn sort_by_key<T, K: Ord, F: Fn(&T) -> K>(items: &mut [T], key: F) {
    /// # Safety
    ///
    /// Only the sort below calls this.
    unsafe extern "C" fn compare<T, K: Ord, F: Fn(&T) -> K>(
        one: *const c_void,
        other: *const c_void,
        key: *const c_void,
    ) -> c_int {
        // SAFETY: These point to two of the items, and to the `key` below.
        let (one, other, key) = unsafe { (&*one.cast(), &*other.cast(), &*key.cast::<F>()) };
        key(one).cmp(&key(other)) as c_int
    }

    let (start, key) = (items.as_mut_ptr().cast(), (&raw const key).cast());
    // SAFETY: The items are borrowed exclusively, and exchanging their bytes only moves them.
    unsafe {
        glue::kml_sort(
            start,
            items.len(),
            size_of::<T>(),
            Some(compare::<T, K, F>),
            key,
        )
    };
}

/// May sleep.
pub(crate) fn sort<T: Ord + Copy>(items: &mut [T]) {
    sort_by_key(items, |&item| item);
}
