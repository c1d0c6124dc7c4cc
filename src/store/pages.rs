// SPDX-License-Identifier: GPL-2.0

//! Records of pages.
//!
//! A huge page has one, and otherwise every page of an allocation has its own. Either way the
//! accounts stay exact however it is split or freed.

use core::sync::atomic::Ordering;

use super::frames::{Contents, Frame};
use super::pool::Class;
use super::table::stretches;
use super::{Loss, Store};
use crate::engine::huge::HUGE_PAGES;
use crate::engine::record::{Entry, Flags, Head, StackId};
use crate::engine::PAGE_SIZE;
use crate::sys::memory::Pfn;
use crate::sys::task;

fn as_tail(entry: Entry) -> Entry {
    Entry {
        head: entry.head.with(Flags::TAIL),
        ..entry
    }
}

/// The place for the record of one page, which has none.
#[derive(Clone, Copy)]
pub(crate) struct PagePlace<'a>(&'a Frame);

impl Store {
    /// `None` if that takes more work.
    #[inline(always)]
    pub(crate) fn free_place(&self, pfn: Pfn) -> Option<PagePlace<'_>> {
        let frame = self.frames.get(pfn).filter(|frame| frame.is_empty())?;
        (self.frames.huge(pfn)?.record.head().is_none()).then_some(PagePlace(frame))
    }

    #[inline(always)]
    pub(crate) fn add_page(&self, PagePlace(frame): PagePlace<'_>, entry: Entry) {
        frame.0.publish(entry);
        self.charge(entry.head, PAGE_SIZE);
    }

    /// Forgets a page, if it has a record of its own.
    #[inline(always)]
    pub(crate) fn remove_page(&self, pfn: Pfn) -> bool {
        let head = self.frames.get(pfn).and_then(|frame| frame.0.retire());
        head.map(|head| self.discharge(head, PAGE_SIZE)).is_some()
    }

    /// The pages have no records. After a failure, the first of them may have.
    #[inline(always)]
    pub(crate) fn add_pages(&self, first: Pfn, count: usize, entry: Entry) -> Result<(), Loss> {
        match count {
            1 => (self.frame_for(first)).map(|frame| self.add_page(PagePlace(frame), entry)),
            _ => self.add_many_pages(first, count, entry),
        }
    }

    #[inline(never)]
    fn add_many_pages(&self, first: Pfn, count: usize, mut entry: Entry) -> Result<(), Loss> {
        let mut added = 0;
        let outcome = stretches(first, count).try_for_each(|(first, count)| {
            if count == HUGE_PAGES {
                self.frames
                    .huge(first)
                    .ok_or(Loss::NoMemory)?
                    .publish(entry);
            } else {
                self.frame_for(first)?.0.publish(entry);
                let tails = self.frames.range(first, count).iter().skip(1);
                tails.for_each(|frame| frame.0.publish(as_tail(entry)));
            }
            (entry, added) = (as_tail(entry), added + count);
            Ok(())
        });
        self.charge(entry.head, added * PAGE_SIZE);
        outcome
    }

    /// A page's record, if it has one as a page.
    pub(crate) fn page_entry(&self, pfn: Pfn) -> Option<Entry> {
        match self.frames.get(pfn).filter(|frame| !frame.is_empty()) {
            Some(frame) => frame.0.entry(),
            None => self.frames.huge(pfn)?.entry(pfn.0 % HUGE_PAGES),
        }
    }

    pub(crate) fn knows_page(&self, pfn: Pfn) -> bool {
        self.frames.get(pfn).is_some_and(|frame| !frame.is_empty())
            || self.page_entry(pfn).is_some()
    }

    /// Forgets pages, and whatever is in them. Gives their stack, if they were tracked as pages.
    #[inline(always)]
    pub(crate) fn remove_pages(&self, first: Pfn, count: usize) -> Option<StackId> {
        if count == 1 && self.free_place(first).is_some() {
            return None;
        }
        self.remove_many_pages(first, count)
    }

    #[inline(never)]
    fn remove_many_pages(&self, first: Pfn, count: usize) -> Option<StackId> {
        // The pages of one allocation are taken off its stack's count together.
        let mut run: Option<(Head, usize)> = None;
        let mut note = |head: Head, pages: usize| match (head.with(Flags::TAIL), &mut run) {
            (head, Some((last, bytes))) if head == *last => *bytes += pages * PAGE_SIZE,
            (head, _) => {
                if let Some((last, bytes)) = run.replace((head, pages * PAGE_SIZE)) {
                    self.discharge(last, bytes);
                }
            }
        };
        for (first, count) in stretches(first, count) {
            let frames = self.frames.range(first, count);
            if count < HUGE_PAGES || !Frame::are_empty(frames) {
                for frame in frames.iter().filter(|frame| !frame.is_empty()) {
                    match frame.0.retire() {
                        Some(head) => note(head, 1),
                        None => self.clear_frame(frame),
                    }
                }
            }
            if let Some((entry, pages)) = self.remove_from_huge(first, count) {
                note(entry.head, pages);
            }
        }
        let (head, bytes) = run?;
        self.discharge(head, bytes);
        Some(head.stack())
    }

    /// For one of [`stretches`].
    #[inline(always)]
    fn remove_from_huge(&self, first: Pfn, count: usize) -> Option<(Entry, usize)> {
        let index = first.0 % HUGE_PAGES;
        self.frames.huge(first)?.remove(index..index + count)
    }

    /// A driver that gives pages to a hypervisor may have them removed without freeing them. May sleep.
    pub(super) fn forget_offline(&self, first: Pfn, count: usize) {
        for (first, count) in stretches(first, count) {
            let single =
                (self.frames.range(first, count).iter()).filter_map(|frame| frame.0.retire());
            single.for_each(|head| self.discharge(head, PAGE_SIZE));
            if let Some((entry, pages)) = self.remove_from_huge(first, count) {
                self.discharge(entry.head, pages * PAGE_SIZE);
            }
            task::give_way();
        }
    }

    /// Exchanges the records of folios whose contents have moved from one place to the other.
    #[cfg(CONFIG_MIGRATION)]
    pub(crate) fn swap_pages(&self, one: Pfn, other: Pfn, count: usize) {
        for ((one, count), (other, _)) in stretches(one, count).zip(stretches(other, count)) {
            let whole = |pfn| {
                (self.frames.huge(pfn)).filter(|huge| {
                    count == HUGE_PAGES
                        && !huge.is_broken()
                        && Frame::are_empty(self.frames.range(pfn, count))
                })
            };
            let Some((one, other)) = whole(one).zip(whole(other)) else {
                (0..count).for_each(|index| self.swap_page(one.plus(index), other.plus(index)));
                continue;
            };
            for (huge, entry) in [(one, other.record.entry()), (other, one.record.entry())] {
                match entry {
                    Some(entry) => huge.publish(entry),
                    None => drop(huge.record.retire()),
                }
            }
        }
    }

    #[cfg(CONFIG_MIGRATION)]
    fn swap_page(&self, one: Pfn, other: Pfn) {
        if [one, other]
            .iter()
            .any(|&pfn| self.frames.get(pfn).is_some_and(|frame| !frame.is_plain()))
        {
            return;
        }
        for (pfn, entry) in [(one, self.page_entry(other)), (other, self.page_entry(one))] {
            if self
                .frames
                .get(pfn)
                .and_then(|frame| frame.0.retire())
                .is_none()
            {
                self.remove_from_huge(pfn, 1);
            }
            match entry.map(|entry| (entry, self.frame_for(pfn))) {
                Some((entry, Ok(frame))) => frame.0.publish(entry),
                Some((entry, Err(loss))) => {
                    self.discharge(entry.head, PAGE_SIZE);
                    self.lose(loss);
                }
                None => {}
            }
        }
    }

    /// Gives new pages the records of those that they are to replace, or none if those have none.
    #[cfg(CONFIG_MIGRATION)]
    pub(crate) fn copy_pages(&self, new: Pfn, old: Pfn, count: usize) {
        self.remove_pages(new, count);
        for index in 0..count {
            let entry = self.page_entry(old.plus(index));
            if let Some(Err(loss)) = entry.map(|entry| self.add_pages(new.plus(index), 1, entry)) {
                self.lose(loss);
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
