// SPDX-License-Identifier: GPL-2.0

//! The leaks that are known already.

use super::{Group, fingerprint, is_telling};
use crate::allocators;
use crate::model::{Snapshot, Stack};
use crate::suspects::Suspects;
use std::collections::{HashMap, HashSet};

/// The size of the function that allocates, and the offset of the call in it.
type Call = (Option<u64>, Option<u64>);

/// The calls seen under each fingerprint. One function can leak from several.
type Calls = HashMap<String, HashSet<Call>>;

pub struct Baseline {
    calls: Calls,
    /// The fingerprints of its suspects.
    suspects: HashSet<String>,
}

fn call(stack: &Stack) -> Call {
    allocators::skip(&stack.frames)
        .first()
        .filter(|_| allocators::callers_of_recycler(&stack.frames).is_none())
        .map_or((None, None), |frame| (frame.size, frame.offset))
}

impl Baseline {
    /// Fingerprints are worked out afresh, so kmemleak's text serves as well as JSON.
    pub fn new(snapshot: &Snapshot) -> Self {
        let suspects = snapshot.suspects.iter().flat_map(|all| &all.groups);
        Self {
            calls: Self::calls_of(snapshot.stacks.iter().filter(|stack| is_telling(stack))),
            suspects: suspects.map(|group| group.fingerprint.clone()).collect(),
        }
    }

    pub fn mark_known_suspects(&self, suspects: &mut Suspects) {
        for group in &mut suspects.groups {
            group.known = self.suspects.contains(&group.fingerprint);
        }
    }

    fn calls_of<'a>(stacks: impl IntoIterator<Item = &'a Stack>) -> Calls {
        let mut calls = Calls::new();
        for stack in stacks {
            calls
                .entry(fingerprint(stack))
                .or_default()
                .insert(call(stack));
        }
        calls
    }

    pub fn mark_known(&self, groups: &mut [Group]) {
        let present = Self::calls_of(groups.iter().map(|group| &group.stack));
        for group in groups {
            let known = self.calls.get(&group.fingerprint);
            let Some(known) = known.filter(|_| is_telling(&group.stack)) else {
                continue;
            };
            let call = call(&group.stack);
            group.known = if known.iter().any(|(size, _)| *size == call.0) {
                known.contains(&call)
            } else {
                // The function was rebuilt, so offsets say nothing. The number of calls still does.
                present[&group.fingerprint]
                    .iter()
                    .filter(|(size, _)| *size == call.0)
                    .count()
                    <= known.len()
            };
        }
    }
}
