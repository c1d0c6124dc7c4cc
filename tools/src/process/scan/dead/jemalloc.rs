// SPDX-License-Identifier: GPL-2.0

//! jemalloc 5's bookkeeping, which points to blocks that are in use.

use crate::engine::WORD;
use crate::engine::ranges::Span;
use crate::process::scan::pointers::Pointers;

const HUGE_PAGE: usize = 2 << 20;

/// The words on either side of the stacks of a thread's cache. A slot keeps its pointer when the
/// block is handed out.
const BEFORE_CACHE: usize = usize::from_ne_bytes([0x7a; WORD]);
const AFTER_CACHE: usize = usize::from_ne_bytes([0xa7; WORD]);
const LARGEST_CACHE: usize = 256 << 10;

/// A block of its base allocator, which has the address of every slab and large block. It starts with
/// its size, a link, and a description of the part that is still unused.
fn base_block(address: usize, page: &[usize]) -> Option<Span> {
    let [size, _, _, unused, unused_size] = *page.first_chunk()?;
    let block = Span::new(address, size);
    let is_aligned = address % HUGE_PAGE == 0 && size % HUGE_PAGE == 0;
    (is_aligned && unused > address && unused.checked_add(unused_size) == Some(block.end))
        .then_some(block)
}

pub fn is_landmark(address: usize, page: &[usize]) -> bool {
    page[0] == BEFORE_CACHE && page[1] != BEFORE_CACHE || base_block(address, page).is_some()
}

fn cache(memory: &Pointers<'_>, address: usize) -> Option<Span> {
    let words = memory.peek(Span::new(address, LARGEST_CACHE));
    let is_slot = |word: &usize| word % WORD == 0 && word >> 47 == 0;
    let end = 1 + words.get(1..)?.iter().position(|word| !is_slot(word))?;
    (words[end] == AFTER_CACHE).then(|| Span::new(address, end * WORD))
}

pub fn dead_at(memory: &Pointers<'_>, address: usize, page: &[usize]) -> Option<Span> {
    match page[0] {
        BEFORE_CACHE => cache(memory, address),
        _ => base_block(address, page),
    }
}

/// Where a thread's cache is, from its thread-local storage. When the thread has ended, the words
/// around the cache are soon overwritten.
///
/// Each size class has three words there: the top of its stack, a count, and the low 16 bits of
/// three addresses. The last two are the stack's ends, and each stack starts where the last one stops.
pub fn cache_in(storage: &[u64]) -> Option<Span> {
    const FEWEST_CLASSES: usize = 16;
    let stack = |class: &[u64]| {
        let (top, start, end) = (
            class[0] as usize,
            (class[2] >> 16) as u16,
            (class[2] >> 32) as u16,
        );
        let below = usize::from((top as u16).wrapping_sub(start));
        let size = usize::from(end.wrapping_sub(start));
        (size > 0 && size % WORD == 0 && below <= size).then_some(())?;
        Some(Span::new(top.checked_sub(below)?, size))
    };
    (0..storage.len()).find_map(|first| {
        let mut stacks = storage[first..].chunks_exact(3).map_while(stack);
        let (mut cache, mut classes) = (stacks.next()?, 1);
        while let Some(next) = stacks.next().filter(|next| next.start == cache.end) {
            (cache.end, classes) = (next.end, classes + 1);
        }
        (classes >= FEWEST_CLASSES).then_some(cache)
    })
}
