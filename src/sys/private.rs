// SPDX-License-Identifier: GPL-2.0

//! The detector's own memory.
//!
//! Its pages carry a mark, and a scan passes over them. So it can hold any address without
//! keeping that object alive, but must never hold the only pointer to something from `kmalloc`.

use core::alloc::Layout;
use core::fmt;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use kernel::alloc::{AllocError, Allocator, Flags, NumaNode};
use kernel::prelude::*;

use super::glue;
use super::memory::Node;
use crate::engine::{mark, PAGE_SIZE};

/// Allocates zeroed, marked pages. May sleep, whatever the flags.
pub(crate) struct Private;

static HELD: AtomicUsize = AtomicUsize::new(0);
static MOST_HELD: AtomicUsize = AtomicUsize::new(0);

/// The bytes of all [`Private`] allocations, [`Block`]s, [`Footprint`]s and per-CPU data.
pub(crate) fn bytes_held() -> usize {
    HELD.load(Ordering::Relaxed)
}

/// The most that [`bytes_held`] has been.
pub(crate) fn most_bytes_held() -> usize {
    MOST_HELD.load(Ordering::Relaxed)
}

pub(super) fn hold(bytes: usize) {
    let held = HELD.fetch_add(bytes, Ordering::Relaxed).wrapping_add(bytes);
    if held > most_bytes_held() {
        MOST_HELD.fetch_max(held, Ordering::Relaxed);
    }
}

pub(super) fn let_go(bytes: usize) {
    HELD.fetch_sub(bytes, Ordering::Relaxed);
}

/// Counts so many bytes from `kmalloc` as held, for as long as it lives.
pub(crate) struct Footprint<const BYTES: usize>(());

impl<const BYTES: usize> Footprint<BYTES> {
    pub(crate) fn new() -> Self {
        hold(BYTES);
        Self(())
    }
}

impl<const BYTES: usize> Drop for Footprint<BYTES> {
    fn drop(&mut self) {
        let_go(BYTES);
    }
}

// SAFETY: The memory is page-aligned, and stays valid until `realloc` frees it.
unsafe impl Allocator for Private {
    const MIN_ALIGN: usize = PAGE_SIZE;

    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        _: Flags,
        _: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let size = layout.size().next_multiple_of(PAGE_SIZE);
        let old_size = old_layout.size().next_multiple_of(PAGE_SIZE);
        let old = old.filter(|_| old_size > 0);
        if layout.align() > PAGE_SIZE {
            return Err(AllocError);
        } else if let Some(old) = old.filter(|_| size == old_size) {
            return Ok(NonNull::slice_from_raw_parts(old, size));
        }

        let new = match size {
            0 => layout.align() as *mut u8,
            // SAFETY: Any size can be asked for.
            _ => unsafe { glue::kml_alloc_private(size) }.cast(),
        };
        let new = NonNull::new(new).ok_or(AllocError)?;
        hold(size);
        if let Some(old) = old {
            // SAFETY: The caller says that `old` is an allocation of ours with `old_layout`, and
            // gives it up. `new` is another one, and both hold the bytes that are copied.
            unsafe {
                new.copy_from_nonoverlapping(old, layout.size().min(old_layout.size()));
                glue::kml_free_private(old.as_ptr().cast(), old_size);
            }
            let_go(old_size);
        }
        Ok(NonNull::slice_from_raw_parts(new, size))
    }
}

pub(crate) type PrivateBox<T> = Box<T, Private>;
pub(crate) type List<T> = Vec<T, Private>;

/// A `T` of all zeros, which never passes through the stack.
pub(crate) fn zeroed<T: Zeroable>() -> Result<PrivateBox<T>> {
    let value = PrivateBox::<T>::new_uninit(GFP_KERNEL)?;
    // SAFETY: New private memory is zeroed, and that is a valid `T`.
    Ok(unsafe { value.assume_init() })
}

/// A [`zeroed`] `T` that is allocated when someone first wants it.
///
/// # Invariants
///
/// The pointer is null, or from a [`PrivateBox`] that this value owns. It changes only from null.
pub(crate) struct LateBox<T: Send + Sync>(AtomicPtr<T>);

impl<T: Zeroable + Send + Sync> LateBox<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(core::ptr::null_mut()))
    }

    /// Any context.
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant it is null, or lives as long as `self`.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// Allocates it, unless that has been done. May sleep.
    pub(crate) fn provide(&self) -> Result {
        if self.get().is_none() {
            // Whichever is not wanted is dropped with this.
            let mut spare = Self(AtomicPtr::new(PrivateBox::into_raw(zeroed::<T>()?)));
            let (new, null) = (spare.0.get_mut(), core::ptr::null_mut());
            if (self
                .0
                .compare_exchange(null, *new, Ordering::Release, Ordering::Relaxed))
            .is_ok()
            {
                *new = null;
            }
        }
        Ok(())
    }
}

impl<T: Send + Sync> Drop for LateBox<T> {
    fn drop(&mut self) {
        if let Some(value) = NonNull::new(*self.0.get_mut()) {
            // SAFETY: By the invariant, `self` owns that box.
            drop(unsafe { PrivateBox::from_raw(value.as_ptr()) });
        }
    }
}

/// A list of `length` values of all zeros.
pub(crate) fn zeroed_list<T: Zeroable>(length: usize) -> Result<List<T>> {
    let mut list = List::with_capacity(length, GFP_KERNEL)?;
    // SAFETY: The capacity is there, and is zeroed, which makes valid `T`s.
    unsafe { list.inc_len(length) };
    Ok(list)
}

impl<T> mark::List<T, Error> for List<T> {
    #[inline(always)]
    fn add(&mut self, item: T) -> Result {
        #[cold]
        #[inline(never)]
        fn grow_and_add<T>(list: &mut List<T>, item: T) -> Result {
            list.reserve(PAGE_SIZE / size_of::<T>().clamp(1, PAGE_SIZE), GFP_KERNEL)?;
            list.push_within_capacity(item).map_err(|_| ENOMEM)
        }

        match self.push_within_capacity(item) {
            Ok(()) => Ok(()),
            Err(refused) => grow_and_add(self, refused.0),
        }
    }

    #[inline(always)]
    fn take_last(&mut self) -> Option<T> {
        self.pop()
    }
}

/// A list that fails with `ENOMEM` rather than take more than so many bytes, even as it grows.
pub(crate) struct Capped<T> {
    list: List<T>,
    most: usize,
}

impl<T: Copy> Capped<T> {
    pub(crate) fn new(bytes: usize) -> Self {
        // The old copy and the new are both there for a moment.
        let most = bytes / 2 / size_of::<T>();
        Self {
            list: List::new(),
            most,
        }
    }

    #[cold]
    #[inline(never)]
    fn grow_and_add(&mut self, item: T) -> Result {
        let capacity = (2 * self.len())
            .max(PAGE_SIZE / size_of::<T>())
            .min(self.most);
        if capacity <= self.len() {
            return Err(ENOMEM);
        }
        // After a failure it does not try again for each item.
        let mut list = List::with_capacity(capacity, GFP_KERNEL).inspect_err(|_| self.most = 0)?;
        list.extend_from_slice(&self.list, GFP_KERNEL)?;
        self.list = list;
        self.list.push_within_capacity(item).map_err(|_| ENOMEM)
    }
}

impl<T> Deref for Capped<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.list
    }
}

impl<T: Copy> mark::List<T, Error> for Capped<T> {
    #[inline(always)]
    fn add(&mut self, item: T) -> Result {
        (self.list.push_within_capacity(item)).or_else(|refused| self.grow_and_add(refused.0))
    }

    #[inline(always)]
    fn take_last(&mut self) -> Option<T> {
        self.list.pop()
    }

    #[inline(always)]
    fn drop_last(&mut self, count: usize) {
        self.list.truncate(self.len().saturating_sub(count));
    }
}

/// Text that grows as it is written. Writing fails only for lack of memory.
#[derive(Default)]
pub(crate) struct Text(pub(crate) List<u8>);

impl fmt::Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        (self.0.extend_from_slice(text.as_bytes(), GFP_KERNEL)).map_err(|_| fmt::Error)
    }
}

/// Two zeroed, marked pages, aligned to their size: the unit in which records are allocated.
///
/// # Invariants
///
/// The address is that of such pages, and this value owns them.
pub(crate) struct Block(usize);

impl Block {
    const ORDER: u32 = 1;
    pub(crate) const SIZE: usize = PAGE_SIZE << Self::ORDER;

    /// On `node`, if that has room. May sleep.
    pub(crate) fn new(node: Node) -> Option<Self> {
        Self::allocate(node, glue::KML_EFFORT_SOME)
    }

    /// Like [`Self::new`], but reclaims and compacts memory for as long as that helps.
    pub(crate) fn insist(node: Node) -> Option<Self> {
        Self::allocate(node, glue::KML_EFFORT_FULL)
    }

    /// Any context, even inside the page allocator. Fails easily.
    pub(crate) fn try_new(node: Node) -> Option<Self> {
        Self::allocate(node, glue::KML_EFFORT_NONE)
    }

    fn allocate(node: Node, effort: glue::kml_effort) -> Option<Self> {
        // SAFETY: Any order and node can be asked for.
        let address = unsafe { glue::kml_alloc_block(Self::ORDER, node.0, effort) };
        // INVARIANT: The pages are new.
        (address != 0).then(|| {
            hold(Self::SIZE);
            Self(address)
        })
    }

    pub(crate) fn into_raw(self) -> usize {
        core::mem::ManuallyDrop::new(self).0
    }

    /// # Safety
    ///
    /// `address` came from [`Self::into_raw`], and nothing else uses that block any longer.
    pub(crate) unsafe fn from_raw(address: usize) -> Self {
        Self(address)
    }

    /// A counter, at first zero, that goes with the block which holds `address`.
    ///
    /// # Safety
    ///
    /// That is a block, and is not freed during `'a`.
    pub(crate) unsafe fn counter<'a>(address: usize) -> &'a AtomicUsize {
        // SAFETY: The word is in the descriptor of a page that the detector owns for `'a`.
        unsafe { AtomicUsize::from_ptr(glue::kml_block_word(address & !(Self::SIZE - 1))) }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: By the invariant, `self` owns these pages.
        unsafe { glue::kml_free_block(self.0, Self::ORDER) };
        let_go(Self::SIZE);
    }
}

/// A `T` in a [`Block`], which any context may provide. All zeros is one that is not there yet.
/// It may itself be in a block, so it is not dropped, but [`Self::free`]d.
///
/// # Invariants
///
/// The pointer is null, or is a block that this value owns, and that was zeroed when it came. It
/// changes only from null.
pub(crate) struct LateBlock<T>(AtomicPtr<T>);

// SAFETY: Null is allowed.
unsafe impl<T> Zeroable for LateBlock<T> {}

impl<T: Zeroable + Sync> LateBlock<T> {
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant it is null, or a valid `T` that lives as long as `self`.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// Gives the block back if another came first.
    pub(crate) fn provide(&self, block: Block) -> Result<(), Block> {
        const { assert!(size_of::<T>() <= Block::SIZE && !core::mem::needs_drop::<T>()) };
        let (null, new) = (core::ptr::null_mut(), block.0 as *mut T);
        match (self.0).compare_exchange(null, new, Ordering::Release, Ordering::Relaxed) {
            Ok(_) => {
                // INVARIANT: A `Block` is zeroed.
                block.into_raw();
                Ok(())
            }
            Err(_) => Err(block),
        }
    }
}

impl<T> LateBlock<T> {
    /// Frees the block, if there is one.
    ///
    /// # Safety
    ///
    /// Nothing uses this value any longer.
    pub(crate) unsafe fn free(&self) {
        if let Some(block) = NonNull::new(self.0.swap(core::ptr::null_mut(), Ordering::Acquire)) {
            drop(Block(block.as_ptr() as usize));
        }
    }
}
