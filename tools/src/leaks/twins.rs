// SPDX-License-Identifier: GPL-2.0

//! One call gives a new `bio` or `sk_buff` one backtrace, and a reused one another.

use super::fingerprint::{DEPTH, fingerprint};
use crate::allocators;
use crate::model::{Frame, Object, Stack};
use std::collections::HashMap;

/// A fingerprint, and the callers that it names.
type Call<'a> = (String, &'a [Frame]);

pub struct Twins<'a> {
    /// For each stack that may have a twin.
    calls: Vec<Option<Call<'a>>>,
    /// The first stack of each call, for each size: it may allocate a buffer too.
    firsts: HashMap<(Call<'a>, u64), usize>,
}

impl<'a> Twins<'a> {
    pub fn new(stacks: &'a [Stack]) -> Self {
        let call = |stack: &'a Stack| {
            let callers = allocators::callers_of_recycler(&stack.frames)?;
            Some((fingerprint(stack), &callers[..callers.len().min(DEPTH - 1)]))
        };
        Self {
            calls: stacks.iter().map(call).collect(),
            firsts: HashMap::new(),
        }
    }

    /// The stack that stands for the object's own and its twin.
    pub fn stack_of(&mut self, object: &Object) -> usize {
        match self.calls[object.stack].clone() {
            Some(call) => *self
                .firsts
                .entry((call, object.size))
                .or_insert(object.stack),
            None => object.stack,
        }
    }
}
