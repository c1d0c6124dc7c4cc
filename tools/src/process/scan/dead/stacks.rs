// SPDX-License-Identifier: GPL-2.0

//! The parts of stacks that no call is using.

use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};
use crate::process::code::{Cursor, Layout, Rule};
use crate::process::procfs::Mapping;
use crate::process::scan::pause::Deadline;
use crate::process::scan::pointers::Pointers;
use crate::process::thread::{Register, Thread};
use anyhow::Result;
use foldhash::HashMap;

/// A function may keep so much below `sp`.
const RED_ZONE: usize = 128;
const LARGEST_GUARD: usize = 1 << 20;
const MOST_FRAMES: usize = 1024;

/// musl's first frames never return, so no rule can be found for them. They take at most so much of the
/// main thread's stack, and of another's. A frame of the program's would begin further down.
const FIRST_FRAMES: usize = 56;
const FIRST_THREAD_FRAME: usize = 32;

pub struct Stacks<'a> {
    pub memory: &'a Pointers<'a>,
    pub layout: &'a Layout,
    /// Where the main thread's starts.
    pub start: Option<usize>,
}

/// A thread's stack has a small mapping that faults just below it.
fn is_guarded(mapping: &Mapping, memory: &Pointers<'_>) -> bool {
    let below = memory.mapping_at(mapping.span.start.wrapping_sub(1));
    mapping.is_plain()
        && below.is_some_and(|it| !it.is_accessible() && it.span.size() <= LARGEST_GUARD)
}

impl Stacks<'_> {
    /// The thread's outermost frame that can be found.
    fn unwind(&self, thread: &Thread, rules: &mut HashMap<usize, Rule>) -> Cursor {
        let mut at = Cursor {
            pc: thread[Register::Ip],
            sp: thread[Register::Sp],
            bp: thread[Register::Bp],
        };
        let mut rule = self.layout.first_rule(at.pc).unwrap_or(Rule::UNKNOWN);
        for _ in 0..MOST_FRAMES {
            let next = rule.step(at, |address| self.memory.word(address));
            let Some(next) = next.filter(|next| next.sp > at.sp) else {
                break;
            };
            at = next;
            let find = || self.layout.rule(at.pc).unwrap_or(Rule::UNKNOWN);
            rule = *rules.entry(at.pc).or_insert_with(find);
        }
        at
    }

    /// What lies below `sp`. But a coroutine's or a signal's stack can be an array in some frame, with
    /// live frames below it. So the thread's calls must lead back to where it began.
    fn below(&self, thread: &Thread, rules: &mut HashMap<usize, Rule>) -> Option<Span> {
        let (sp, control_block) = (thread[Register::Sp], thread[Register::Fs]);
        let mapping = self.memory.mapping_at(sp)?;
        let last = self.unwind(thread, rules);
        let is_its_own = match self.start.filter(|start| mapping.span.contains(*start)) {
            Some(start) => last.sp + FIRST_FRAMES >= start,
            None => {
                let has_thread = mapping.span.contains(control_block) && sp < control_block;
                has_thread && is_guarded(mapping, self.memory) && self.begins_thread(last)
            }
        };
        is_its_own.then(|| Span::from(mapping.span.start..sp.saturating_sub(RED_ZONE)))
    }

    /// Whether this frame, or one just above it, was called by `clone`.
    fn begins_thread(&self, last: Cursor) -> bool {
        let above = self
            .memory
            .peek(Span::new(last.sp & !(WORD - 1), FIRST_THREAD_FRAME));
        let mut places = [last.pc]
            .into_iter()
            .chain(above)
            .filter_map(|pc| self.layout.place(pc));
        places.any(|place| place.binary.ends_thread_at(place.address))
    }

    /// The C library keeps the stacks of threads that have ended. At the top of each is its control
    /// block, whose first and third words point to itself.
    fn left_behind(&self, mapping: &Mapping) -> Option<Span> {
        let top = Span::new(mapping.span.end.checked_sub(PAGE_SIZE)?, PAGE_SIZE);
        let words = self.memory.peek(top);
        let mut places = (top.start..).step_by(WORD).zip(words.windows(3));
        let (control_block, _) =
            places.find(|(at, words)| words[0] == *at && words[2] == *at && words[1] != *at)?;
        Some(Span::from(mapping.span.start..control_block))
    }

    pub fn dead(&self, threads: &[Thread], deadline: Deadline) -> Result<Vec<Span>> {
        let (mut dead, mut rules) = (Vec::new(), HashMap::default());
        let mut users: HashMap<usize, usize> = HashMap::default();
        let owned = |thread: &Thread| {
            let starts = [Register::Sp, Register::Fs]
                .map(|it| self.memory.mapping_at(thread[it]).map(|it| it.span.start));
            [starts[0], starts[1].filter(|_| starts[0] != starts[1])]
        };
        for start in threads.iter().flat_map(owned).flatten() {
            *users.entry(start).or_default() += 1;
        }
        for thread in threads {
            deadline.check()?;
            // Stacks with no guard between them become one mapping.
            dead.extend(
                self.below(thread, &mut rules)
                    .filter(|it| users[&it.start] == 1),
            );
        }
        for mapping in &self.memory.mappings {
            if !users.contains_key(&mapping.span.start) && is_guarded(mapping, self.memory) {
                deadline.check()?;
                dead.extend(self.left_behind(mapping));
            }
        }
        Ok(dead)
    }
}
