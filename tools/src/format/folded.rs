// SPDX-License-Identifier: GPL-2.0

//! Folded stacks, which flame graph tools read.

use crate::escape;
use crate::model::Stack;
use std::collections::BTreeMap;

pub const NO_BACKTRACE: &str = "(no backtrace)";

/// Bytes for each path of function names, outermost first.
#[derive(Default)]
pub struct Profile(pub BTreeMap<Vec<String>, u64>);

/// The functions that lead to the call site, those that were inlined included.
pub fn path(stack: &Stack) -> Vec<String> {
    let mut path = Vec::new();
    for frame in stack.callers().rev() {
        let module = frame
            .module
            .as_ref()
            .map(|module| format!(" [{module}]"))
            .unwrap_or_default();
        let inlined = frame
            .source
            .iter()
            .rev()
            .skip(1)
            .map(|at| at.function.clone());
        path.extend(
            [frame.function()]
                .into_iter()
                .chain(inlined)
                .map(|function| function + &module),
        );
    }
    if path.is_empty() {
        path.push(NO_BACKTRACE.into());
    }
    path
}

impl Profile {
    pub fn of_stacks<'a>(stacks: impl Iterator<Item = (&'a Stack, u64)>) -> Self {
        let mut profile = Self::default();
        stacks.for_each(|(stack, bytes)| profile.add(path(stack), bytes));
        profile
    }

    pub fn add(&mut self, path: Vec<String>, bytes: u64) {
        if bytes > 0 {
            let total = self.0.entry(path).or_default();
            *total = total.saturating_add(bytes);
        }
    }

    pub fn render(&self) -> String {
        let mut out = String::new();
        for (path, bytes) in &self.0 {
            put!(
                out,
                "{} {bytes}",
                path.iter()
                    .map(|name| escape::folded(name))
                    .collect::<Vec<_>>()
                    .join(";")
            );
        }
        out
    }
}
