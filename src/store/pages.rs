// SPDX-License-Identifier: GPL-2.0

//! Records of pages.
//!
//! Every page of an allocation has one, so the accounts stay exact however it is split or freed.

use core::sync::atomic::Ordering;

use super::frames::{Contents, Frame};
use super::pool::Class;
use super::Store;
use crate::engine::record::{Entry, Flags, Head, StackId, Stamp};
use crate::engine::PAGE_SIZE;
use crate::sys::memory::Pfn;

impl Store {
    #[inline(always)]
    pub(crate) fn add_pages(&self, first: Pfn, count: usize, entry: Entry) {
        let Some((head, tails)) = self.frames.range(first, count).split_first() else {
            return;
        };
        head.0.publish(entry);
        let tail = Entry {
            head: entry.head.with(Flags::TAIL),
            ..entry
        };
        tails.iter().for_each(|frame| frame.0.publish(tail));
        self.charge(entry.head, (tails.len() + 1) * PAGE_SIZE);
    }

    /// When a page was allocated, if it has a record as one.
    pub(crate) fn page_stamp(&self, pfn: Pfn) -> Option<Stamp> {
        Some(self.frames.get(pfn)?.0.entry()?.stamp)
    }

    pub(crate) fn knows_page(&self, pfn: Pfn) -> bool {
        (self.frames.get(pfn)).is_some_and(|frame| !frame.is_empty())
    }

    /// Forgets pages, and whatever is in them. Gives their stack, if they were tracked as pages.
    #[inline(always)]
    pub(crate) fn remove_pages(&self, first: Pfn, count: usize) -> Option<StackId> {
        let mut stack = None;
        for frame in self.frames.range(first, count) {
            if let Some(head) = frame.0.retire() {
                stack = Some(head.stack());
                self.discharge(head, PAGE_SIZE);
            } else if !frame.is_empty() {
                self.clear_frame(frame);
            }
        }
        stack
    }

    /// Exchanges the records of pages whose contents have moved from one place to the other.
    #[cfg(CONFIG_MIGRATION)]
    pub(crate) fn swap_pages(&self, one: Pfn, other: Pfn, count: usize) {
        let (ones, others) = (
            self.frames.range(one, count),
            self.frames.range(other, count),
        );
        for (one, other) in ones.iter().zip(others) {
            if one.is_plain() && other.is_plain() {
                for (frame, entry) in [(one, other.0.entry()), (other, one.0.entry())] {
                    match entry {
                        Some(entry) => frame.0.publish(entry),
                        None => drop(frame.0.retire()),
                    }
                }
            }
        }
    }

    #[inline(never)]
    pub(super) fn clear_frame(&self, frame: &Frame) {
        if !frame.is_empty() {
            // SAFETY: The word is exchanged out of the frame.
            unsafe { self.release(frame, frame.word().swap(0, Ordering::AcqRel)) };
        }
    }

    /// Disposes of what `word` stood for.
    ///
    /// # Safety
    ///
    /// The caller has just exchanged `word` out of `frame`.
    pub(super) unsafe fn release(&self, frame: &Frame, word: u64) {
        // SAFETY: The exchange made any cell this call's, and a cell in use keeps its block.
        match unsafe { frame.decode(word) } {
            Contents::Nothing | Contents::Slab(_, []) => {}
            Contents::Page => Head::from_word(word)
                .into_iter()
                .for_each(|head| self.discharge(head, PAGE_SIZE)),
            Contents::Slab(geometry, records) => {
                // Only a missed free, or the detector's unloading, leaves any of them live.
                for head in records.iter().filter_map(|record| record.retire()) {
                    self.discharge(head, geometry.stride());
                }
                // SAFETY: The exchange made the array this call's, and it is empty. The frame's
                // geometry is still the one that the array was taken for.
                unsafe {
                    (self.pool).give(Class::array(geometry.slots()), records.as_ptr() as usize)
                };
            }
            // SAFETY: The exchange made the extent this call's.
            Contents::Extent(extent) => drop(unsafe { self.free_extent(extent) }),
            // SAFETY: The exchange made the table this call's.
            Contents::Pieces(pieces) => unsafe { self.free_pieces(pieces) },
        }
    }
}
