// SPDX-License-Identifier: GPL-2.0

//! C++ puts an array's count before its elements, so the pointer to an empty array is past its block.

use super::mark::Sparse;
use crate::engine::WORD;
use crate::engine::ranges::Span;
use crate::process::heap::Allocation;
use crate::process::procfs::AddressSpace;
use foldhash::HashSet;

/// The byte that `block`'s pointer would be to, if it were such an array.
pub fn beyond(block: &Allocation) -> Option<Span> {
    (block.span.size() == WORD).then(|| Span::new(block.span.end, 1))
}

/// Takes those that are held in this way out of `leaks`. They have no pointers, so they hold no others.
pub fn spare(
    leaks: &mut Vec<Allocation>,
    pointers: &Sparse,
    roots: &[usize],
    memory: &AddressSpace,
) {
    let mut ends: HashSet<_> = leaks.iter().filter_map(beyond).map(|it| it.start).collect();
    let words = (pointers.0.iter().map(|found| found.word)).chain(roots.iter().copied());
    let held: HashSet<_> = words.filter(|word| ends.remove(word)).collect();
    leaks.retain(|it| !held.contains(&it.span.end) || memory.word(it.span.start) != Some(0));
}
