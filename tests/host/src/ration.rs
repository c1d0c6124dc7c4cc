// SPDX-License-Identifier: GPL-2.0

use crate::engine::ration::quota;
use crate::seeds::for_each_seed;

#[test]
fn the_quota_is_the_largest_that_fits_and_at_least_one() {
    for_each_seed(2000, |rng| {
        let counts: Vec<usize> = (0..rng.usize(..12)).map(|_| rng.usize(1..60)).collect();
        let room = rng.usize(..300);
        let taken = |quota: usize| counts.iter().map(|&count| count.min(quota)).sum::<usize>();
        let found = quota(counts.iter().copied(), room);
        if taken(usize::MAX) <= room {
            assert_eq!(found, usize::MAX);
        } else {
            assert_eq!(
                found,
                (1..60).rfind(|&quota| taken(quota) <= room).unwrap_or(1)
            );
        }
    });
}
