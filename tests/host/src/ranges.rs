// SPDX-License-Identifier: GPL-2.0

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::engine::ranges::{self, Span};
use crate::seeds::for_each_seed;

/// Small, so that spans often touch.
const LIMIT: usize = 64;

fn random_span(rng: &mut Rng, longest: usize) -> Span {
    Span::new(rng.usize(..LIMIT), rng.usize(1..=longest))
}

/// Sorted and disjoint. Some touch.
fn random_set(rng: &mut Rng) -> Vec<Span> {
    let mut end = 0;
    let count = rng.usize(..10);
    let next = |_| {
        let span = Span::new(end + rng.usize(..5), rng.usize(1..8));
        end = span.end;
        span
    };
    (0..count).map(next).collect()
}

fn addresses(spans: &[Span]) -> BTreeSet<usize> {
    spans.iter().flat_map(|span| span.start..span.end).collect()
}

#[test]
fn a_span_has_its_start_but_not_its_end() {
    let span = Span::new(10, 2);
    assert_eq!(
        [9, 10, 11, 12].map(|at| span.contains(at)),
        [false, true, true, false]
    );
}

#[test]
fn a_span_stops_at_the_end_of_the_address_space() {
    let span = Span::new(usize::MAX - 9, 100);
    assert_eq!(span.size(), 9);
    assert!(span.pieces(4096).eq([span]));
}

#[test]
fn a_moved_span_wraps_as_a_per_cpu_pointer_does() {
    assert_eq!(Span::new(usize::MAX - 15, 8).moved(32), Span::new(16, 8));
}

#[test]
fn an_empty_or_backward_span_has_no_size_and_no_pieces() {
    for span in [Span::new(5, 0), Span { start: 9, end: 5 }] {
        assert_eq!((span.size(), span.pieces(8).count()), (0, 0));
    }
}

#[test]
fn spans_overlap_if_they_share_an_address() {
    for_each_seed(1000, |rng| {
        let (one, other) = (random_span(rng, 20), random_span(rng, 20));
        assert_eq!(
            one.overlaps(other),
            !addresses(&[one]).is_disjoint(&addresses(&[other]))
        );
    });
}

#[test]
fn pieces_are_cut_at_each_multiple_and_nowhere_else() {
    for_each_seed(500, |rng| {
        let (span, unit) = (random_span(rng, 40), 1 << rng.usize(..6));
        let all: Vec<usize> = (span.start..span.end).collect();
        let expected = all
            .chunk_by(|a, b| a / unit == b / unit)
            .map(|run| Span::new(run[0], run.len()));
        assert!(span.pieces(unit).eq(expected), "{span:?} by {unit}");
    });
}

#[test]
fn find_agrees_with_a_linear_search() {
    for_each_seed(500, |rng| {
        let set = random_set(rng);
        for address in 0..2 * LIMIT {
            let expected = set
                .iter()
                .position(|span| (span.start..span.end).contains(&address));
            assert_eq!(
                ranges::find(&set, address),
                expected,
                "{address} in {set:?}"
            );
        }
    });
}

#[test]
fn merging_keeps_the_addresses_and_leaves_gaps_between_spans() {
    for_each_seed(1000, |rng| {
        let mut spans: Vec<Span> = (0..rng.usize(..10)).map(|_| random_span(rng, 12)).collect();
        spans.sort();
        let before = addresses(&spans);
        let kept = ranges::merge(&mut spans);
        assert_eq!(addresses(&spans[..kept]), before);
        assert!(spans[..kept]
            .windows(2)
            .all(|pair| pair[0].end < pair[1].start));
    });
}

#[test]
fn overlapping_agrees_with_a_filter() {
    for_each_seed(1000, |rng| {
        let (set, span) = (random_set(rng), random_span(rng, 30));
        let expected = set.iter().filter(|item| item.overlaps(span));
        assert!(
            ranges::overlapping(&set, span).iter().eq(expected),
            "{span:?} in {set:?}"
        );
    });
}

#[test]
fn subtracting_gives_each_uncovered_run_once() {
    for_each_seed(1000, |rng| {
        let (holes, span) = (random_set(rng), random_span(rng, 40));
        let left = Vec::from_iter(&addresses(&[span]) - &addresses(&holes));
        let expected = left
            .chunk_by(|a, b| a + 1 == *b)
            .map(|run| Span::new(run[0], run.len()));
        assert!(
            ranges::subtract(span, &holes).eq(expected),
            "{span:?} less {holes:?}"
        );
    });
}
