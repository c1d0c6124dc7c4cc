// SPDX-License-Identifier: GPL-2.0

//! glibc's arenas and the chunks in their bins.
//!
//! An arena points to the headers of free chunks, and a header overlaps the end of the block before it.

use crate::engine::WORD;
use crate::engine::ranges::Span;
use crate::process::scan::pointers::Pointers;

/// Each is two links to chunks. Those of an empty bin point two words before it, as if it were a chunk.
const BINS: usize = 127;
const HEADER: usize = 2 * WORD;
const BINS_SIZE: usize = BINS * 2 * WORD;

/// What is searched of a file's data, and of an arena from its start.
const LARGEST_DATA: usize = 1 << 20;
const LARGEST_ARENA: usize = 2304;
const MOST_ARENAS: usize = 2048;
/// Each takes two reads of the pause. The events cover those that were freed since attaching.
const MOST_CHUNKS: usize = 2048;

/// Where an arena's bins start, if one lies in `span`.
fn find_bins(memory: &Pointers<'_>, span: Span) -> Option<usize> {
    let words = memory.peek(span);
    let is_empty = |index: usize| {
        let own = (span.start + index * WORD).wrapping_sub(HEADER);
        words.get(index..index + 2) == Some(&[own, own])
    };
    // The last bin is never used.
    let last = (0..words.len()).rev().find(|&index| is_empty(index))?;
    let first = last.checked_sub(2 * (BINS - 1))?;
    let empty = (first..last).step_by(2).filter(|&index| is_empty(index));
    (empty.count() >= 8).then_some(span.start + first * WORD)
}

/// A chunk's memory after its header, if that lies within one mapping.
fn body(memory: &Pointers<'_>, chunk: usize, size_word: usize) -> Option<Span> {
    let whole = Span::new(chunk, size_word & !15);
    let is_sound = chunk % 16 == 0 && whole.size() > HEADER;
    (is_sound && whole.end <= memory.mapping_at(chunk)?.span.end)
        .then(|| Span::from(chunk + HEADER..whole.end))
}

/// The chunks of one bin, for as long as each agrees with its neighbours. A thread may have been
/// stopped while it was changing them.
fn free_chunks(memory: &Pointers<'_>, bin: usize, first: usize) -> impl Iterator<Item = Span> {
    let (mut previous, mut chunk) = (bin, first);
    std::iter::from_fn(move || {
        (chunk != bin && chunk % 16 == 0).then_some(())?;
        let [_, size, next, back] = memory.peek(Span::new(chunk, 4 * WORD))[..] else {
            return None;
        };
        let body = body(memory, chunk, size).filter(|_| back == previous)?;
        let [footer, flags] = memory.peek(Span::new(body.end, HEADER))[..] else {
            return None;
        };
        (previous, chunk) = (chunk, next);
        (footer == size & !15 && flags & 1 == 0).then_some(body)
    })
}

/// The chunk at the end of an arena's heap, from which new ones are cut.
fn top(memory: &Pointers<'_>, chunk: usize) -> Option<Span> {
    let body = body(memory, chunk, memory.word(chunk.checked_add(WORD)?)?)?;
    (body.end % crate::engine::PAGE_SIZE == 0).then_some(body)
}

/// `file` is the name of the one that has the allocator.
pub fn find_dead(memory: &Pointers<'_>, file: &str, dead: &mut Vec<Span>) {
    let data = (memory.mappings.iter()).filter(|it| it.is_writable() && it.base_name() == file);
    let mut data = data.map(|it| Span::new(it.span.start, it.span.size().min(LARGEST_DATA)));
    let main = data.find_map(|span| find_bins(memory, span));
    let (mut arena, mut chunks) = (main, 0);
    for _ in 0..MOST_ARENAS {
        let Some(bins) = arena else { return };
        // Before the bins are the top and the last remainder. After them come a bitmap and the next arena.
        let start = bins - HEADER;
        let words = memory.peek(Span::new(start, HEADER + BINS_SIZE + 3 * WORD));
        dead.push(Span::new(start, HEADER + BINS_SIZE));
        dead.extend(top(memory, words[0]));
        for (index, links) in words[2..].chunks_exact(2).take(BINS).enumerate() {
            let free = free_chunks(memory, start + index * HEADER, links[0]);
            dead.extend(free.take(MOST_CHUNKS - chunks).inspect(|_| chunks += 1));
        }
        let next = Span::new(words[words.len() - 1] & !(WORD - 1), LARGEST_ARENA);
        arena = find_bins(memory, next).filter(|bins| Some(*bins) != main);
    }
}
