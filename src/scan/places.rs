// SPDX-License-Identifier: GPL-2.0

//! What an address is in, for a pointer that was not come to by way of its holder.

use kernel::prelude::*;

use super::survey::Survey;
use crate::engine::backtrace::Ip;
use crate::engine::mark::{Holder, List as _};
use crate::engine::ranges::{self, Span};
use crate::engine::{PAGE_SIZE, WORD};
use crate::store::{Object, Space, Walk};
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::sort;
use crate::sys::task::{self, Task};
use crate::sys::{memory, symbols};

/// What is the same for one member of all the structures of one type: an offset, and something
/// that stands for their cache or their stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Likeness {
    pub(super) origin: usize,
    pub(super) offset: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    /// The object that it is in, tracked or in a slab, if there is one.
    pub(super) span: Option<Span>,
    pub(super) object: Option<Object<'a>>,
    pub(super) holder: Holder,
    pub(super) likeness: Likeness,
}

pub(super) struct Places<'a> {
    walk: &'a Walk<'a>,
    /// Each task's stack and id, in order.
    stacks: List<(Span, i32)>,
}

pub(super) fn is_variable(address: usize) -> bool {
    address >= Ip::LOWEST
}

impl<'a> Places<'a> {
    pub(super) fn new(walk: &'a Walk<'a>) -> Result<Self> {
        let mut stacks = List::new();
        for task in Task::all().filter(|task| task.stack.size() > 0) {
            stacks.add((task.stack, task.pid))?;
            task::pause()?;
        }
        sort(&mut stacks);
        Ok(Self { walk, stacks })
    }

    #[inline(never)]
    pub(super) fn of(&self, survey: &Survey<'_>, at: usize) -> Place<'a> {
        let root = |holder| Place {
            span: None,
            object: None,
            holder,
            likeness: Likeness {
                origin: at / PAGE_SIZE,
                offset: 0,
            },
        };
        let within = |span: Span, object, origin, at: usize| Place {
            span: Some(span),
            object,
            holder: Holder::Unknown,
            likeness: Likeness {
                origin,
                offset: at.wrapping_sub(span.start),
            },
        };
        let tracked = |object: Object<'a>, at| {
            let origin = object.entry.head.stack().0 as usize;
            within(object.span(), Some(object), origin, at)
        };

        let is_in_slab = memory::direct_map().contains(at) && !memory::is_kfence(at);
        if is_variable(at) {
            root(Holder::Unknown)
        } else if let Some(pid) = self.task_at(at) {
            root(Holder::Task { pid })
        } else if let Some((cache, span)) = is_in_slab.then(|| Cache::locate(at)).flatten() {
            let object = self.walk.find(Space::Virtual, at);
            within(
                object.map_or(span, |object| object.span()),
                object,
                cache.0,
                at,
            )
        } else if let Some((cpu, is_static)) = survey.chunks.copy_at(at) {
            let (pointer, cpu) = (at.wrapping_sub(cpu.offset), cpu.number);
            (ranges::find(survey.percpu(), pointer))
                .and_then(|index| {
                    self.walk
                        .find(Space::PerCpu, survey.percpu()[index].span.start)
                })
                .map_or(root(Holder::PerCpu { cpu, is_static }), |object| {
                    tracked(object, pointer)
                })
        } else {
            (self.walk.find(Space::Virtual, at))
                .map_or(root(Holder::Unknown), |object| tracked(object, at))
        }
    }

    /// Of a place on a list. A variable that is nothing but the head of one has none.
    #[inline(never)]
    pub(super) fn likeness(&self, survey: &Survey<'_>, at: usize) -> Option<Likeness> {
        let is_head = is_variable(at) && symbols::extent(at) == Some(Span::new(at, 2 * WORD));
        (!is_head).then(|| self.of(survey, at).likeness)
    }

    fn task_at(&self, at: usize) -> Option<i32> {
        let index = self.stacks.partition_point(|(stack, _)| stack.end <= at);
        let &(stack, pid) = self.stacks.get(index)?;
        stack.contains(at).then_some(pid)
    }
}
