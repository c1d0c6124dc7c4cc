// SPDX-License-Identifier: GPL-2.0

//! Random heaps, with pointers that favour the edges of things.

use fastrand::Rng;

use super::heap::*;
use crate::engine::ranges::Span;
use crate::engine::record::Flags;
use crate::engine::{PAGE_SIZE, WORD};
use crate::geometry::Slab;
use crate::seeds::{one_in, pick};

pub fn heap(rng: &mut Rng) -> Heap {
    let mut heap = Heap {
        cpus: rng.usize(1..4),
        ..Heap::default()
    };
    let mut holders = add_slabs(rng, &mut heap);
    for (home, start) in [
        (Home::Region, DIRECT_MAP),
        (Home::Region, ROOTS - (1 << 20)),
        (Home::Vmalloc, VMALLOC),
        (Home::PerCpu, CHUNKS[0]),
        (Home::PerCpu, CHUNKS[1]),
    ] {
        for span in row(rng, start, 0..5) {
            heap.add(home, span.start, span.size());
            heap.objects.last_mut().unwrap().min_count = pick(rng, &[1, 1, 1, 1, 2, 3]);
        }
    }
    heap.roots = row(rng, ROOTS, 1..4);
    annotate(rng, &mut heap);

    holders.extend(heap.objects.iter().flat_map(|object| heap.copies(object)));
    let targets: Vec<Span> = (heap.objects.iter().map(|object| object.span))
        .chain(holders.iter().copied())
        .collect();
    if targets.is_empty() {
        return heap;
    }
    for _ in 0..holders.len() * rng.usize(1..4) {
        let (holder, target) = (pick(rng, &holders), pick(rng, &targets));
        add_words(rng, &mut heap, holder, target);
    }
    for _ in 0..rng.usize(4..16) {
        let (root, target) = (pick(rng, &heap.roots), pick(rng, &targets));
        add_words(rng, &mut heap, root, target);
    }
    heap
}

/// Spans of any alignment, some of which touch.
fn row(rng: &mut Rng, mut end: usize, count: std::ops::Range<usize>) -> Vec<Span> {
    let count = rng.usize(count);
    let next = |_| {
        let gap = pick(rng, &[0, 0, 4, 8, 100]);
        let span = Span::new(end + gap, pick(rng, &[4, 8, 20, 64, 200, 4096, 6001]));
        end = span.end;
        span
    };
    (0..count).map(next).collect()
}

/// Gives some slots that are free or untracked.
fn add_slabs(rng: &mut Rng, heap: &mut Heap) -> Vec<Span> {
    let (mut base, mut untracked) = (SLABS, Vec::new());
    for _ in 0..rng.usize(..6) {
        let slab = Slab::random(rng);
        heap.slabs.insert(base, slab);
        let starts: Vec<usize> = slab.starts(base).collect();
        // A run of neighbours, anywhere in the slab.
        for &start in starts.iter().skip(rng.usize(..starts.len())).take(10) {
            if !one_in(rng, 4) {
                heap.add(Home::Slab, start, slab.size);
                continue;
            }
            untracked.push(Span::new(start, slab.size));
            if rng.bool() {
                heap.add(Home::Slab, start, slab.size);
                heap.objects.last_mut().unwrap().flags = Flags::UNJUDGED;
            }
            // A driver may carve an object out of one that is not judged.
            if rng.bool() {
                heap.add(Home::Region, start + slab.size / 2, slab.size.div_ceil(2));
            }
        }
        base += slab.pages * PAGE_SIZE;
    }
    untracked
}

fn annotate(rng: &mut Rng, heap: &mut Heap) {
    let mut areas = Vec::new();
    for object in heap
        .objects
        .iter_mut()
        .filter(|object| object.flags == Flags::NONE)
    {
        for (flag, rarity) in [
            (Flags::NO_SCAN, 10),
            (Flags::NOT_LEAK, 20),
            (Flags::AREAS, 6),
        ] {
            if one_in(rng, rarity) {
                object.flags = object.flags | flag;
            }
        }
        // An area can outlast its flag, and can run on into a neighbour's.
        for _ in 0..rng.usize(..3) {
            areas.push(Span::new(near(rng, object.span), rng.usize(1..100)));
        }
    }
    areas.sort();
    for area in areas {
        if heap.areas.last().is_none_or(|last| last.end < area.start) {
            heap.areas.push(area);
        }
    }
}

/// An address in `span`, or just outside it.
fn near(rng: &mut Rng, span: Span) -> usize {
    let Span { start, end } = span;
    let inside = rng.usize(start..end);
    pick(
        rng,
        &[
            start,
            start,
            inside,
            inside,
            inside,
            end - 1,
            end,
            start - 1,
        ],
    )
}

/// Often several, for the objects that need more than one reference.
fn add_words(rng: &mut Rng, heap: &mut Heap, holder: Span, target: Span) {
    for _ in 0..rng.usize(1..4) {
        let at = near(rng, holder) / WORD * WORD;
        let word = match one_in(rng, 10) {
            true => rng.usize(..) >> rng.usize(..64),
            false => near(rng, target),
        };
        heap.words.insert(at, word);
        if one_in(rng, 6) {
            heap.bookkeeping.insert(at);
        }
        if one_in(rng, 400) {
            heap.unreadable_pages.insert(at / PAGE_SIZE);
        }
    }
}
