// SPDX-License-Identifier: GPL-2.0

//! Matches the puts of an object with its gets.
//!
//! A put does not say whose reference it drops. So each pair of places gets a score, and the best
//! pairs are matched first. The gets that are left over are those that no put seems to be for.

use super::history::{Action, History, Places, Taker};
use super::likeness::{Rarity, Traits};
use super::recording::End;
use std::collections::{BTreeMap, HashMap, HashSet};

/// What speaks for a pair, at most.
mod weight {
    pub const COMMON_CALLER: f64 = 8.0;
    pub const COMMON_WORDS: f64 = 4.0;
    /// In each object, they happen equally often.
    pub const IN_STEP: f64 = 3.0;
    /// The task that puts did nothing to the count since its get.
    pub const NEXT: f64 = 1.0;
    /// A first reference is seldom the one that is forgotten, and is mostly dropped last.
    pub const FIRST: f64 = 1.0;
    pub const FIRST_AND_LAST: f64 = 1.5;
    /// A module took it, and has a part in the put, or in no put at all.
    pub const SAME_MODULE: f64 = 2.0;
    pub const ABSENT_MODULE: f64 = -3.0;
    /// Objects were freed, and none of them had this get.
    pub const NEVER_WELL: f64 = -2.0;
    /// Only a race between CPUs can make it look so.
    pub const PUT_BEFORE_GET: f64 = -100.0;
    /// A pair that wins by less than this might as well have lost.
    pub const DOUBT: f64 = 1.5;
}

/// The gets or the puts of one place, in one object.
#[derive(Clone, Copy)]
struct Total {
    references: u64,
    /// The number of the first get, or of the last put.
    step: usize,
}

struct Totals {
    gets: BTreeMap<Taker, Total>,
    puts: BTreeMap<usize, Total>,
    /// How many references a task put straight after it took them.
    next: HashMap<(Taker, usize), u64>,
    steps: usize,
}

impl Totals {
    fn of(history: &History<'_>) -> Self {
        let (mut gets, mut puts, mut next) = (BTreeMap::new(), BTreeMap::new(), HashMap::new());
        let mut latest = HashMap::new();
        for (number, step) in history.steps.iter().enumerate() {
            let empty = Total {
                references: 0,
                step: number,
            };
            let before = latest.insert(step.pid, step.action);
            let total = match step.action {
                Action::Get(taker) => gets.entry(taker).or_insert(empty),
                Action::Put(place) => {
                    if let Some(Action::Get(taker)) = before {
                        *next.entry((taker, place)).or_default() += step.references;
                    }
                    let total = puts.entry(place).or_insert(empty);
                    total.step = number;
                    total
                }
            };
            total.references += step.references;
        }
        Self {
            gets,
            puts,
            next,
            steps: history.steps.len(),
        }
    }
}

pub struct Pair {
    pub get: Taker,
    pub put: usize,
    pub references: u64,
    score: f64,
}

/// References that no put was found for.
pub struct Leftover {
    pub get: Taker,
    pub references: u64,
    /// By how much it lost the put that it came nearest to having.
    pub margin: f64,
    /// The gets that won such a put narrowly.
    pub rivals: Vec<Taker>,
}

/// The result for one object.
pub struct Balance {
    pub pairs: Vec<Pair>,
    pub leftovers: Vec<Leftover>,
}

/// What all the objects have shown.
struct Evidence<'a> {
    traits: &'a [Traits],
    /// Over all objects, the references of each place, and the sum of the lesser of each two.
    gets: HashMap<Taker, u64>,
    puts: HashMap<usize, u64>,
    together: HashMap<(Taker, usize), u64>,
    ended_well: HashSet<Taker>,
}

impl Evidence<'_> {
    fn learn(&mut self, totals: &Totals, end: End) {
        for (&taker, get) in &totals.gets {
            *self.gets.entry(taker).or_default() += get.references;
            for (&place, put) in &totals.puts {
                let lesser = get.references.min(put.references);
                *self.together.entry((taker, place)).or_default() += lesser;
            }
        }
        for (&place, put) in &totals.puts {
            *self.puts.entry(place).or_default() += put.references;
        }
        if end == End::Freed {
            self.ended_well.extend(totals.gets.keys());
        }
    }

    fn score(&self, totals: &Totals, rarity: &Rarity<'_>, taker: Taker, place: usize) -> f64 {
        let (get, put) = (totals.gets[&taker], totals.puts[&place]);
        let when = |condition, weight| if condition { weight } else { 0.0 };
        let Some(ours) = taker.place().map(|place| &self.traits[place]) else {
            // Nothing is known of it, so it has the puts that nothing else has a claim to.
            return weight::IN_STEP + weight::FIRST;
        };
        let theirs = &self.traits[place];
        let together = self.together[&(taker, place)];
        let either = self.gets[&taker] + self.puts[&place] - together;
        let next = totals.next.get(&(taker, place)).copied().unwrap_or(0);
        let first = match taker {
            Taker::First(_) if put.step + 1 == totals.steps => weight::FIRST_AND_LAST,
            Taker::First(_) => weight::FIRST,
            _ => weight::NEXT * next as f64 / put.references as f64,
        };
        let module = ours.owner.as_deref().map_or(0.0, |owner| {
            let has_part = |&put: &usize| self.traits[put].passes_through(owner);
            when(has_part(&place), weight::SAME_MODULE)
                + when(!totals.puts.keys().any(has_part), weight::ABSENT_MODULE)
        });
        let is_never_well = !self.ended_well.is_empty() && !self.ended_well.contains(&taker);
        weight::COMMON_CALLER * rarity.common_caller(ours, theirs)
            + weight::COMMON_WORDS * rarity.common_words(ours, theirs)
            + weight::IN_STEP * together as f64 / either as f64
            + first
            + module
            + when(is_never_well, weight::NEVER_WELL)
            + when(put.step < get.step, weight::PUT_BEFORE_GET)
    }

    fn balance(&self, totals: &Totals) -> Balance {
        let places = totals.gets.keys().filter_map(|taker| taker.place());
        let rarity = Rarity::among(&places.map(|place| &self.traits[place]).collect::<Vec<_>>());
        let score = |get, put| self.score(totals, &rarity, get, put);
        let mut pairs: Vec<_> = (totals.gets.keys())
            .flat_map(|&get| totals.puts.keys().map(move |&put| (get, put)))
            .map(|(get, put)| Pair {
                get,
                put,
                references: 0,
                score: score(get, put),
            })
            .collect();
        pairs.sort_by(|a, b| b.score.total_cmp(&a.score));

        let (mut gets, mut puts) = (totals.gets.clone(), totals.puts.clone());
        for pair in &mut pairs {
            if let (Some(get), Some(put)) = (gets.get_mut(&pair.get), puts.get_mut(&pair.put)) {
                pair.references = get.references.min(put.references);
                get.references -= pair.references;
                put.references -= pair.references;
            }
        }
        pairs.retain(|pair| pair.references > 0);

        let leftover = |(get, Total { references, .. })| {
            let margins: Vec<_> = (pairs.iter().filter(|pair| pair.get != get))
                .map(|pair| (pair.get, pair.score - score(get, pair.put)))
                .collect();
            let narrow = margins.iter().filter(|(_, margin)| *margin < weight::DOUBT);
            Leftover {
                get,
                references,
                margin: (margins.iter())
                    .fold(-weight::PUT_BEFORE_GET, |least, pair| least.min(pair.1)),
                rivals: narrow.map(|&(rival, _)| rival).collect(),
            }
        };
        let leftovers = gets.into_iter().filter(|(_, get)| get.references > 0);
        Balance {
            leftovers: leftovers.map(leftover).collect(),
            pairs,
        }
    }
}

/// A balance for each of the histories of one count.
pub fn pair(histories: &[History<'_>], places: &Places, type_name: &str) -> Vec<Balance> {
    let traits = (places.frames.iter()).map(|frames| Traits::new(frames, type_name));
    let mut evidence = Evidence {
        traits: &traits.collect::<Vec<_>>(),
        gets: HashMap::new(),
        puts: HashMap::new(),
        together: HashMap::new(),
        ended_well: HashSet::new(),
    };
    let totals: Vec<_> = histories.iter().map(Totals::of).collect();
    for (totals, history) in totals.iter().zip(histories) {
        evidence.learn(totals, history.watch.end);
    }
    totals
        .iter()
        .map(|totals| evidence.balance(totals))
        .collect()
}
