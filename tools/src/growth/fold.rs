// SPDX-License-Identifier: GPL-2.0

//! Puts together the stacks that rise from one cause.

use super::{Nature, Processes, Rising};
use crate::model::{Frame, Stack, Tally};
use serde::Serialize;
use std::collections::{BTreeMap, HashMap, HashSet};

/// Fewer objects than this are equal in number too often by chance.
const FEWEST_PAIRS: u64 = 8;

/// Stacks that rise together.
#[derive(Serialize)]
pub struct Cause {
    /// The fingerprint of the first of `stacks`.
    pub id: String,
    pub bytes_per_second: f64,
    #[serde(flatten)]
    pub live: Tally,
    pub samples: Vec<u64>,
    /// Of the largest part of the growth.
    pub nature: Nature,
    pub reclaimable: bool,
    pub processes: Processes,
    /// The one that stands for the cause, and then the others, fastest first.
    pub stacks: Vec<Rising>,
}

/// Sets of numbers that can be joined. Each number links to a lower one of its set, or to itself.
struct Sets(Vec<usize>);

impl Sets {
    fn first(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.first(a), self.first(b));
        self.0[a.max(b)] = a.min(b);
    }
}

fn functions(stack: &Stack) -> HashSet<String> {
    stack.callers().map(Frame::function).collect()
}

/// The sum of the weights of the stacks that pass through each function.
fn traffic<'a>(stacks: impl Iterator<Item = (&'a Stack, f64)>) -> HashMap<String, f64> {
    let mut sums = HashMap::new();
    for (stack, weight) in stacks {
        for function in functions(stack) {
            *sums.entry(function).or_default() += weight;
        }
    }
    sums
}

/// A sample may fall between two allocations that belong together.
fn is_one_for_one(fewer: u64, more: u64) -> bool {
    fewer >= FEWEST_PAIRS && more - fewer <= 1 + fewer / 200
}

/// The causes of `rising`, fastest first. `all` is every stack, rising or not.
///
/// Two stacks have one cause if the same program allocates most of both, and either they pass
/// through a function most of whose stacks rise, or they gain objects one for one.
pub fn fold(rising: Vec<Rising>, all: &[Stack]) -> Vec<Cause> {
    let everyone = traffic(all.iter().map(|stack| (stack, 1.0)));
    let risers = traffic(rising.iter().map(|entry| (&entry.stack, 1.0)));
    let is_telling = |name: &String| {
        everyone
            .get(name)
            .is_none_or(|all| 2.0 * risers[name] > *all)
    };

    let mut sets = Sets((0..rising.len()).collect());
    let mut firsts = HashMap::new();
    let mut gains = Vec::new();
    for (number, entry) in rising.iter().enumerate() {
        let program = entry.processes.chief();
        for function in functions(&entry.stack).into_iter().filter(is_telling) {
            sets.join(number, *firsts.entry((program, function)).or_insert(number));
        }
        gains.extend(program.map(|program| (program, entry.gained, number)));
    }
    gains.sort_unstable();
    for (a, b) in gains.iter().zip(gains.iter().skip(1)) {
        if a.0 == b.0 && is_one_for_one(a.1, b.1) {
            sets.join(a.2, b.2);
        }
    }

    let mut members: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (number, entry) in rising.into_iter().enumerate() {
        members.entry(sets.first(number)).or_default().push(entry);
    }
    let mut causes: Vec<_> = members.into_values().map(Cause::new).collect();
    causes.sort_by(|a, b| b.bytes_per_second.total_cmp(&a.bytes_per_second));
    causes
}

impl Cause {
    /// `stacks` is not empty.
    fn new(mut stacks: Vec<Rising>) -> Self {
        stacks.sort_by(|a, b| b.bytes_per_second.total_cmp(&a.bytes_per_second));
        let mut samples = vec![0; stacks[0].samples.len()];
        let mut processes = Processes::default();
        let mut rates: BTreeMap<Nature, f64> = BTreeMap::new();
        for entry in &stacks {
            (samples.iter_mut().zip(&entry.samples)).for_each(|(sum, bytes)| *sum += bytes);
            processes.join(&entry.processes);
            *rates.entry(entry.nature).or_default() += entry.bytes_per_second;
        }
        let largest = rates.iter().max_by(|a, b| a.1.total_cmp(b.1));
        let nature = largest.map_or(Nature::Kernel, |(nature, _)| *nature);

        // The function under which the most is allocated makes the object that owns the rest.
        let under = traffic((stacks.iter()).map(|entry| (&entry.stack, entry.bytes_per_second)));
        let weight = |entry: &Rising| {
            let site = entry.stack.site.as_ref().filter(|_| entry.nature == nature);
            site.map_or(0.0, |site| under[&site.function()])
        };
        let lead = (0..stacks.len())
            .rev()
            .max_by(|&a, &b| weight(&stacks[a]).total_cmp(&weight(&stacks[b])));
        stacks[..=lead.unwrap_or(0)].rotate_right(1);

        Self {
            id: stacks[0].fingerprint.clone(),
            bytes_per_second: rates.values().sum(),
            live: stacks.iter().map(|entry| entry.live).sum(),
            samples,
            nature,
            reclaimable: nature.is_reclaimable(),
            processes,
            stacks,
        }
    }

    pub fn lead(&self) -> &Rising {
        &self.stacks[0]
    }

    /// The bytes that it gained from the first sample to the last.
    pub fn rise(&self) -> u64 {
        (self.live.bytes).saturating_sub(self.samples.first().copied().unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::growth::processes::tests::processes;
    use crate::growth::samples::tests::stack;

    /// Each row is a program, its objects, their size and their frames. Returns each cause's sites.
    fn sites(rows: &[(&str, u64, u64, &str)]) -> Vec<String> {
        let rising: Vec<_> = (rows.iter())
            .map(|&(program, gained, size, frames)| Rising {
                bytes_per_second: (gained * size) as f64,
                gained,
                processes: processes(&[(program, 1)]),
                stack: stack(frames),
                ..Rising::default()
            })
            .collect();
        let mut all = vec![stack("steady write syscall"); 10];
        all.extend(rising.iter().map(|entry| entry.stack.clone()));
        let site = |entry: &Rising| entry.stack.frames[0].name();
        (fold(rising, &all).iter())
            .map(|cause| cause.stacks.iter().map(site).collect::<Vec<_>>().join(" "))
            .collect()
    }

    #[test]
    fn a_namespace_and_the_socket_that_keeps_it_are_one_cause_led_by_the_namespace() {
        let found = sites(&[
            ("proxy", 60, 8192, "table init_ipv4 copy_net syscall"),
            ("proxy", 30, 4096, "copy_net syscall"),
            ("proxy", 900, 128, "node add_file add_device init_loopback"),
            ("proxy", 90, 1024, "device init_loopback copy_net syscall"),
            ("proxy", 29, 2048, "sock socket syscall"),
        ]);
        assert_eq!(found, ["copy_net table node device sock"]);
    }

    #[test]
    fn a_path_that_everything_takes_joins_nothing() {
        let found = sites(&[
            ("agent", 100, 64, "one write syscall"),
            ("agent", 30, 64, "other write syscall"),
        ]);
        assert_eq!(found, ["one", "other"]);
    }

    #[test]
    fn different_programs_are_different_causes() {
        let found = sites(&[
            ("a", 100, 128, "one open syscall"),
            ("b", 100, 64, "other open syscall"),
        ]);
        assert_eq!(found, ["one", "other"]);
    }
}
