// SPDX-License-Identifier: GPL-2.0

//! Marking, on heaps that are small enough to read. `properties` has the random ones.

mod fragments;
mod heap;
mod machine;
mod model;
mod properties;
mod random;

use self::heap::*;
use self::machine::{Machine, Stop, CAPACITY};
use crate::engine::mark::{Holder, LARGE};
use crate::engine::ranges::Span;
use crate::engine::record::Flags;
use crate::engine::{PAGE_SIZE, WORD};
use crate::geometry::Slab;

const SIZE: usize = 40;
const STRIDE: usize = 64;

/// A slab with `count` objects between red zones.
fn slab_heap(count: usize) -> Heap {
    let pages = (count * STRIDE).div_ceil(PAGE_SIZE);
    let slab = Slab {
        stride: STRIDE,
        size: SIZE,
        padding: 8,
        pages,
    };
    let mut heap = Heap {
        slabs: [(SLABS, slab)].into(),
        ..Heap::default()
    };
    for start in slab.starts(SLABS).take(count) {
        heap.add(Home::Slab, start, SIZE);
    }
    heap
}

/// The address of an object of [`slab_heap`].
fn slot(number: usize) -> usize {
    SLABS + 8 + number * STRIDE
}

fn reached(heap: &Heap) -> Vec<bool> {
    let machine = Machine::new(heap);
    machine.mark(false).unwrap();
    machine.reached()
}

#[test]
fn a_pointer_to_any_byte_counts_but_not_one_to_a_red_zone() {
    let mut heap = slab_heap(4);
    for pointer in [slot(0), slot(1) + SIZE - 1, slot(2) + SIZE, slot(3) - 1] {
        heap.add_root(pointer);
    }
    assert_eq!(reached(&heap), [true, true, false, false]);
}

#[test]
fn a_cycle_is_reached_only_from_outside() {
    let mut heap = slab_heap(3);
    heap.words
        .extend([(slot(0), slot(1)), (slot(1), slot(0)), (slot(2), slot(2))]);
    assert_eq!(reached(&heap), [false; 3]);
    heap.add_root(slot(1));
    assert_eq!(reached(&heap), [true, true, false]);
}

#[test]
fn a_long_list_needs_no_memory_for_its_length() {
    let mut heap = slab_heap(2 * CAPACITY);
    heap.words
        .extend((1..2 * CAPACITY).map(|number| (slot(number - 1), slot(number))));
    heap.add_root(slot(0));
    assert!(!reached(&heap).contains(&false));
    let machine = Machine::new(&heap);
    assert_eq!(
        (machine.mark(false).err(), machine.overflows.get()),
        (None, 0)
    );
}

#[test]
fn the_allocators_own_pointer_keeps_no_vmalloc_area() {
    let mut heap = Heap::default();
    let area = heap.add(Home::Vmalloc, VMALLOC, PAGE_SIZE);
    let at = heap.add_root(area);
    heap.bookkeeping.insert(at);
    assert_eq!(reached(&heap), [false]);
    heap.add_root(area);
    assert_eq!(reached(&heap), [true]);
}

#[test]
fn an_object_needs_as_many_references_as_its_min_count() {
    let mut heap = Heap::default();
    let object = heap.add(Home::Region, DIRECT_MAP, 64);
    heap.objects[0].min_count = 2;
    heap.words.insert(object, object);
    heap.add_root(object);
    assert_eq!(reached(&heap), [false]);
    heap.add_root(object + 1);
    assert_eq!(reached(&heap), [true]);
}

#[test]
fn every_cpus_copy_of_an_object_is_scanned() {
    for chunk in CHUNKS {
        let mut heap = Heap {
            cpus: 2,
            ..slab_heap(3)
        };
        heap.add(Home::PerCpu, chunk, WORD);
        heap.words
            .extend((0..3).map(|cpu| (chunk.wrapping_add(cpu_offset(cpu)), slot(cpu))));
        heap.add_root(chunk);
        assert_eq!(reached(&heap), [true, true, false, true]);
    }
}

#[test]
fn annotations_limit_what_an_object_keeps_alive() {
    let mut heap = slab_heap(3);
    heap.words
        .extend([(slot(0), slot(1)), (slot(0) + WORD, slot(2))]);
    heap.areas.push(Span::new(slot(0) + WORD, WORD));
    for (flags, expected) in [
        (Flags::NONE, [true, true, true]),
        (Flags::AREAS, [true, false, true]),
        (Flags::AREAS | Flags::NO_SCAN, [true, false, false]),
    ] {
        heap.objects[0].flags = Flags::NOT_LEAK | flags;
        assert_eq!(reached(&heap), expected);
    }
}

#[test]
fn an_object_that_is_freed_while_it_waits_still_leads_to_its_children() {
    for (first, waiting) in [(0, 1), (1, 0)] {
        let mut heap = slab_heap(3);
        heap.roots.push(Span::new(ROOTS, 2 * WORD));
        heap.words.extend([
            (ROOTS, slot(0)),
            (ROOTS + WORD, slot(1)),
            (slot(waiting), slot(2)),
        ]);
        let mut machine = Machine::new(&heap);
        machine.freed_on_read = Some((slot(first), waiting));
        machine.mark(false).unwrap();
        assert_eq!(machine.records[waiting].head(), None);
        assert!(machine.reached()[2]);
    }
}

#[test]
fn copied_words_are_roots_at_any_position() {
    let mut heap = slab_heap(2);
    heap.words.insert(slot(0), slot(1));
    for position in 0..19 {
        let mut words = [7; 19];
        words[position] = slot(0);
        let (machine, holder) = (Machine::new(&heap), Holder::Descriptor { pfn: 9 });
        machine
            .with_marker(false, |mut marker| marker.root_words(&words, ROOTS, holder))
            .unwrap();
        assert_eq!(machine.reached(), [true, true]);

        let link = Machine::new(&heap).with_marker(true, |mut marker| {
            marker.root_words(&words, ROOTS, holder).unwrap();
            marker.into_links(|| false).unwrap()[0]
        });
        assert_eq!((link.holder, link.at), (holder, ROOTS + position * WORD));
    }
}

#[test]
fn the_bytes_of_roots_and_reached_objects_are_counted() {
    let mut heap = slab_heap(2);
    heap.words.insert(ROOTS, slot(0));
    let bytes = Machine::new(&heap).with_marker(false, |mut marker| {
        marker
            .root(Span::new(ROOTS, 2 * PAGE_SIZE), Holder::Unknown)
            .unwrap();
        marker.bytes_read()
    });
    assert_eq!(bytes, 2 * PAGE_SIZE + SIZE);
}

#[test]
fn a_signal_soon_ends_the_scan_of_a_huge_object() {
    let mut heap = Heap::default();
    let area = heap.add(Home::Vmalloc, VMALLOC, 64 << 20);
    heap.add_root(area);
    for explain in [false, true] {
        let machine = Machine::new(&heap);
        machine.pauses_left.set(2);
        assert_eq!(machine.mark(explain).err(), Some(Stop::Interrupted));
        assert!(
            machine
                .reads
                .take()
                .iter()
                .map(|span| span.size())
                .sum::<usize>()
                < 1 << 20
        );
    }
}

/// Going on would leave referenced objects white.
#[test]
fn a_full_queue_costs_time_and_only_an_explanation_fails() {
    // A comb: each object on its spine leaves a tooth waiting.
    let mut heap = slab_heap(2 * CAPACITY + 3);
    for spine in (0..=2 * CAPACITY).step_by(2) {
        let words = [
            (slot(spine), slot(spine + 1)),
            (slot(spine) + WORD, slot(spine + 2)),
        ];
        heap.words.extend(words);
    }
    heap.add_root(slot(0));
    assert_eq!(Machine::new(&heap).mark(true).err(), Some(Stop::NoMemory));

    let mut machine = Machine::new(&heap);
    machine.batch = 1;
    assert_eq!(machine.mark(false).err(), None);
    assert!(machine.overflows.get() > 0);
    assert!(!machine.reached().contains(&false));

    let mut machine = Machine::new(&heap);
    machine.capacity = 0;
    assert_eq!(machine.mark(false).err(), Some(Stop::NoMemory));
}

#[test]
fn only_a_large_object_is_put_off_and_its_children_are_reached_later() {
    let mut heap = slab_heap(3);
    let large = heap.add(Home::Vmalloc, VMALLOC, LARGE);
    let small = heap.add(Home::Vmalloc, VMALLOC + 2 * LARGE, LARGE - PAGE_SIZE);
    heap.words
        .extend([(large + LARGE - WORD, slot(0)), (small, slot(1))]);
    heap.add_root(large);
    heap.add_root(small);
    let machine = Machine::new(&heap);
    assert_eq!(machine.mark_in_shares(2), Ok(vec![Span::new(large, LARGE)]));
    assert_eq!(machine.reached(), [true, true, false, true, true]);
}

#[test]
fn a_long_array_of_pointers_needs_no_long_stack() {
    let mut heap = slab_heap(CAPACITY + 1);
    let table = heap.add(Home::Vmalloc, VMALLOC, (CAPACITY + 1) * WORD);
    heap.words
        .extend((0..=CAPACITY).map(|number| (table + number * WORD, slot(number))));
    heap.add_root(table);
    let machine = Machine::new(&heap);
    assert_eq!(machine.mark(false).err(), None);
    assert_eq!(machine.overflows.get(), 0);
}
