// SPDX-License-Identifier: GPL-2.0

//! The calls that each thread is in, and which of them a return ends.

use super::Allocation;
use crate::engine::PAGE_SIZE;
use crate::process::hooks::{Action, Exit, Family, Hook};
use foldhash::HashMap;

/// Unfinished calls in one thread. Most of so many were left by `longjmp` or an exception.
const MOST_CALLS: usize = 16;

/// A call that has begun.
pub struct Pending {
    pub hook: usize,
    pub action: Action,
    pub family: Family,
    pub sp: usize,
    pub serial: u64,
    pub arguments: [usize; 4],
    /// The size of an older block that it was given, if that is known.
    pub old_size: usize,
    /// What it was given to resize, as that was recorded.
    pub old: Option<Allocation>,
    /// What the calls within it have allocated.
    pub inner: Vec<Allocation>,
}

impl Pending {
    /// The size and the alignment that were asked for.
    pub fn request(&self, result: usize) -> (usize, usize) {
        let [first, second, third, _] = self.arguments;
        let by_flags = |flags: usize| 1 << (flags & 63);
        match self.action {
            Action::AllocateArray => (first.saturating_mul(second), 1),
            Action::AllocateAligned => (second, first),
            Action::AllocateInto => (third, second),
            Action::AllocatePages => (first, PAGE_SIZE),
            Action::AllocateFlagged => (first, by_flags(second)),
            Action::NewAligned => (first, second),
            Action::Resize => (second, 1),
            Action::ResizeArray => (second.saturating_mul(third), 1),
            Action::ResizeFlagged => (second, by_flags(third)),
            Action::ResizeInPlace => (result, 1),
            _ => (first, 1),
        }
    }
}

/// A call that has come to its end.
pub struct Returning {
    pub call: Pending,
    pub thread: u32,
    /// Another call of its thread is still under way.
    pub is_nested: bool,
}

/// By thread, outermost first.
#[derive(Default)]
pub struct Calls(HashMap<u32, Vec<Pending>>);

impl Calls {
    pub fn all(&self) -> impl Iterator<Item = &Pending> {
        self.0.values().flatten()
    }

    #[inline]
    pub fn push(&mut self, thread: u32, new: Pending) {
        if self.0.len() > 4096 && !self.0.contains_key(&thread) {
            self.0.retain(|_, calls| !calls.is_empty());
        }
        let calls = self.0.entry(thread).or_default();
        // Those whose frames are gone were abandoned. A signal handler may be on another stack.
        if !calls.is_empty() && !new.action.is_system_call() {
            calls.retain(|call| call.sp > new.sp || call.sp == new.sp && call.hook != new.hook);
        }
        if calls.len() == MOST_CALLS {
            calls.remove(0);
        }
        calls.push(new);
    }

    /// Takes out the call that ends at one of `number`'s probes. Functions can share a `ret`.
    #[inline]
    pub fn pop(
        &mut self,
        thread: u32,
        (number, hook): (usize, &Hook),
        sp: usize,
    ) -> Option<Returning> {
        let is_shared = hook.action.exit() == Exit::Instructions;
        let ends_here = |call: &Pending| match is_shared {
            true => call.sp == sp && call.action.exit() == Exit::Instructions,
            false => call.sp == sp && call.hook == number,
        };
        let calls = self.0.get_mut(&thread)?;
        // Those that began after it were abandoned.
        let place = calls.iter().rposition(ends_here)?;
        calls.truncate(place + 1);
        let call = calls.pop()?;
        // One `ret` also ends the functions that jumped to this one.
        if is_shared {
            calls.retain(|call| !ends_here(call));
        }
        Some(Returning {
            call,
            thread,
            is_nested: !calls.is_empty(),
        })
    }

    /// Notes that the call which the thread is in has had `made` allocated for it.
    pub fn charge(&mut self, thread: u32, made: Allocation) {
        let outer = self.0.get_mut(&thread).and_then(|calls| calls.last_mut());
        if let Some(outer) = outer.filter(|outer| outer.inner.len() < MOST_CALLS) {
            outer.inner.push(made);
        }
    }

    pub fn end_thread(&mut self, thread: u32) {
        self.0.remove(&thread);
    }
}
