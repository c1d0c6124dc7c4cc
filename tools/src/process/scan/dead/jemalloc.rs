// SPDX-License-Identifier: GPL-2.0

//! jemalloc 5's bookkeeping, which points to blocks that are in use.

use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};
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

/// The address of the word after a thread's cache, if that is in this page.
pub fn cache_end(address: usize, page: &[usize]) -> Option<usize> {
    let index = page.iter().position(|word| *word == AFTER_CACHE)?;
    (page.get(index + 1) != Some(&AFTER_CACHE)).then_some(address + index * WORD)
}

fn whole_caches(memory: &Pointers<'_>) -> impl Iterator<Item = Span> {
    let starts = memory
        .landmarks
        .pages(memory)
        .filter(|it| it.1[0] == BEFORE_CACHE);
    starts.filter_map(|(address, _)| cache(memory, address))
}

/// The ends of the caches whose threads have ended, and whose first pages have been reused.
fn remnants(memory: &Pointers<'_>, whole: &[Span]) -> Vec<usize> {
    let ends = memory.landmarks.cache_ends.values().copied();
    let is_whole = |end: usize| whole.binary_search_by_key(&end, |cache| cache.end).is_ok();
    (ends.filter(|&end| memory.is_in_use(end) && !is_whole(end))).collect()
}

/// What has taken over a remnant is known to be in use, unless that happened before the probes were
/// there. So `older` has the remnants of that time, if they are known.
pub fn find_dead(memory: &Pointers<'_>, older: Option<&[usize]>, dead: &mut Vec<Span>) {
    let pages = memory.landmarks.pages(memory);
    dead.extend(pages.filter_map(|(address, page)| base_block(address, page)));
    let whole: Vec<_> = whole_caches(memory).collect();
    if let (Some(older), Some(sample)) = (older, whole.first()) {
        let new = remnants(memory, &whole)
            .into_iter()
            .filter(|end| !older.contains(end));
        let new = new.map(|end| Span::from(end.wrapping_sub(sample.size())..end));
        dead.extend(new.filter(|cache| cache.start % PAGE_SIZE == 0));
    }
    dead.extend(whole);
}

/// For a later [`find_dead`].
pub fn present_remnants(memory: &Pointers<'_>) -> Vec<usize> {
    remnants(memory, &whole_caches(memory).collect::<Vec<_>>())
}
