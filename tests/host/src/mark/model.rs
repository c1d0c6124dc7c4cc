// SPDX-License-Identifier: GPL-2.0

//! What marking should find, by linear searches that share nothing with it.

use super::heap::*;
use crate::engine::ranges::Span;
use crate::engine::record::Flags;
use crate::engine::{PAGE_SIZE, WORD};
use crate::record::entry;

pub fn has(object: &Object, flags: Flags) -> bool {
    entry(object.flags).head.has(flags)
}

/// Whether all of the word `at` is in one of `spans`.
pub fn covers(spans: &[Span], at: usize) -> bool {
    spans
        .iter()
        .any(|span| span.start <= at && at + WORD <= span.end)
}

/// Whether `object` may keep a pointer `at` that address.
pub fn is_scanned(heap: &Heap, object: &Object, at: usize) -> bool {
    let is_limited = has(object, Flags::AREAS) && object.home != Home::PerCpu;
    covers(&heap.copies(object), at)
        && !has(object, Flags::NO_SCAN)
        && (!is_limited || covers(&heap.areas, at))
}

/// Whether the word `at` counts as a reference to `object`.
pub fn refers(heap: &Heap, at: usize, object: &Object) -> bool {
    let word = heap.words.get(&at).copied().unwrap_or(0);
    let is_in = |word| (object.span.start..object.span.end).contains(&word);
    // The allocator itself points to the start of each CPU's copy of a chunk.
    let is_in_copy = |cpu| {
        let pointer = word.wrapping_sub(cpu_offset(cpu));
        is_in(pointer) && !CHUNKS.contains(&pointer)
    };
    let points = match object.home {
        Home::Slab | Home::Region => is_in(word),
        Home::Vmalloc => is_in(word) && !heap.bookkeeping.contains(&at),
        Home::PerCpu => is_in(word) || (0..heap.cpus).any(is_in_copy),
    };
    points && !has(object, Flags::UNJUDGED) && !heap.unreadable_pages.contains(&(at / PAGE_SIZE))
}

/// For each object that is referenced, how many others lie between it and the roots.
pub fn depths(heap: &Heap) -> Vec<Option<usize>> {
    let mut depths = vec![None; heap.objects.len()];
    let words = || heap.words.keys().copied();
    let mut seen: Vec<usize> = words().filter(|&at| covers(&heap.roots, at)).collect();
    for depth in 0.. {
        let is_reached = |object: &Object| {
            let count = seen.iter().filter(|&&at| refers(heap, at, object)).count();
            has(object, Flags::NOT_LEAK) || count >= object.min_count as usize
        };
        let new: Vec<usize> = (0..depths.len())
            .filter(|&index| depths[index].is_none() && is_reached(&heap.objects[index]))
            .collect();
        if new.is_empty() {
            break;
        }
        for index in new {
            depths[index] = Some(depth);
            seen.extend(words().filter(|&at| is_scanned(heap, &heap.objects[index], at)));
        }
    }
    depths
}
