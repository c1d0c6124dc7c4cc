// SPDX-License-Identifier: GPL-2.0

//! One record for all the pages of a huge page, which may yet be split and freed bit by bit.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use super::record::{Entry, Flags, Record};

/// The pages in a huge page.
pub(crate) const HUGE_PAGES: usize = 512;
const BITS: usize = u64::BITS as usize;

/// A place for the record of a huge page. All zeros is an empty one.
///
/// A page has one owner at a time, so calls that run at once are for different pages.
#[derive(Debug, Default)]
pub(crate) struct Huge {
    pub(crate) record: Record,
    /// The number of bits in `gone`.
    missing: AtomicUsize,
    /// The pages that the record no longer stands for.
    gone: [AtomicU64; HUGE_PAGES / BITS],
}

impl Huge {
    pub(crate) fn publish(&self, entry: Entry) {
        if self.missing.load(Ordering::Relaxed) != 0 {
            self.missing.store(0, Ordering::Relaxed);
            (self.gone.iter()).for_each(|word| word.store(0, Ordering::Relaxed));
        }
        self.record.publish(entry);
    }

    /// Whether some pages have gone, and others not.
    pub(crate) fn is_broken(&self) -> bool {
        self.record.head().is_some() && self.missing.load(Ordering::Relaxed) != 0
    }

    /// What the page with this index would have as a record of its own.
    pub(crate) fn entry(&self, index: usize) -> Option<Entry> {
        let mut entry = self.record.entry()?;
        if index > 0 {
            entry.head = entry.head.with(Flags::TAIL);
        }
        let gone = self.gone.get(index / BITS)?.load(Ordering::Relaxed);
        (gone & (1 << (index % BITS)) == 0).then_some(entry)
    }

    /// Takes pages out. Gives the entry, and how many of them it stood for, if any.
    #[inline(always)]
    pub(crate) fn remove(&self, pages: Range<usize>) -> Option<(Entry, usize)> {
        let entry = self.record.entry()?;
        Some((entry, self.remove_live(pages))).filter(|&(_, count)| count > 0)
    }

    #[inline(never)]
    fn remove_live(&self, pages: Range<usize>) -> usize {
        if pages.len() == HUGE_PAGES {
            self.record.retire();
            return HUGE_PAGES.saturating_sub(self.missing.load(Ordering::Relaxed));
        }
        let mut count = 0;
        for (word, first) in self.gone.iter().zip((0..HUGE_PAGES).step_by(BITS)) {
            let below = |index: usize| match index.saturating_sub(first) {
                BITS.. => u64::MAX,
                bits => (1 << bits) - 1,
            };
            let new = below(pages.end) & !below(pages.start) & !word.load(Ordering::Relaxed);
            if new != 0 {
                count += (new & !word.fetch_or(new, Ordering::Relaxed)).count_ones() as usize;
            }
        }
        if count > 0 && self.missing.fetch_add(count, Ordering::Relaxed) + count == HUGE_PAGES {
            self.record.retire();
        }
        count
    }
}
