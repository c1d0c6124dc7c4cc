// SPDX-License-Identifier: GPL-2.0

//! The table that leads from a page frame to the records of what is in it, in O(1).

use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use kernel::prelude::*;

use super::extents::{Extent, Pieces};
use super::Records;
use crate::engine::geometry::Geometry;
use crate::engine::record::{Head, Record};
use crate::engine::slots::SlabPage;
use crate::sys::memory::{Pfn, Region};
use crate::sys::private::{self, Block, List, PrivateBox};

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
            core::hint::assert_unchecked(record != 0);
            &*(record as *const Record)
        })
    }
}

/// The frames of 128 MiB, which is the unit in which memory is plugged in.
type Section = [Frame; SECTION_FRAMES];
const SECTION_FRAMES: usize = 1 << 15;

// SAFETY: It holds only atomic integers, and zero is the tag for nothing.
unsafe impl Zeroable for Frame {}

/// Null, or a [`PrivateBox`] that it owns.
struct Slot(AtomicPtr<Section>);

// SAFETY: Null is allowed.
unsafe impl Zeroable for Slot {}

impl Slot {
    #[inline(always)]
    fn get(&self) -> Option<&Section> {
        // SAFETY: A section is freed only when its slot is dropped.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let section = *self.0.get_mut();
        if !section.is_null() {
            // SAFETY: The slot owns this box.
            drop(unsafe { PrivateBox::from_raw(section) });
        }
    }
}

/// A [`Frame`] for each page of RAM.
pub(super) struct Frames {
    sections: List<Slot>,
}

impl Frames {
    pub(super) fn new() -> Result<Self> {
        let mut end = 0;
        Region::Ram.for_each(|ram| {
            end = end.max(Pfn::at(ram.end).0);
            Ok(())
        })?;
        // Room for memory to be plugged in: up to 1 TiB, or four times as far as there is now.
        let sections = private::zeroed_list((4 * end).max(1 << 28).div_ceil(SECTION_FRAMES))?;
        let frames = Self { sections };
        frames.cover_ram()?;
        Ok(frames)
    }

    /// Adds frames for any RAM that has none. Objects in such RAM go untracked. May sleep.
    pub(super) fn cover_ram(&self) -> Result {
        Region::Ram.for_each(|ram| {
            let first = Pfn::at(ram.start).0 / SECTION_FRAMES;
            let end = Pfn::at(ram.end).0.div_ceil(SECTION_FRAMES);
            for slot in
                (self.sections.iter().take(end).skip(first)).filter(|slot| slot.get().is_none())
            {
                let section = PrivateBox::into_raw(private::zeroed::<Section>()?);
                let new = Slot(AtomicPtr::new(section));
                if (slot.0.compare_exchange(
                    ptr::null_mut(),
                    section,
                    Ordering::Release,
                    Ordering::Relaxed,
                ))
                .is_ok()
                {
                    core::mem::forget(new);
                }
            }
            Ok(())
        })
    }

    #[inline(always)]
    pub(super) fn get(&self, pfn: Pfn) -> Option<&Frame> {
        let section = self.sections.get(pfn.0 / SECTION_FRAMES)?.get()?;
        Some(&section[pfn.0 % SECTION_FRAMES])
    }

    /// The frames of an allocation, which never crosses a section unless it is a gigantic page.
    #[inline(always)]
    pub(super) fn range(&self, first: Pfn, count: usize) -> &[Frame] {
        let section = (self.sections.get(first.0 / SECTION_FRAMES)).and_then(Slot::get);
        let frames = section.map_or(&[][..], |section| &section[first.0 % SECTION_FRAMES..]);
        &frames[..count.min(frames.len())]
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = (Pfn, &[Frame])> {
        (self.sections.iter().enumerate())
            .filter_map(|(index, slot)| Some((Pfn(index * SECTION_FRAMES), &slot.get()?[..])))
    }
}
