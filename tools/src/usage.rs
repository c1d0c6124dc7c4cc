// SPDX-License-Identifier: GPL-2.0

//! Adds up live memory by call site, stack, module or cache.

use crate::detector::Answer;
use crate::model::{Frame, Stack, Tally};
use serde::Serialize;
use std::collections::HashMap;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grouping {
    Site,
    Stack,
    Module,
    Cache,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    Size,
    Count,
}

#[derive(Default, Serialize)]
pub struct Row {
    /// Of a module or a cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub live: Tally,
    /// The detector keeps none for a cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak: Option<u64>,
    /// By site, it has no frames.
    #[serde(flatten)]
    pub stack: Option<Stack>,
}

pub fn module_of(stack: &Stack) -> &str {
    stack
        .site
        .as_ref()
        .and_then(|site| site.module.as_deref())
        .unwrap_or("vmlinux")
}

/// One row for each group of the stacks that pass `keep`, in the answer's order.
pub fn rows(answer: &Answer, by: Grouping, keep: impl Fn(&Stack) -> bool) -> Vec<Row> {
    #[derive(PartialEq, Eq, Hash)]
    enum Key<'a> {
        Site(Option<Frame>),
        Stack(usize),
        Name(&'a str),
    }

    let mut rows = Vec::new();
    let mut numbers = HashMap::new();
    for usage in &answer.usage {
        let stack = &answer.stacks[usage.stack];
        if !keep(stack) {
            continue;
        }
        let (key, peak) = match by {
            Grouping::Site => (
                Key::Site(stack.site.as_ref().map(Frame::place)),
                Some(usage.site_peak),
            ),
            Grouping::Stack => (Key::Stack(usage.stack), Some(usage.peak)),
            Grouping::Module => (Key::Name(module_of(stack)), Some(usage.module_peak)),
            Grouping::Cache => (
                Key::Name(usage.cache.as_deref().unwrap_or(&usage.kind)),
                None,
            ),
        };
        let number = *numbers.entry(key).or_insert_with_key(|key| {
            rows.push(match key {
                Key::Site(_) => Row {
                    stack: Some(Stack {
                        site: stack.site.clone(),
                        frames: Vec::new(),
                    }),
                    ..Row::default()
                },
                Key::Stack(_) => Row {
                    stack: Some(stack.clone()),
                    ..Row::default()
                },
                Key::Name(name) => Row {
                    name: Some((*name).into()),
                    ..Row::default()
                },
            });
            rows.len() - 1
        });
        let row = &mut rows[number];
        row.live += usage.tally();
        row.peak = row.peak.max(peak);
    }
    rows
}

impl Order {
    /// A sort key that puts the largest first.
    pub fn key(self, live: Tally) -> std::cmp::Reverse<(u64, u64)> {
        std::cmp::Reverse(if self == Self::Size {
            (live.bytes, live.count)
        } else {
            (live.count, live.bytes)
        })
    }
}
