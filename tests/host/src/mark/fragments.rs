// SPDX-License-Identifier: GPL-2.0

//! Objects that are held as a page and an offset.

use super::heap::*;
use super::reached;
use crate::engine::fragment::LAST_ENTRY;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};
use crate::geometry::Slab;

const PAGES: usize = 8;

fn full_slab(size: usize) -> Heap {
    let slab = Slab {
        stride: size,
        size,
        padding: 0,
        pages: PAGES,
    };
    let mut heap = Heap {
        slabs: [(SLABS, slab)].into(),
        ..Heap::default()
    };
    for start in slab.starts(SLABS) {
        heap.add(Home::Slab, start, size);
    }
    heap
}

fn descriptor(address: usize) -> usize {
    DESCRIPTORS + (address - DIRECT_MAP) / PAGE_SIZE * DESCRIPTOR_SIZE
}

fn pair(first: usize, second: usize) -> usize {
    first | (second << 32)
}

fn scatterlist(address: usize, length: usize, tag: usize) -> [usize; 4] {
    let pair = pair(address % PAGE_SIZE, length);
    [descriptor(address) | tag, pair, 0, 0]
}

fn bio_vec(address: usize, length: usize) -> [usize; 2] {
    [descriptor(address), pair(length, address % PAGE_SIZE)]
}

/// The numbers of the objects that a root with these words holds.
fn held(heap: &mut Heap, words: &[usize]) -> Vec<usize> {
    held_at(heap, ROOTS, words)
}

fn held_at(heap: &mut Heap, at: usize, words: &[usize]) -> Vec<usize> {
    heap.roots = vec![Span::new(at, size_of_val(words))];
    heap.words = (at..).step_by(WORD).zip(words.iter().copied()).collect();
    let numbered = reached(heap).into_iter().enumerate();
    numbered
        .filter_map(|(number, is_reached)| is_reached.then_some(number))
        .collect()
}

#[test]
fn each_kind_of_entry_holds_its_object_and_no_other() {
    for size in [64, 96, 192, 512, 1024, 4096, 8192] {
        let heap = &mut full_slab(size);
        for number in 1..heap.objects.len().min(100) {
            for (skipped, length) in [(0, size), (0, 1), (size / 2, size / 2), (size - 1, 1)] {
                let at = SLABS + number * size + skipped;
                let case = format!("{length} bytes at {skipped} in object {number} of {size}");
                let (last, vector) = (scatterlist(at, length, LAST_ENTRY), bio_vec(at, length));
                let chain = [scatterlist(at, length, 0), last].concat();
                assert_eq!(held(heap, &last), [number], "{case}");
                for words in [&vector[..], &chain] {
                    let found = held(heap, words);
                    // Near the start of a page, the other reading can fit an object too.
                    let most = if at % PAGE_SIZE < size { 2 } else { 1 };
                    assert!(found.contains(&number), "{case}");
                    assert!(found.len() <= most, "{case}: {found:?}");
                }
            }
        }
    }
}

#[test]
fn an_offset_may_count_from_the_first_page_of_several() {
    let words = [descriptor(SLABS), pair(100, 3 * PAGE_SIZE + 256)];
    assert_eq!(held(&mut full_slab(256), &words), [49]);
}

#[test]
fn a_bio_vec_holds_the_buffers_that_were_joined_in_it() {
    let words = bio_vec(SLABS + 7 * 512, 3 * 512);
    assert_eq!(held(&mut full_slab(512), &words), [7, 8, 9]);

    let mut heap = Heap::default();
    for number in 0..4 {
        heap.add(Home::Region, SLABS + number * 16384, 16384);
    }
    assert_eq!(held(&mut heap, &bio_vec(SLABS + 16384, 20480)), [1, 2]);
}

#[test]
fn a_length_that_is_not_whole_sectors_joins_nothing() {
    assert!(held(&mut full_slab(512), &bio_vec(SLABS, 3000)).is_empty());
}

#[test]
fn a_stale_entry_for_a_whole_page_holds_no_small_object() {
    let heap = &mut full_slab(256);
    for words in [
        &bio_vec(SLABS, PAGE_SIZE)[..],
        &scatterlist(SLABS, PAGE_SIZE, 0),
    ] {
        assert!(held(heap, words).is_empty());
    }
}

#[test]
fn a_bare_pointer_to_a_page_holds_nothing() {
    let (heap, page) = (&mut full_slab(4096), descriptor(SLABS));
    assert!(held(heap, &[page, page + DESCRIPTOR_SIZE, 0]).is_empty());
    assert!(held(heap, &[page + WORD, pair(0, 64)]).is_empty());
    assert_eq!(held(heap, &[page, pair(0, 64)]), [0]);
}

#[test]
fn a_link_between_descriptors_holds_nothing() {
    let (heap, words) = (&mut full_slab(512), [descriptor(SLABS), 2]);
    assert_eq!(held(heap, &words), [0]);
    assert!(held_at(heap, DESCRIPTORS + 2 * WORD, &words).is_empty());
}
