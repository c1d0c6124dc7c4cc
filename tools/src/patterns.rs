// SPDX-License-Identifier: GPL-2.0

//! Matches a name against many patterns at once. `*` stands for any text, and `?` for one character.

use aho_corasick::AhoCorasick;
use std::collections::HashMap;
use wildmatch::WildMatch;

/// Each pattern is tried only on names that hold its rarest run of plain text, and one search finds
/// all of those runs.
pub struct Patterns {
    patterns: Vec<WildMatch>,
    runs: AhoCorasick,
    /// For each run, the patterns that it stands for. Some have no plain text, so the empty run.
    owners: Vec<Vec<usize>>,
}

fn runs_of(pattern: &str) -> impl Iterator<Item = &str> {
    pattern.split(['*', '?']).filter(|run| !run.is_empty())
}

impl Patterns {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Self {
        let patterns: Vec<_> = patterns.into_iter().collect();
        let mut uses = HashMap::<_, usize>::new();
        for run in patterns.iter().flat_map(|pattern| runs_of(pattern)) {
            *uses.entry(run).or_default() += 1;
        }
        let mut owners = HashMap::<_, Vec<_>>::new();
        for (index, pattern) in patterns.iter().enumerate() {
            let rarest = runs_of(pattern).min_by_key(|run| (uses[run], usize::MAX - run.len()));
            owners.entry(rarest.unwrap_or("")).or_default().push(index);
        }
        let (runs, owners): (Vec<_>, _) = owners.into_iter().unzip();
        Self {
            patterns: patterns.into_iter().map(WildMatch::new).collect(),
            runs: AhoCorasick::new(runs).expect("only gigabytes of patterns are too many"),
            owners,
        }
    }

    /// The indices of the patterns that match the whole of `name`, in no order.
    pub fn matching(&self, name: &str) -> impl Iterator<Item = usize> {
        let found = self.runs.find_overlapping_iter(name);
        let mut runs: Vec<_> = found.map(|run| run.pattern().as_usize()).collect();
        runs.sort_unstable();
        runs.dedup();
        (runs.into_iter().flat_map(|run| &self.owners[run]).copied())
            .filter(move |&index| self.patterns[index].matches(name))
    }

    pub fn matches(&self, name: &str) -> bool {
        self.matching(name).next().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn result_is_that_of_trying_each_pattern() {
        let mut matches = 0;
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut text = |letters: &[char]| -> String {
                (0..rng.usize(..6))
                    .map(|_| rng.choice(letters).unwrap())
                    .collect()
            };
            let list: Vec<_> = (0..12).map(|_| text(&['a', 'b', 'é', '*', '?'])).collect();
            let patterns = Patterns::new(list.iter().map(String::as_str));
            for _ in 0..20 {
                let name = text(&['a', 'b', 'é']);
                let mut found: Vec<_> = patterns.matching(&name).collect();
                found.sort_unstable();
                let fits = |&index: &usize| WildMatch::new(&list[index]).matches(&name);
                assert_eq!(found, Vec::from_iter((0..12).filter(fits)), "seed {seed}");
                matches += found.len();
            }
        }
        assert!(matches > 1000, "{matches}");
    }
}
