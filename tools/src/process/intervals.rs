// SPDX-License-Identifier: GPL-2.0

//! Ranges of addresses that change as mappings do: a new one cuts into those before it.

use crate::engine::ranges::Span;
use std::collections::BTreeMap;

/// Disjoint spans with a value each, by their starts.
#[derive(Clone)]
pub struct Intervals<T>(BTreeMap<usize, (usize, T)>);

impl<T> Default for Intervals<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy> Intervals<T> {
    pub fn iter(&self) -> impl Iterator<Item = (Span, T)> {
        (self.0.iter()).map(|(&start, &(end, value))| (Span::from(start..end), value))
    }

    /// Highest first.
    pub fn overlapping(&self, span: Span) -> impl Iterator<Item = (Span, T)> {
        (self.0.range(..span.end).rev())
            .map(|(&start, &(end, value))| (Span::from(start..end), value))
            .take_while(move |(other, _)| other.end > span.start)
    }

    /// What is cut in two has its value changed by `split`, in both parts.
    pub fn remove(&mut self, span: Span, split: impl Fn(T) -> T) {
        if span.size() == 0 {
            return;
        }
        for (other, value) in self.overlapping(span).collect::<Vec<_>>() {
            self.0.remove(&other.start);
            let (has_head, has_tail) = (other.start < span.start, other.end > span.end);
            let value = if has_head && has_tail {
                split(value)
            } else {
                value
            };
            if has_head {
                self.0.insert(other.start, (span.start, value));
            }
            if has_tail {
                self.0.insert(span.end, (other.end, value));
            }
        }
    }

    pub fn insert(&mut self, span: Span, value: T) {
        self.remove(span, |value| value);
        if span.size() > 0 {
            self.0.insert(span.start, (span.end, value));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_agree_with_a_value_for_each_address() {
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut intervals, mut model) = (Intervals::default(), [None; 40]);
            for value in 0..20 {
                let span = Span::new(rng.usize(..30), rng.usize(..10));
                let value = rng.bool().then_some(value);
                match value {
                    Some(value) => intervals.insert(span, value),
                    None => intervals.remove(span, |value| value),
                }
                model[span.start..span.end].fill(value);
            }
            for (address, value) in model.into_iter().enumerate() {
                let found = intervals.overlapping(Span::new(address, 1));
                let found: Vec<_> = found.map(|(_, value)| value).collect();
                assert_eq!(found, Vec::from_iter(value), "seed {seed}");
            }
        }
    }
}
