// SPDX-License-Identifier: GPL-2.0

//! Which leaked objects point to which. Nothing recurses: a leaked list can be very long.

use crate::model::Object;
use std::collections::HashMap;

/// Nodes are indices into the list of objects.
pub struct Graph(Vec<Vec<usize>>);

impl Graph {
    pub fn new(objects: &[Object]) -> Self {
        // The leaks of several processes can have one address.
        let key =
            |object: &Object, address| (object.pid.filter(|_| object.is_of_process()), address);
        let nodes: HashMap<_, _> = objects
            .iter()
            .enumerate()
            .map(|(node, object)| (key(object, object.address), node))
            .collect();
        let targets = |object: &Object| {
            object
                .points_to
                .iter()
                .filter_map(|to| nodes.get(&key(object, *to)).copied())
                .collect()
        };
        Self(objects.iter().map(targets).collect())
    }

    pub fn targets(&self, node: usize) -> &[usize] {
        &self.0[node]
    }

    /// Visits `start` and what it reaches, going on from each node for which `enter` is true.
    pub fn flood(&self, start: usize, mut enter: impl FnMut(usize) -> bool) {
        let mut pending = vec![start];
        while let Some(node) = pending.pop() {
            if enter(node) {
                pending.extend(self.targets(node));
            }
        }
    }

    /// For each node that is not excluded, a cause that reaches it. A cause is its own.
    pub fn causes(&self, excluded: &[bool]) -> Vec<Option<usize>> {
        let mut seen = excluded.to_vec();
        let mut starts = Vec::new();
        for node in 0..self.0.len() {
            if !seen[node] {
                starts.push(node);
                self.flood(node, |node| !std::mem::replace(&mut seen[node], true));
            }
        }
        // No start reaches a later one. So, going backwards, one that has not been reached yet is
        // reached from nothing but its own cycle, of which it is the first member.
        let mut causes = vec![None; self.0.len()];
        for &start in starts.iter().rev() {
            self.flood(start, |node| {
                let unclaimed = !excluded[node] && causes[node].is_none();
                if unclaimed {
                    causes[node] = Some(start);
                }
                unclaimed
            });
        }
        causes
    }
}

#[cfg(test)]
mod tests {
    use super::Graph;

    fn reaches(graph: &Graph, from: usize, to: usize) -> bool {
        let mut seen = vec![false; graph.0.len()];
        graph.flood(from, |node| !std::mem::replace(&mut seen[node], true));
        seen[to]
    }

    #[test]
    fn causes_are_the_oldest_members_of_components_that_nothing_else_reaches() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let size = rng.usize(1..12);
            let graph = Graph(
                (0..size)
                    .map(|_| (0..rng.usize(..3)).map(|_| rng.usize(..size)).collect())
                    .collect(),
            );
            for (node, cause) in graph.causes(&vec![false; size]).into_iter().enumerate() {
                let expected = (0..size).all(|other| {
                    !reaches(&graph, other, node) || other >= node && reaches(&graph, node, other)
                });
                assert_eq!(cause == Some(node), expected, "seed {seed}, node {node}");
                assert!(
                    reaches(&graph, cause.unwrap(), node),
                    "seed {seed}, node {node}"
                );
            }
        }
    }

    #[test]
    fn long_list_built_from_its_tail_has_one_cause() {
        let size: usize = 300_000;
        let graph = Graph(
            (0..size)
                .map(|node| node.checked_sub(1).into_iter().collect())
                .collect(),
        );
        assert!(
            graph
                .causes(&vec![false; size])
                .iter()
                .all(|cause| *cause == Some(size - 1))
        );
    }
}
