// SPDX-License-Identifier: GPL-2.0

//! A list on the heap.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::allocator::Kmalloc;
use super::{free, resize, AllocError, Allocator, Flags};

/// Owns a row of `T`s in memory from `A`.
///
/// # Invariants
///
/// `items` is allocated for `capacity` of them, unless that is no bytes. The first `length` are
/// valid, and this value owns them.
pub struct Vec<T, A: Allocator> {
    items: NonNull<T>,
    capacity: usize,
    length: usize,
    _allocator: PhantomData<A>,
}

/// A list from `kmalloc`.
pub type KVec<T> = Vec<T, Kmalloc>;

/// There was no room for this item.
pub struct PushError<T>(pub T);

/// There is no item at that index.
pub struct RemoveError;

// SAFETY: It owns its `T`s, and any thread may free memory.
unsafe impl<T: Send, A: Allocator> Send for Vec<T, A> {}
// SAFETY: Sharing it shares only the `T`s.
unsafe impl<T: Sync, A: Allocator> Sync for Vec<T, A> {}

impl<T, A: Allocator> Vec<T, A> {
    /// An empty list, with no memory.
    pub const fn new() -> Self {
        Self {
            items: NonNull::dangling(),
            capacity: 0,
            length: 0,
            _allocator: PhantomData,
        }
    }

    /// An empty list, with room for so many.
    #[inline]
    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, AllocError> {
        let mut list = Self::new();
        list.reserve(capacity, flags)?;
        Ok(list)
    }

    /// How many it has room for.
    pub const fn capacity(&self) -> usize {
        self.capacity
    }

    fn layout(&self) -> Layout {
        // SAFETY: `reserve` has made this same layout, or it has no bytes.
        unsafe {
            Layout::from_size_align_unchecked(self.capacity * size_of::<T>(), align_of::<T>())
        }
    }

    /// Makes room for so many more. The capacity at least doubles, if it changes.
    #[inline]
    pub fn reserve(&mut self, more: usize, flags: Flags) -> Result<(), AllocError> {
        let wanted = self.length.checked_add(more).ok_or(AllocError)?;
        if wanted > self.capacity {
            let capacity = wanted.max(self.capacity.saturating_mul(2));
            let layout = Layout::array::<T>(capacity).map_err(|_| AllocError)?;
            // SAFETY: By the invariant, that is the allocation's layout.
            let items = unsafe { resize::<A>(self.items.cast(), self.layout(), layout, flags) }?;
            self.items = items.cast();
            self.capacity = capacity;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// So many items after the last are within the capacity, and valid.
    pub unsafe fn inc_len(&mut self, more: usize) {
        self.length += more;
    }

    /// Appends `item`, if that takes no more memory.
    #[inline(always)]
    pub fn push_within_capacity(&mut self, item: T) -> Result<(), PushError<T>> {
        if self.length >= self.capacity {
            return Err(PushError(item));
        }
        // SAFETY: That place is within the capacity, and empty.
        unsafe { self.items.add(self.length).write(item) };
        self.length += 1;
        Ok(())
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T, flags: Flags) -> Result<(), AllocError> {
        self.reserve(1, flags)?;
        self.push_within_capacity(item).map_err(|_| AllocError)
    }

    /// Takes the last item.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<T> {
        self.length = self.length.checked_sub(1)?;
        // SAFETY: That item is valid, and no longer the list's.
        Some(unsafe { self.items.add(self.length).read() })
    }

    /// Takes an item, and closes the gap.
    pub fn remove(&mut self, index: usize) -> Result<T, RemoveError> {
        self.get(index).ok_or(RemoveError)?;
        (index + 1..self.length).for_each(|next| self.swap(next - 1, next));
        self.pop().ok_or(RemoveError)
    }

    /// Drops all but the first so many.
    pub fn truncate(&mut self, length: usize) {
        while self.length > length {
            self.pop();
        }
    }

    /// Drops every item.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Drops the items that `keep` does not pick, asking about each in order.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut kept = 0;
        for index in 0..self.length {
            if keep(&mut self[index]) {
                self.swap(kept, index);
                kept += 1;
            }
        }
        self.truncate(kept);
    }

    /// Gives up ownership: the items, their number, and the capacity.
    pub fn into_raw_parts(self) -> (*mut T, usize, usize) {
        let this = ManuallyDrop::new(self);
        (this.items.as_ptr(), this.length, this.capacity)
    }
}

impl<T: Clone, A: Allocator> Vec<T, A> {
    /// So many copies of `item`.
    #[inline]
    pub fn from_elem(item: T, length: usize, flags: Flags) -> Result<Self, AllocError> {
        let mut list = Self::new();
        list.resize(length, item, flags)?;
        Ok(list)
    }

    /// Cuts the list to `length`, or fills it up with copies of `item`.
    #[inline]
    pub fn resize(&mut self, length: usize, item: T, flags: Flags) -> Result<(), AllocError> {
        self.truncate(length);
        self.append(core::iter::repeat_n(item, length - self.length), flags)
    }

    /// Appends copies of `items`.
    pub fn extend_from_slice(&mut self, items: &[T], flags: Flags) -> Result<(), AllocError> {
        self.append(items.iter().cloned(), flags)
    }

    #[inline]
    fn append(
        &mut self,
        items: impl ExactSizeIterator<Item = T>,
        flags: Flags,
    ) -> Result<(), AllocError> {
        self.reserve(items.len(), flags)?;
        let mut length = self.length;
        for (index, item) in (self.length..self.capacity).zip(items) {
            // SAFETY: That place is within the capacity, and empty.
            unsafe { self.items.add(index).write(item) };
            length = index + 1;
        }
        self.length = length;
        Ok(())
    }
}

impl<T, A: Allocator> Default for Vec<T, A> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, A: Allocator> Deref for Vec<T, A> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: By the invariant, so many are valid.
        unsafe { NonNull::slice_from_raw_parts(self.items, self.length).as_ref() }
    }
}

impl<T, A: Allocator> DerefMut for Vec<T, A> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the invariant, so many are valid, and `self` owns them.
        unsafe { NonNull::slice_from_raw_parts(self.items, self.length).as_mut() }
    }
}

impl<'a, T, A: Allocator> IntoIterator for &'a Vec<T, A> {
    type Item = &'a T;
    type IntoIter = core::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<T, A: Allocator> Drop for Vec<T, A> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, `self` owns these items and their memory.
        unsafe {
            NonNull::slice_from_raw_parts(self.items, self.length).drop_in_place();
            free::<A>(self.items.cast(), self.layout());
        }
    }
}
