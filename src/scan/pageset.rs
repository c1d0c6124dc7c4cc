// SPDX-License-Identifier: GPL-2.0

//! A set of frames. Unlike a list, it does not grow with the number of objects.

use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;

use crate::engine::ranges::Span;
use crate::sys::memory::Pfn;
use crate::sys::private::{self, List};

/// A bit for each frame of 128 MiB.
struct Section([AtomicU64; Self::FRAMES / 64]);

impl Section {
    const FRAMES: usize = 1 << 15;
}

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Section {}

pub(super) struct PageSet {
    /// For each section's worth of addresses, one more than its index in `sections`, or zero.
    places: List<u32>,
    sections: List<Section>,
}

impl PageSet {
    /// An empty set, with room for the frames of `ram`, which is sorted.
    pub(super) fn new(ram: &[Span]) -> Result<Self> {
        let numbers = |span: &Span| {
            Pfn::at(span.start).0 / Section::FRAMES..Pfn::at(span.end).0.div_ceil(Section::FRAMES)
        };
        let mut places = private::zeroed_list(ram.last().map_or(0, |last| numbers(last).end))?;
        let mut count = 0;
        for number in ram.iter().flat_map(numbers) {
            if let Some(place @ 0) = places.get_mut(number) {
                count += 1;
                *place = count;
            }
        }
        let sections = private::zeroed_list(count as usize)?;
        Ok(Self { places, sections })
    }

    #[inline(always)]
    fn section(&self, number: usize) -> Option<&Section> {
        self.sections
            .get((*self.places.get(number)? as usize).wrapping_sub(1))
    }

    #[inline(always)]
    fn word(&self, Pfn(pfn): Pfn) -> Option<(&AtomicU64, u64)> {
        let section = self.section(pfn / Section::FRAMES)?;
        Some((&section.0[pfn % Section::FRAMES / 64], 1 << (pfn % 64)))
    }

    /// False if there is no room for it.
    pub(super) fn insert(&self, pfn: Pfn) -> bool {
        (self.word(pfn))
            .map(|(word, bit)| word.fetch_or(bit, Ordering::Relaxed))
            .is_some()
    }

    #[inline(always)]
    pub(super) fn contains(&self, pfn: Pfn) -> bool {
        (self.word(pfn)).is_some_and(|(word, bit)| word.load(Ordering::Relaxed) & bit != 0)
    }

    /// Takes each frame out, and visits it. Those that are put in meanwhile may stay.
    pub(super) fn drain(&self, mut visit: impl FnMut(Pfn) -> Result) -> Result {
        for (number, section) in
            (0..self.places.len()).filter_map(|number| Some((number, self.section(number)?)))
        {
            for (index, word) in
                (section.0.iter().enumerate()).filter(|(_, word)| word.load(Ordering::Relaxed) != 0)
            {
                let bits = word.swap(0, Ordering::Relaxed);
                for bit in (0..64).filter(|bit| bits & (1 << bit) != 0) {
                    visit(Pfn(number * Section::FRAMES + index * 64 + bit))?;
                }
            }
        }
        Ok(())
    }
}
