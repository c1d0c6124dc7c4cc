// SPDX-License-Identifier: GPL-2.0

//! What leads from a page to the records of what is in it.

use core::marker::PhantomData;
use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;

use super::extents::{Extent, Pieces};
use super::Records;
use crate::engine::geometry::Geometry;
use crate::engine::record::{Head, Record};
use crate::engine::slots::SlabPage;
use crate::sys::private::Block;

/// What is known about one page.
///
/// It is a [`Record`], which is live for a page that came straight from the page allocator.
/// Otherwise the tag of its first word says what the rest of that word points to.
///
/// # Invariants
///
/// Such a pointer is to a cell of the pool, of the class that goes with the tag.
#[repr(transparent)]
pub(super) struct Frame(pub(super) Record);

// SAFETY: It holds only atomic integers, and zero is the tag for nothing.
unsafe impl Zeroable for Frame {}

/// The meanings of a [`Frame`]'s tag, besides [`Head::LIVE`] and zero for nothing.
#[derive(Clone, Copy)]
#[repr(u64)]
pub(super) enum Tag {
    /// A slab page, with an array of records. The second word is its [`Geometry`].
    Slots = 2,
    /// A slab page in which no tracked object starts, but one may end. It has the geometry too.
    Slab = 3,
    Extent = 4,
    Pieces = 5,
}

/// What a [`Frame`] held when it was read.
pub(super) enum Contents<'a> {
    Nothing,
    Page,
    Slab(Geometry, &'a [Record]),
    Extent(&'a Extent),
    Pieces(&'a Pieces),
}

impl Frame {
    #[inline(always)]
    pub(super) fn word(&self) -> &AtomicU64 {
        &self.0.head
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.word().load(Ordering::Relaxed) == 0
    }

    #[inline(always)]
    pub(super) fn are_empty(frames: &[Self]) -> bool {
        (frames.iter()).fold(0, |any, frame| any | frame.word().load(Ordering::Relaxed)) == 0
    }

    /// The cell that `word` points to, if it has this tag.
    #[inline(always)]
    pub(super) fn cell(word: u64, tag: Tag) -> Option<usize> {
        let cell = word.wrapping_sub(tag as u64);
        (cell & Head::TAG == 0).then_some(cell as usize)
    }

    #[inline(always)]
    pub(super) fn geometry(&self) -> Geometry {
        Geometry(self.0.stamp.load(Ordering::Relaxed))
    }

    #[inline(always)]
    pub(super) fn slab_page<'a>(&'a self, _records: &'a Records) -> Option<SlabFrame<'a>> {
        let word = self.word().load(Ordering::Acquire);
        let tag = word & Head::TAG;
        // INVARIANT: The word is this frame's.
        (tag == Tag::Slots as u64 || tag == Tag::Slab as u64).then(|| SlabFrame {
            word,
            geometry: self.geometry(),
            _frame: PhantomData,
        })
    }

    /// Whether it holds a page's own record, or nothing.
    #[cfg(CONFIG_MIGRATION)]
    pub(super) fn is_plain(&self) -> bool {
        self.word().load(Ordering::Relaxed) & Head::TAG <= Head::LIVE
    }

    /// What the frame holds.
    #[inline(always)]
    pub(super) fn contents<'a>(&'a self, _records: &'a Records) -> Contents<'a> {
        // SAFETY: By the invariant of `Records`, the cell lasts for `'a`.
        unsafe { self.decode(self.word().load(Ordering::Acquire)) }
    }

    /// What the frame held when `word` was read from it.
    ///
    /// # Safety
    ///
    /// `word` was this frame's, and any cell that it points to stays one while the result is used.
    #[inline(always)]
    pub(super) unsafe fn decode(&self, word: u64) -> Contents<'_> {
        if let Some(cell) = Self::cell(word, Tag::Slots) {
            // If the page has changed hands since, this is not the array's geometry. Its block
            // holds nothing but records, so what matters is to stay inside that.
            let geometry = self.geometry();
            let room = (Block::SIZE - cell % Block::SIZE) / size_of::<Record>();
            // SAFETY: By the invariant and the above, these are records.
            let records = unsafe {
                core::slice::from_raw_parts(cell as *const Record, geometry.slots().min(room))
            };
            Contents::Slab(geometry, records)
        } else if word == 0 {
            Contents::Nothing
        } else if Self::cell(word, Tag::Slab).is_some() {
            Contents::Slab(self.geometry(), &[])
        } else if let Some(cell) = Self::cell(word, Tag::Extent) {
            // SAFETY: By the invariant, this is an extent.
            Contents::Extent(unsafe { &*(cell as *const Extent) })
        } else if let Some(cell) = Self::cell(word, Tag::Pieces) {
            // SAFETY: By the invariant, this is a table of pieces.
            Contents::Pieces(unsafe { &*(cell as *const Pieces) })
        } else {
            Contents::Page
        }
    }
}

/// What the [`Frame`] of a slab page held when it was read.
///
/// # Invariants
///
/// `word` is the first word of a frame, and was read while [`Records`] were borrowed for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct SlabFrame<'a> {
    word: u64,
    geometry: Geometry,
    _frame: PhantomData<&'a Frame>,
}

impl<'a> SlabPage<'a> for SlabFrame<'a> {
    #[inline(always)]
    fn geometry(self) -> Geometry {
        self.geometry
    }

    #[inline(always)]
    fn record(self, index: usize) -> Option<&'a Record> {
        let array = Frame::cell(self.word, Tag::Slots)?;
        let record = array.wrapping_add(index.wrapping_mul(size_of::<Record>()));
        // SAFETY: By the invariants `array` is in a block. As in `Frame::decode`, all that is in
        // that block is records, and none is at address zero. Saying so spares the scan a test.
        (array ^ record < Block::SIZE).then(|| unsafe {
            core::hint::assert_unchecked(array != 0);
            &*(array as *const Record).add(index)
        })
    }
}
