// SPDX-License-Identifier: GPL-2.0

//! Random cases that repeat.

use std::panic::{catch_unwind, AssertUnwindSafe};

use fastrand::Rng;

/// Checks `property` with each seed below `count`, or only with `KMEMLEAK_SEED`.
pub fn for_each_seed(count: u64, property: impl Fn(&mut Rng)) {
    let seeds = match std::env::var("KMEMLEAK_SEED") {
        Ok(text) => {
            let seed = text.parse().expect("KMEMLEAK_SEED is a decimal number");
            seed..=seed
        }
        Err(_) => 0..=count - 1,
    };
    for seed in seeds {
        let case = AssertUnwindSafe(|| property(&mut Rng::with_seed(seed)));
        assert!(catch_unwind(case).is_ok(), "with KMEMLEAK_SEED={seed}");
    }
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn one_in(rng: &mut Rng, count: usize) -> bool {
    rng.usize(..count) == 0
}
