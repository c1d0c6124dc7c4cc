// SPDX-License-Identifier: GPL-2.0

//! Marking against the model, on random heaps.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::heap::{Heap, Home};
use super::machine::Machine;
use super::{model, random};
use crate::engine::mark::{Holder, Link};
use crate::engine::record::Flags;
use crate::engine::WORD;
use crate::seeds::for_each_seed;

const HEAPS: u64 = 300;

#[test]
fn exactly_the_reachable_objects_are_reached() {
    for_each_seed(HEAPS, |rng| {
        let heap = random::heap(rng);
        let depths = model::depths(&heap);
        for explain in [false, true] {
            let machine = Machine::new(&heap);
            machine.mark(explain).unwrap();
            for ((object, depth), reached) in
                heap.objects.iter().zip(&depths).zip(machine.reached())
            {
                assert_eq!(reached, depth.is_some(), "{object:x?}");
            }
        }
    });
}

#[test]
fn a_queue_with_hardly_any_room_misses_nothing() {
    for_each_seed(HEAPS, |rng| {
        let mut heap = random::heap(rng);
        // Scanning again counts a reference again, which can only keep an object.
        (heap.objects.iter_mut()).for_each(|object| object.min_count = object.min_count.min(1));
        let (roomy, mut tight) = (Machine::new(&heap), Machine::new(&heap));
        tight.capacity = rng.usize(1..4);
        roomy.mark(false).unwrap();
        tight.mark(false).unwrap();
        assert_eq!(tight.reached(), roomy.reached());
    });
}

#[test]
fn markers_that_share_the_roots_reach_the_same_objects() {
    for_each_seed(HEAPS, |rng| {
        let heap = random::heap(rng);
        let (alone, shared) = (Machine::new(&heap), Machine::new(&heap));
        alone.mark(false).unwrap();
        shared.mark_in_shares(rng.usize(1..5)).unwrap();
        assert_eq!(shared.reached(), alone.reached());
    });
}

#[test]
fn only_roots_and_reached_objects_are_read_and_each_word_once() {
    for_each_seed(HEAPS / 8, |rng| {
        let heap = random::heap(rng);
        let mut expected = Vec::new();
        let words = |start: usize, end| (start.next_multiple_of(WORD)..end).step_by(WORD);
        for root in &heap.roots {
            expected.extend(words(root.start, root.end).filter(|&at| model::covers(&[*root], at)));
        }
        for (object, _) in heap
            .objects
            .iter()
            .zip(model::depths(&heap))
            .filter(|(_, depth)| depth.is_some())
        {
            let all = heap
                .copies(object)
                .into_iter()
                .flat_map(|copy| words(copy.start, copy.end));
            expected.extend(all.filter(|&at| model::is_scanned(&heap, object, at)));
        }
        let machine = Machine::new(&heap);
        machine.mark(false).unwrap();
        let reads = machine.reads.take();
        let mut read: Vec<usize> = reads
            .iter()
            .flat_map(|span| words(span.start, span.end))
            .collect();
        read.sort_unstable();
        expected.sort_unstable();
        assert!(
            read == expected,
            "read {} words, expected {}",
            read.len(),
            expected.len()
        );
    });
}

/// The number of the object that `link` leads to.
fn target(heap: &Heap, link: &Link) -> usize {
    let found = heap.objects.iter().position(|object| {
        object.span == link.to.span
            && (object.home == Home::PerCpu) == link.to.is_percpu
            && !model::has(object, Flags::UNJUDGED)
    });
    found.unwrap_or_else(|| panic!("{link:x?} leads to no object"))
}

#[test]
fn each_reached_object_is_explained_by_a_true_and_shortest_chain() {
    for_each_seed(HEAPS, |rng| {
        let heap = random::heap(rng);
        let links = Machine::new(&heap).mark(true).unwrap();
        let mut depths = vec![None; heap.objects.len()];
        for link in &links {
            let to = target(&heap, link);
            let (is_held, depth) = match link.holder {
                Holder::Decree => (model::has(&heap.objects[to], Flags::NOT_LEAK), 0),
                Holder::Task { pid } => (model::covers(&[heap.roots[pid as usize]], link.at), 0),
                Holder::Object(index) => {
                    let from = target(&heap, &links[index]);
                    let depth: usize = depths[from].expect("a holder comes before what it holds");
                    (
                        model::is_scanned(&heap, &heap.objects[from], link.at),
                        depth + 1,
                    )
                }
                other => panic!("nothing was held by {other:?}"),
            };
            assert!(is_held, "{link:x?}");
            assert!(
                link.holder == Holder::Decree || model::refers(&heap, link.at, &heap.objects[to])
            );
            assert_eq!(depths[to].replace(depth), None, "a second {link:x?}");
        }
        assert_eq!(depths, model::depths(&heap));
    });
}

/// Otherwise the properties above could hold for want of cases.
#[test]
fn random_heaps_have_leaks_and_long_chains_of_every_kind() {
    let mut seen = BTreeSet::new();
    for seed in 0..HEAPS {
        let heap = random::heap(&mut Rng::with_seed(seed));
        for (object, depth) in heap.objects.iter().zip(model::depths(&heap)) {
            seen.insert((
                object.home as u8,
                object.min_count > 1,
                depth.map(|depth| depth.min(3)),
            ));
        }
    }
    for home in [Home::Slab, Home::Region, Home::Vmalloc, Home::PerCpu] {
        for depth in [None, Some(0), Some(1), Some(2), Some(3)] {
            for needs_several in [false, home != Home::Slab] {
                assert!(
                    seen.contains(&(home as u8, needs_several, depth)),
                    "{home:?} at {depth:?}"
                );
            }
        }
    }
}
