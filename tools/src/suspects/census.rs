// SPDX-License-Identifier: GPL-2.0

//! Turns the detector's counts into groups that are worth showing.

use super::{Floor, Mention, Newer, Suspect};
use crate::detector::Answer;
use crate::leaks::{fingerprint, hash};
use crate::model::{Address, Frame, Stack, Tally};
use serde::Deserialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;

#[derive(Debug, Deserialize)]
pub struct NewerLine {
    pub stack: usize,
    count: u64,
}

/// A `suspects` line of an answer.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Line {
    id: usize,
    kind: String,
    example: Address,
    pub cache: Option<String>,
    cache_shared: bool,
    lost: Tally,
    numbered: Tally,
    pub stack: Option<usize>,
    caller: Option<Frame>,
    likeness: Option<String>,
    text: String,
    symbols: Vec<Mention>,
    holds: Tally,
    held: u64,
    holder: Option<usize>,
    pub newer: Vec<NewerLine>,
}

/// A name for a group that survives a reboot.
fn name_of(group: &Suspect) -> String {
    if let Some(stack) = &group.stack {
        return fingerprint(stack);
    }
    let likeness = group.likeness.as_deref().unwrap_or("");
    let symbol = (group.symbols.first().filter(|_| likeness == "symbol"))
        .filter(|mention| mention.target.symbol.is_some())
        .map(|mention| mention.target.function());
    let cache = group.cache.as_ref().unwrap_or(&group.kind);
    hash(&format!(
        "{cache} {likeness} {}",
        symbol.unwrap_or_default()
    ))
}

impl Line {
    fn to_group(&self, stacks: &[Stack]) -> Suspect {
        let newer = self.newer.iter().map(|newer| Newer {
            fingerprint: fingerprint(&stacks[newer.stack]),
            count: newer.count,
            stack: stacks[newer.stack].clone(),
        });
        let caller = self
            .caller
            .clone()
            .map(|frame| Stack::from_frames(vec![frame]));
        let mut group = Suspect {
            kind: self.kind.clone(),
            own: self.lost,
            cache: self.cache.clone(),
            cache_shared: self.cache_shared,
            stack: self.stack.map(|stack| stacks[stack].clone()).or(caller),
            example: self.example,
            likeness: self.likeness.clone(),
            text: self.text.clone(),
            symbols: self.symbols.clone(),
            holds: self.holds,
            newer: newer.collect(),
            ..Suspect::default()
        };
        // Memory is full of numbers, so some match a lost page by chance. Code that does keep its
        // pages by number has one for each.
        if self.numbered.count <= self.lost.count.saturating_mul(3) {
            group.own += self.numbered;
            group.presumed = Some(self.numbered).filter(|tally| tally.count > 0);
        } else if self.numbered.count > 0 {
            group.numbered = Some(self.numbered);
        }
        group.newer.sort_by_key(|newer| Reverse(newer.count));
        group.fingerprint = name_of(&group);
        group
    }
}

/// Joins the small groups of each cache. Objects that were never cleared may all look different.
fn join_small(groups: Vec<Suspect>) -> Vec<Suspect> {
    let (mut kept, mut small) = (Vec::new(), BTreeMap::<_, Suspect>::new());
    for group in groups {
        if group.stack.is_some() || group.own.count >= Floor::OF_OLDER.count {
            kept.push(group);
        } else if let Some(joined) = small.get_mut(&group.cache) {
            joined.own += group.own;
            joined.holds += group.holds;
            joined.likeness = Some("mixed".into());
            (joined.held_by, joined.fingerprint) = (None, name_of(joined));
        } else {
            small.insert(group.cache.clone(), group);
        }
    }
    kept.extend(small.into_values());
    kept
}

pub fn groups(answer: Answer) -> Vec<Suspect> {
    let lines = &answer.suspects;
    let mut groups: Vec<_> = lines
        .iter()
        .map(|line| line.to_group(&answer.stacks))
        .collect();
    for (index, line) in lines.iter().enumerate() {
        let is_mostly_held = |line: &Line| line.held * 2 > line.lost.count;
        let holder = lines.iter().position(|other| Some(other.id) == line.holder);
        // Of two groups that hold each other, the first stands as the cause.
        let is_cause = |holder: usize| {
            index < holder
                && lines[holder].holder == Some(line.id)
                && is_mostly_held(&lines[holder])
        };
        groups[index].held_by = holder
            .filter(|&holder| is_mostly_held(line) && !is_cause(holder))
            .map(|holder| groups[holder].fingerprint.clone());
    }
    join_small(groups)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn groups_of(lines: impl IntoIterator<Item = Value>) -> Vec<Suspect> {
        groups(Answer {
            stacks: vec![Stack::default()],
            suspects: (lines
                .into_iter()
                .map(|line| serde_json::from_value(line).unwrap()))
            .collect(),
            ..Answer::default()
        })
    }

    fn tally(count: u64) -> Value {
        json!({"bytes": count * 4096, "count": count})
    }

    #[test]
    fn numbers_are_chance_only_if_a_quarter_of_the_pages_have_none() {
        let counts = |lost, numbered| {
            let line = json!({"kind": "pages", "stack": 0, "lost": tally(lost), "numbered": tally(numbered)});
            let group = groups_of([line]).remove(0);
            (group.own.count, group.numbered.map(|tally| tally.count))
        };
        assert_eq!(counts(25, 75), (100, None));
        assert_eq!(counts(24, 76), (24, Some(76)));
    }

    #[test]
    fn objects_that_all_look_different_still_rise_above_the_floor() {
        let groups = groups_of(
            (0..100).map(|id| json!({"id": id, "cache": "kmalloc-4k", "lost": tally(1)})),
        );
        assert_eq!(groups.len(), 1);
        assert_eq!(
            (groups[0].own.count, groups[0].likeness.as_deref()),
            (100, Some("mixed"))
        );
        assert!(Floor::OF_OLDER.is_below(&groups[0]));
    }

    #[test]
    fn one_of_two_groups_that_hold_each_other_is_the_cause() {
        let line = |id: usize| json!({"id": id, "cache": format!("c{id}"), "lost": tally(50), "held": 50, "holder": 1 - id});
        let groups = groups_of([line(0), line(1)]);
        assert_eq!(groups[0].held_by, None);
        assert_eq!(groups[1].held_by.as_ref(), Some(&groups[0].fingerprint));
    }
}
