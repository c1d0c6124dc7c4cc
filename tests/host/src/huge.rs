// SPDX-License-Identifier: GPL-2.0

//! A huge page's record, against a record for each of its pages.

use crate::engine::huge::{Huge, HUGE_PAGES};
use crate::engine::record::{Entry, Flags, Head, NameId, StackId, Stamp};
use crate::seeds::{for_each_seed, one_in};

#[test]
fn each_page_is_given_up_once_however_the_frees_overlap() {
    for_each_seed(100, |rng| {
        let huge = Huge::default();
        for stamp in 1..4 {
            let head = Head::new(StackId(7), NameId(5), 1, Flags::NONE);
            huge.publish(Entry {
                head,
                stamp: Stamp(stamp),
            });
            let mut is_held = [true; HUGE_PAGES];
            while is_held.contains(&true) {
                for (index, &is_held) in is_held.iter().enumerate() {
                    let seen = huge
                        .entry(index)
                        .map(|entry| (entry.stamp.0, entry.head.has(Flags::TAIL)));
                    assert_eq!(seen, is_held.then_some((stamp, index > 0)));
                }
                assert_eq!(huge.is_broken(), is_held.contains(&false));
                let start = rng.usize(..HUGE_PAGES + 100).saturating_sub(100);
                let pages = match one_in(rng, 30) {
                    true => 0..HUGE_PAGES,
                    false => start..(start + rng.usize(1..200)).min(HUGE_PAGES),
                };
                let held = is_held[pages.clone()]
                    .iter()
                    .filter(|&&is_held| is_held)
                    .count();
                assert_eq!(
                    huge.remove(pages.clone()).map_or(0, |(_, count)| count),
                    held
                );
                is_held[pages].fill(false);
            }
            assert_eq!(huge.record.head(), None);
        }
    });
}
