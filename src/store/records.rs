// SPDX-License-Identifier: GPL-2.0

//! Access to the records, for those under whom they cannot be freed.

use core::ops::Deref;

use super::Store;
use crate::sys::hook::InHook;

/// The store, with the right to follow its links to records. A hook or a walk gives one.
///
/// # Invariants
///
/// While this is borrowed, the pool frees no block that had a cell in use meanwhile. So what was
/// a cell when its link was read stays a cell of that class, though it may change hands.
#[repr(transparent)]
pub(crate) struct Records(Store);

impl Records {
    /// # Safety
    ///
    /// The invariant holds for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn of(store: &Store) -> &Self {
        // SAFETY: This type is a transparent wrapper.
        unsafe { &*core::ptr::from_ref(store).cast() }
    }
}

impl Deref for Records {
    type Target = Store;

    #[inline(always)]
    fn deref(&self) -> &Store {
        &self.0
    }
}

impl Store {
    #[inline(always)]
    pub(crate) fn records<'a>(&'a self, _hook: InHook<'a>) -> &'a Records {
        // SAFETY: The pool waits for hooks between finding a block idle and freeing it.
        unsafe { Records::of(self) }
    }
}
