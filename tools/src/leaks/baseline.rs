// SPDX-License-Identifier: GPL-2.0

//! The leaks that are known already.

use super::{Group, fingerprint};
use crate::allocators;
use crate::model::{Snapshot, Stack};
use std::collections::{HashMap, HashSet};

/// The size of the function that allocates, and the offset of the call in it.
type Call = (Option<u64>, Option<u64>);

/// The calls seen under each fingerprint. One function can leak from several.
pub struct Baseline(HashMap<String, HashSet<Call>>);

fn call(stack: &Stack) -> Call {
    allocators::skip(&stack.frames)
        .first()
        .map_or((None, None), |frame| (frame.size, frame.offset))
}

impl Baseline {
    /// Fingerprints are worked out afresh, so kmemleak's text serves as well as JSON.
    pub fn new(snapshot: &Snapshot) -> Self {
        Self::of(&snapshot.stacks)
    }

    fn of<'a>(stacks: impl IntoIterator<Item = &'a Stack>) -> Self {
        let mut calls: HashMap<_, HashSet<_>> = HashMap::new();
        for stack in stacks {
            calls
                .entry(fingerprint(stack))
                .or_default()
                .insert(call(stack));
        }
        Self(calls)
    }

    pub fn mark_known(&self, groups: &mut [Group]) {
        let present = Self::of(groups.iter().map(|group| &group.stack));
        for group in groups {
            let Some(known) = self.0.get(&group.fingerprint) else {
                continue;
            };
            let call = call(&group.stack);
            group.known = if known.iter().any(|(size, _)| *size == call.0) {
                known.contains(&call)
            } else {
                // The function was rebuilt, so offsets say nothing. The number of calls still does.
                present.0[&group.fingerprint]
                    .iter()
                    .filter(|(size, _)| *size == call.0)
                    .count()
                    <= known.len()
            };
        }
    }
}
