// SPDX-License-Identifier: GPL-2.0

//! Tallies, against a count that is kept at each event.

use std::cell::RefCell;

use crate::engine::record::StackId;
use crate::engine::tally::{Swing, Tally};
use crate::seeds::{for_each_seed, one_in, pick};

/// For two stacks that share a place.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Counts {
    live: [i64; 2],
    peak: [i64; 2],
}

#[derive(Default)]
struct Shared(RefCell<(Counts, usize)>);

impl Shared {
    fn publish(&self, Swing { stack, rise, fall }: Swing) {
        let (counts, updates) = &mut *self.0.borrow_mut();
        if let Some(index) = (stack.0 as usize).checked_sub(1) {
            counts.peak[index] = counts.peak[index].max(counts.live[index] + rise as i64);
            counts.live[index] += rise as i64 - fall as i64;
            *updates += 1;
        }
    }

    /// As the store does it.
    fn event(&self, tally: &Tally, index: usize, change: i64) {
        let (stack, bytes) = (StackId(index as u32 + 1), change.unsigned_abs() as usize);
        let publish = |swing| self.publish(swing);
        if change < 0 && !tally.try_subtract(stack, bytes) {
            tally.apply(stack, bytes, |swing| swing.minus(bytes), || true, publish);
        } else if change > 0 && !tally.try_add(stack, bytes) && !tally.try_rise(stack, bytes) {
            tally.apply(stack, bytes, |swing| swing.plus(bytes), || true, publish);
        }
    }

    fn settled(&self, tallies: &[Tally]) -> (Counts, usize) {
        (tallies.iter().filter_map(Tally::take)).for_each(|swing| self.publish(swing));
        *self.0.borrow()
    }
}

#[test]
fn counts_come_out_exact_and_peaks_within_their_bound() {
    for_each_seed(200, |rng| {
        let tallies: Vec<Tally> = (0..rng.usize(1..4)).map(|_| Tally::default()).collect();
        let (shared, mut exact, mut held) = (Shared::default(), Counts::default(), Vec::new());
        let (sizes, odds) = (
            &[8, 200, 4096, 900_000, 2 << 20][..rng.usize(1..=5)],
            rng.usize(2..500),
        );
        for turn in 0..4000 {
            let (index, change) = match held.len() {
                count @ 1.. if one_in(rng, if turn / 700 % 2 == 0 { 5 } else { 1 }) => {
                    let (index, bytes): (usize, i64) = held.swap_remove(rng.usize(..count));
                    (index, -bytes)
                }
                _ => {
                    held.push((one_in(rng, odds).into(), pick(rng, sizes)));
                    held[held.len() - 1]
                }
            };
            shared.event(&tallies[rng.usize(..tallies.len())], index, change);
            exact.live[index] += change;
            exact.peak[index] = exact.peak[index].max(exact.live[index]);
        }
        let (counts, _) = shared.settled(&tallies);
        assert_eq!(counts.live, exact.live);
        for (peak, exact) in counts.peak.into_iter().zip(exact.peak) {
            let bound = (tallies.len() - 1) * 2 * Tally::BYTES;
            assert!(peak.abs_diff(exact) as usize <= bound, "{peak} for {exact}");
        }
    });
}

#[test]
fn a_burst_is_published_seldom_and_is_never_far_behind() {
    for bytes in [64, 4096] {
        let (shared, tally) = (Shared::default(), [Tally::default()]);
        let bound = (Tally::SLACK + Tally::OBJECTS * bytes as usize).min(Tally::BYTES) as i64;
        let mut live = 0;
        for change in [bytes, -bytes]
            .into_iter()
            .flat_map(|change| std::iter::repeat_n(change, 100_000))
        {
            shared.event(&tally[0], 0, change);
            live += change;
            assert!((shared.0.borrow().0.live[0] - live).abs() < bound);
        }
        let (counts, updates) = shared.settled(&tally);
        assert_eq!((counts.live[0], counts.peak[0]), (0, 100_000 * bytes));
        assert!(updates < 1000, "{updates}");
    }
}
