// SPDX-License-Identifier: GPL-2.0

//! Records of slab objects: an array for each slab page.

use core::sync::atomic::Ordering;

use super::frames::{Frame, Tag};
use super::pool::Class;
use super::{Loss, Store};
use crate::engine::geometry::Geometry;
use crate::engine::record::{Entry, Head, Record};
use crate::engine::PAGE_SIZE;
use crate::sys::memory::{Node, Pfn};
use crate::sys::slab::Shape;

/// The place for the record of one slab object.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a> {
    record: &'a Record,
    pub(crate) geometry: Geometry,
}

impl Slot<'_> {
    pub(crate) fn is_live(&self) -> bool {
        self.record.head().is_some()
    }
}

/// What a hook finds for an address.
pub(crate) enum Lookup<'a> {
    Slot(Slot<'a>),
    /// The page is known to hold an extent, which may start at the address.
    Extent,
    Nothing,
}

impl Store {
    /// # Safety
    ///
    /// `address` is in no slab page, or is an object that stays allocated while the result is used.
    #[inline(always)]
    pub(crate) unsafe fn look_up(&self, address: usize) -> Lookup<'_> {
        let Some(frame) = self.frames.get(Pfn::at(address)) else {
            return Lookup::Nothing;
        };
        let word = frame.word().load(Ordering::Acquire);
        if let Some(array) = Frame::cell(word, Tag::Slots) {
            let geometry = frame.geometry();
            // SAFETY: The object keeps its slab, so the frame keeps this array and geometry.
            // The array was taken for `geometry.slots()` records, which exceeds any index.
            let record = unsafe { &*(array as *const Record).add(geometry.index(address)) };
            Lookup::Slot(Slot { record, geometry })
        } else if Frame::cell(word, Tag::Extent).is_some() {
            Lookup::Extent
        } else {
            Lookup::Nothing
        }
    }

    /// Gives the page of an allocated object its array. The slab has `pages` from `first`.
    pub(crate) fn add_slots(
        &self,
        address: usize,
        first: Pfn,
        pages: usize,
        node: Node,
        shape: &Shape,
    ) -> Result<(), Loss> {
        let frame = self.frame_for(Pfn::at(address))?;
        let bare = Tag::Slab as u64;
        // A pointer into the object may land in any page that it covers, and must find the
        // geometry there.
        let page = Pfn::at(address).0.wrapping_sub(first.0);
        for index in (page..pages).take(shape.stride.get().div_ceil(PAGE_SIZE) + 1) {
            self.mark_as_slab(
                self.frame_for(first.plus(index))?,
                shape.geometry(index * PAGE_SIZE).ok_or(Loss::NoMemory)?,
            );
        }
        if frame.word().load(Ordering::Acquire) != bare {
            return Ok(());
        }

        let class = Class::array(frame.geometry().slots());
        let array = self.pool.take(class, node)?;
        let tagged = array as u64 | Tag::Slots as u64;
        if (frame
            .word()
            .compare_exchange(bare, tagged, Ordering::Release, Ordering::Relaxed))
        .is_err()
        {
            // SAFETY: Another CPU was first, so the array is unused.
            unsafe { self.pool.give(class, array) };
        }
        Ok(())
    }

    /// Other CPUs may be doing the same, with the same geometry.
    fn mark_as_slab(&self, frame: &Frame, geometry: Geometry) {
        let word = frame.word().load(Ordering::Acquire);
        if word == 0 || Head::from_word(word).is_some() {
            frame.0.stamp.store(geometry.0, Ordering::Relaxed);
            if (frame.word().compare_exchange(
                word,
                Tag::Slab as u64,
                Ordering::Release,
                Ordering::Acquire,
            ))
            .is_ok()
            {
                // SAFETY: The word was exchanged out of the frame.
                unsafe { self.release(frame, word) };
            }
        }
    }

    #[inline(always)]
    pub(crate) fn add_object(&self, slot: Slot<'_>, entry: Entry) {
        slot.record.publish(entry);
        self.charge(entry.head, slot.geometry.stride());
    }

    #[inline(always)]
    pub(crate) fn remove_object(&self, slot: Slot<'_>) {
        if let Some(head) = slot.record.retire_slot() {
            self.discharge(head, slot.geometry.stride());
        }
    }
}
