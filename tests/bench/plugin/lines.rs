// SPDX-License-Identifier: GPL-2.0

//! Which writes would take a cache line from another CPU.
//!
//! Emulated CPUs run in long turns, so the order of their accesses means nothing. This counts the
//! worst order: each access by another CPU can make one write fetch the line back.

use std::collections::HashMap;

const LINE: u64 = 64;

/// What one CPU did to one line.
#[derive(Clone, Copy, Default)]
struct Uses {
    all: u64,
    writes: u64,
    locked_writes: u64,
}

/// What one CPU did, by line.
#[derive(Default)]
pub struct Lines(HashMap<u64, Uses>);

impl Lines {
    pub fn note(&mut self, address: u64, is_write: bool, is_locked: bool) {
        let uses = self.0.entry(address / LINE).or_default();
        uses.all += 1;
        uses.writes += u64::from(is_write);
        uses.locked_writes += u64::from(is_write && is_locked);
    }
}

/// The writes to lines that another CPU uses, and those of them that are locked instructions.
pub fn shared_writes(cpus: &[Lines]) -> (u64, u64) {
    let each = || cpus.iter().flat_map(|cpu| &cpu.0);
    let mut totals = HashMap::<u64, u64>::new();
    each().for_each(|(&line, uses)| *totals.entry(line).or_default() += uses.all);
    each().fold((0, 0), |(all, locked), (line, uses)| {
        let by_others = totals[line] - uses.all;
        (
            all + uses.writes.min(by_others),
            locked + uses.locked_writes.min(by_others),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cpu(accesses: &[(u64, bool, usize)]) -> Lines {
        let mut lines = Lines::default();
        for &(address, is_write, times) in accesses {
            (0..times).for_each(|_| lines.note(address, is_write, address == 0));
        }
        lines
    }

    #[test]
    fn every_write_to_a_common_counter_counts() {
        assert_eq!(
            shared_writes(&[cpu(&[(0, true, 50)]), cpu(&[(0, true, 50)])]),
            (100, 100)
        );
    }

    #[test]
    fn a_neighbour_in_the_line_counts_and_one_in_the_next_does_not() {
        let reader = |address| cpu(&[(address, false, 1000)]);
        assert_eq!(shared_writes(&[cpu(&[(8, true, 50)]), reader(63)]), (50, 0));
        assert_eq!(shared_writes(&[cpu(&[(8, true, 50)]), reader(64)]), (0, 0));
    }

    #[test]
    fn one_look_from_outside_costs_one_write() {
        assert_eq!(
            shared_writes(&[cpu(&[(0, true, 50)]), cpu(&[(0, false, 1)])]),
            (1, 1)
        );
    }
}
