// SPDX-License-Identifier: GPL-2.0

//! References to a page that are no pointers: its frame's number, or its physical address.

use super::{PAGE_SHIFT, PAGE_SIZE, WORD};

/// The bits of a physical address. Page tables keep flags and encryption keys above them.
const ADDRESS_BITS: usize = 46;

/// A frame's number may have flags from this bit up.
const FLAGS_SHIFT: usize = 52;

/// The numbers of the frames that `word` may stand for. Most are chance, and some are no frames.
#[inline(always)]
pub(crate) fn frames_named_by(word: usize) -> impl Iterator<Item = usize> {
    let (low, high) = (word as u32 as usize, word >> 32);
    // Any hash would pass for a short address, so one may have only a byte of flags.
    let short = |half: usize| {
        if half & 0xf00 == 0 {
            half >> PAGE_SHIFT
        } else {
            0
        }
    };
    let is_pointer = word >> 56 == 0xff;
    // An XArray keeps a number shifted, with the lowest bit set.
    let value = if word & 1 == 1 { word >> 1 } else { 0 };
    let address = (word % (1 << ADDRESS_BITS)) >> PAGE_SHIFT;
    [
        address,
        word % (1 << FLAGS_SHIFT),
        value,
        low,
        high,
        short(low),
        short(high),
    ]
    .into_iter()
    .filter(move |&number| number != 0 && !is_pointer)
}

/// Whether `word`, `at` some address, is an empty bucket of a large hash table of `hlist_nulls`.
///
/// Each has its own index, so one such table would name every frame up to its size. `peek` reads
/// other words of the same page.
pub(crate) fn is_empty_bucket(
    word: usize,
    at: usize,
    peek: impl Fn(usize) -> Option<usize>,
) -> bool {
    let is_with = |stride: usize| {
        let table_of = |word: usize, at: usize| {
            (word & 1 == 1).then(|| at.wrapping_sub((word >> 1).wrapping_mul(stride)))
        };
        let table = table_of(word, at).filter(|table| table % PAGE_SIZE == 0);
        // Some buckets are in use, so several are tried.
        let mut others = (0..4).map(|index| at ^ (PAGE_SIZE / 2 + index * stride));
        table.is_some()
            && others.any(|other| peek(other).and_then(|word| table_of(word, other)) == table)
    };
    is_with(WORD) || is_with(2 * WORD)
}
