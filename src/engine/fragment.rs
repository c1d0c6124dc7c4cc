// SPDX-License-Identifier: GPL-2.0

//! References that are a page and an offset, as in a scatterlist, a `bio_vec` or an skb's fragment.
//!
//! Each is a pointer to a page's descriptor, followed by an offset and a length of 32 bits each.
//! Which of the two comes first depends on the type, which a scan does not know. So both readings
//! are tried, and one counts only if it lies within a single object. That leaves the page's other
//! objects alone.

use super::ranges::Span;
use super::WORD;

/// What the last entry of a scatterlist adds to its pointer.
pub(crate) const LAST_ENTRY: usize = 2;
/// The block layer joins buffers that lie side by side, and those are made of whole sectors.
pub(crate) const SECTOR: usize = 512;
/// No allocation that could be held in this way is larger.
const LONGEST: usize = 4 << 20;
const BIO_VEC_SIZE: usize = 2 * WORD;
const SCATTERLIST_SIZE: usize = 4 * WORD;

/// One way to read a reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    pub(crate) span: Span,
    /// Whether it could be a `bio_vec`, which may cover several buffers.
    pub(crate) is_vector: bool,
}

/// What `pair`, the word after a pointer to `page`, can mean. `is_last` is the pointer's tag.
///
/// There must be a length. Arrays of bare page pointers are everywhere, and many are stale.
pub(crate) fn readings(page: usize, is_last: bool, pair: usize) -> impl Iterator<Item = Fragment> {
    let (first, second) = (pair as u32 as usize, pair >> 32);
    [(first, second, false), (second, first, true)]
        .into_iter()
        .filter(move |&(offset, length, is_vector)| {
            length > 0 && offset + length <= LONGEST && !(is_vector && is_last)
        })
        .map(move |(offset, length, is_vector)| Fragment {
            span: Span::new(page.wrapping_add(offset), length),
            is_vector,
        })
}

/// Whether the entries after the one `at` an address are spaced as a scatterlist's are.
pub(crate) fn is_in_scatterlist(at: usize, is_page_at: impl Fn(usize) -> bool) -> bool {
    is_page_at(at.wrapping_add(SCATTERLIST_SIZE)) && !is_page_at(at.wrapping_add(BIO_VEC_SIZE))
}
