// SPDX-License-Identifier: GPL-2.0

//! Turns a list of objects into a list of things to fix.

mod baseline;
mod fingerprint;
mod graph;
mod suppressions;
mod twins;

pub use baseline::Baseline;
pub use fingerprint::{fingerprint, hash, is_telling};
pub use suppressions::{Rule, Suppressions};

use crate::Outcome;
use crate::model::{Clue, Flaws, Object, Snapshot, Stack, Subject, Tally};
use crate::progress::{self, Meter};
use crate::suspects::{Suspect, Suspects};
use crate::symbols::BuildIds;
use graph::Graph;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use twins::Twins;

/// For one backtrace. A saved report may claim any number.
const MOST_CLUES: usize = 16;

/// In the order of the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// No other leak points to it, or it is the oldest object of a leaked cycle.
    Direct,
    /// Reachable only from another leak.
    Indirect,
    /// Left behind by a module, and not a leak that a scan can prove.
    Referenced,
    Suppressed,
}

impl Role {
    pub const ALL: [Self; 4] = [
        Self::Direct,
        Self::Indirect,
        Self::Referenced,
        Self::Suppressed,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Indirect => "indirect",
            Self::Referenced => "referenced",
            Self::Suppressed => "suppressed",
        }
    }
}

/// The objects of one role and backtrace.
#[derive(Debug, Serialize)]
pub struct Group {
    pub fingerprint: String,
    pub role: Role,
    /// The baseline has it.
    pub known: bool,
    #[serde(flatten)]
    pub own: Tally,
    /// The indirect leaks that fixing this one would free. Each counts for one cause only.
    pub holds: Tally,
    pub cycle: bool,
    /// The fingerprints of an indirect leak's causes.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub held_by: BTreeSet<String>,
    /// The pointers into modules that leaks of its backtrace have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub points_into: Vec<Clue>,
    #[serde(flatten)]
    pub stack: Stack,
    pub objects: Vec<Object>,
}

impl Group {
    pub fn fails(&self) -> bool {
        self.role != Role::Suppressed && !self.known
    }
}

#[derive(Debug, Default)]
pub struct Report {
    /// By role, and then largest first.
    pub groups: Vec<Group>,
    /// If they were looked for.
    pub suspects: Option<Suspects>,
    pub rules: Vec<Rule>,
    pub kernel: Option<String>,
    pub process: Option<Subject>,
    pub build_ids: BuildIds,
    pub inaccurate: bool,
    pub flaws: Flaws,
    pub partial_links: bool,
    /// What `check` ran.
    pub command: Option<Vec<String>>,
    /// The module that left these objects behind.
    pub module: Option<String>,
    /// Why the report is no verdict.
    pub errors: Vec<String>,
}

impl Report {
    pub fn new(
        snapshot: Snapshot,
        mut suppressions: Suppressions,
        baseline: Option<&Baseline>,
        meter: &Meter,
    ) -> Self {
        let Snapshot {
            mut stacks,
            objects,
            kernel,
            process,
            build_ids,
            inaccurate,
            flaws,
            partial_links,
            mut suspects,
        } = snapshot;
        if let Some(suspects) = &mut suspects {
            suspects.suppress(|group| suppressions.take_suspect(group));
            baseline.inspect(|baseline| baseline.mark_known_suspects(suspects));
        }
        let graph = Graph::new(&objects);
        // Those that stand for objects which the detector had no room to list.
        let deputies =
            || (objects.iter().enumerate()).filter(|(_, object)| object.unlisted_bytes.is_some());
        let sampled: HashSet<_> = deputies().map(|(_, object)| object.stack).collect();
        let uncovered: Vec<_> = deputies()
            .filter(|(_, object)| !suppressions.cover(&stacks[object.stack]))
            .map(|(index, _)| index)
            .collect();
        let (suppressed, rules) = suppressions.apply(&stacks, &objects, &graph, meter);
        let is_guess = uncovered.into_iter().any(|index| suppressed[index]);
        let excluded: Vec<_> = objects
            .iter()
            .zip(&suppressed)
            .map(|(object, hidden)| *hidden || !object.leaked)
            .collect();
        let causes = graph.causes(&excluded);

        let (mut groups, mut stack_of_group) = (Vec::new(), Vec::new());
        let mut numbers = HashMap::new();
        let mut twins = Twins::new(&stacks);
        let mut clues = HashMap::<_, Vec<Clue>>::new();
        let mut group_of = Vec::with_capacity(objects.len());
        for (index, object) in objects.iter().enumerate() {
            let role = match causes[index] {
                _ if suppressed[index] => Role::Suppressed,
                None => Role::Referenced,
                Some(cause) if cause == index => Role::Direct,
                Some(_) => Role::Indirect,
            };
            let stack = twins.stack_of(object);
            for clue in &object.points_into {
                let known = clues.entry(stack).or_default();
                if known.len() < MOST_CLUES && !known.contains(clue) {
                    known.push(clue.clone());
                }
            }
            group_of.push(*numbers.entry((role, stack)).or_insert_with(|| {
                groups.push(Group::empty(role, fingerprint(&stacks[object.stack])));
                stack_of_group.push(object.stack);
                groups.len() - 1
            }));
        }
        // Stacks are most of the memory, so each is copied only if a second group has it.
        let mut owners: Vec<Option<usize>> = vec![None; stacks.len()];
        for (group, stack) in stack_of_group.into_iter().enumerate() {
            groups[group].stack = match owners[stack].replace(group) {
                Some(owner) => groups[owner].stack.clone(),
                None => std::mem::take(&mut stacks[stack]),
            };
        }
        for ((role, stack), group) in numbers {
            if let Some(clues) = clues.get(&stack).filter(|_| role != Role::Referenced) {
                groups[group].points_into.clone_from(clues);
            }
        }
        for (index, object) in objects.into_iter().enumerate() {
            if let Some(cause) = causes[index].filter(|&cause| cause != index) {
                let holder = &mut groups[group_of[cause]];
                holder.holds += object.tally();
                // A deputy's borrowed links can close a ring that is not there.
                holder.cycle |=
                    graph.targets(index).contains(&cause) && !sampled.contains(&object.stack);
                let fingerprint = holder.fingerprint.clone();
                groups[group_of[index]].held_by.insert(fingerprint);
            }
            let group = &mut groups[group_of[index]];
            group.own += object.tally();
            group.objects.push(object);
        }

        // Pages that a module left behind are not also shown as referenced, if they are lost.
        groups.retain(|group| {
            let is_same = |lost: &Suspect| {
                lost.fingerprint == group.fingerprint && lost.own.bytes >= group.own.bytes
            };
            group.role != Role::Referenced
                || !suspects.iter().flat_map(|all| &all.groups).any(is_same)
        });
        groups.sort_by_cached_key(|group| {
            (
                group.role,
                Reverse(group.own.bytes.saturating_add(group.holds.bytes)),
            )
        });
        if let Some(baseline) = baseline {
            baseline.mark_known(&mut groups);
        }
        let seems_clean = !groups.iter().any(Group::fails);
        let guess = (is_guess && seems_clean).then(|| {
            "cannot tell: the suppressions cover the leaks that are listed, but maybe not those that were only counted; raise max_metadata, or suppress their backtrace".to_owned()
        });
        let missing = (flaws.missing.as_ref().filter(|_| seems_clean))
            .map(|why| format!("cannot tell: no leak that was read is new, but {why}"));
        Self {
            errors: guess.into_iter().chain(missing).collect(),
            groups,
            suspects,
            rules,
            kernel,
            process,
            build_ids,
            inaccurate,
            flaws,
            partial_links,
            ..Self::default()
        }
    }

    pub fn total(&self, role: Role) -> Tally {
        self.groups
            .iter()
            .filter(|group| group.role == role)
            .map(|group| group.own)
            .sum()
    }

    /// What is neither suppressed nor in the baseline.
    pub fn failing(&self) -> Tally {
        self.groups
            .iter()
            .filter(|group| group.fails())
            .map(|group| group.own)
            .sum()
    }

    pub fn failing_suspects(&self) -> impl Iterator<Item = &Suspect> {
        self.suspects.iter().flat_map(Suspects::failing)
    }

    pub fn suspected(&self) -> &[Suspect] {
        self.suspects
            .as_ref()
            .map_or(&[], |suspects| &suspects.groups)
    }

    /// Takes in reasons why there may be more leaks. One that a scan found is real, whatever else was missed.
    pub fn weigh(&mut self, mut doubts: Vec<String>) {
        if self.has_proven_leaks() {
            (doubts.iter())
                .for_each(|it| progress::warning(it.trim_start_matches("cannot tell: ")));
        } else {
            self.errors.append(&mut doubts);
        }
    }

    /// Whether it fails for something that nothing points to, and is a verdict.
    pub fn has_proven_leaks(&self) -> bool {
        self.errors.is_empty()
            && (self.groups.iter()).any(|group| group.fails() && group.role != Role::Referenced)
    }

    pub fn outcome(&self) -> Outcome {
        if !self.errors.is_empty() {
            Outcome::Trouble
        } else if self.groups.iter().any(Group::fails) || self.failing_suspects().next().is_some() {
            Outcome::Leaks
        } else {
            Outcome::Clean
        }
    }
}

impl Group {
    fn empty(role: Role, fingerprint: String) -> Self {
        Self {
            fingerprint,
            role,
            known: false,
            own: Tally::default(),
            holds: Tally::default(),
            cycle: false,
            held_by: BTreeSet::new(),
            points_into: Vec::new(),
            stack: Stack::default(),
            objects: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, Frame};

    /// Object 0 has a backtrace of its own. The others share one, and object 1 stands for more.
    fn report(links: &[(usize, u64)], rules: &str) -> Report {
        let stack = |name: &str| {
            Stack::from_frames(vec![Frame {
                symbol: Some(name.into()),
                ..Frame::default()
            }])
        };
        let mut objects: Vec<_> = (0..3)
            .map(|number| Object {
                address: Address(number),
                stack: usize::from(number > 0),
                leaked: true,
                ..Object::default()
            })
            .collect();
        (objects[1].unlisted, objects[1].unlisted_bytes) = (1000, Some(8000));
        for &(from, to) in links {
            objects[from].points_to.push(Address(to));
        }
        let mut suppressions = Suppressions::default();
        suppressions.add("file", rules).unwrap();
        let snapshot = Snapshot {
            stacks: vec![stack("table"), stack("buffer")],
            objects,
            ..Snapshot::default()
        };
        Report::new(snapshot, suppressions, None, &Meter::default())
    }

    #[test]
    fn unlisted_objects_pass_only_by_a_rule_for_their_backtrace() {
        let outcome = |links, rules| report(links, rules).outcome();
        assert!(outcome(&[(0, 1)], "function:table") == Outcome::Leaks);
        assert!(outcome(&[(0, 1), (0, 2)], "function:table") == Outcome::Trouble);
        assert!(outcome(&[], "function:table\nfunction:buffer") == Outcome::Clean);
    }

    #[test]
    fn borrowed_links_make_no_cycle() {
        let groups = report(&[(1, 2), (2, 1)], "").groups;
        assert!(groups.iter().any(|group| group.holds.count == 1));
        assert!(!groups.iter().any(|group| group.cycle));
    }
}
