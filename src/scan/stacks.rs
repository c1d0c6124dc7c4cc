// SPDX-License-Identifier: GPL-2.0

//! Roots on stacks: the frames that tasks are in the middle of.
//!
//! All other stack memory is dead: what lies below a task's stack pointer, and the stacks of idle
//! tasks, of interrupts and in the cache of unused ones. No interrupt lasts from one scan to the
//! next, so none can be the only holder of an object that is reported.

use kernel::prelude::Result;

use super::holes::Holes;
use super::Marker;
use crate::engine::mark::{Holder, List as _};
use crate::engine::ranges::Span;
use crate::engine::unwind::{Frame, Stack, Walk as Unwinding};
use crate::engine::WORD;
use crate::store::{Space, Walk};
use crate::sys::constants::*;
use crate::sys::private::List;
use crate::sys::read::peek;
use crate::sys::task::{self, Activity, Task};
use crate::sys::unwinder::{self, Unwinder};
use crate::sys::{clock, cpu};

/// Keeps every task's stack from being scanned as ordinary memory.
pub(super) fn survey(walk: &Walk<'_>, holes: &mut Holes, set_apart: &mut List<usize>) -> Result {
    let variables = walk.variables();
    let idle = (cpu::possible()
        .filter_map(|cpu| peek(variables.idle_task.wrapping_add(cpu.offset))))
    .chain([task::first_task()])
    .filter_map(|task| peek(task.wrapping_add(TASK_STACK)));
    // The cache holds a stack by its `vm_struct` alone.
    let cached = cpu::possible()
        .flat_map(|cpu| variables.cached_stacks.moved(cpu.offset).pieces(WORD))
        .filter_map(|slot| peek(peek(slot.start)?.wrapping_add(VM_STRUCT_ADDR)));

    for start in Task::all()
        .map(|task| task.stack.start)
        .chain(idle)
        .chain(cached)
    {
        if start != 0 {
            holes.add(Span::new(start, THREAD_SIZE))?;
            if let Some(object) = walk.find(Space::Virtual, start) {
                object.record.reach();
                set_apart.add(object.address)?;
            }
        }
        task::pause()?;
    }
    Ok(())
}

/// With `is_final`, the pass may bring a verdict, so it must not miss a pointer in a register.
/// Only then is an isolated CPU interrupted, and only if it seems to stay in the kernel.
pub(super) fn mark(marker: &mut Marker<'_>, unwinder: &Unwinder, is_final: bool) -> Result {
    let own = task::current_stack();
    for mut task in Task::all() {
        if is_final && task.stack != own {
            task = wait_for_user_mode(task)?;
        }
        let holder = Holder::Task { pid: task.pid };
        let live = if task.stack == own {
            caller_frames(unwinder, own)
        } else if task.is_idle_kthreadd {
            // A saved register still has its last request, whose slot goes to the next `kmalloc`.
            continue;
        } else if task.activity == Activity::InUserMode
            || task.activity == Activity::Isolated && !is_final
        {
            continue;
        } else if task.activity == Activity::InGuest {
            task.stack
        } else if let Some(registers) = task.registers() {
            if registers.in_user_mode {
                continue;
            }
            marker.root_words(&registers.general, 0, holder)?;
            // It is in a soft interrupt, if this is some other stack.
            let sp = Some(registers.sp).filter(|&sp| task.stack.contains(sp));
            Span::from(sp.unwrap_or(task.stack.start)..task.stack.end)
        } else {
            match Task::with_pid(task.pid) {
                Some(task) if task.is_running() || !task.stack.contains(task.sp) => task.stack,
                Some(task) => sleeping_frames(unwinder, &task),
                None => continue,
            }
        };
        marker.root(live, holder)?;
        task::pause()?;
    }
    Ok(())
}

/// Gives a task on an isolated CPU a moment to leave the kernel, and returns it as it is then.
fn wait_for_user_mode(mut task: Task) -> Result<Task> {
    const LOOKS: usize = 4;
    for _ in 0..LOOKS {
        if task.activity == Activity::Isolated {
            clock::sleep_ms(1)?;
            task = Task::with_pid(task.pid).unwrap_or(task);
        }
    }
    Ok(task)
}

/// Another task's stack, which may change or go at any time.
struct Foreign(Span);

impl Stack for Foreign {
    fn word(&self, address: usize) -> Option<usize> {
        self.0.contains(address).then(|| peek(address))?
    }
}

fn sleeping_frames(unwinder: &Unwinder, task: &Task) -> Span {
    let stack = Foreign(task.stack);
    let frame = Frame {
        ip: stack
            .word(task.sp.wrapping_add(SWITCH_FRAME_IP))
            .unwrap_or(0),
        bp: stack
            .word(task.sp.wrapping_add(SWITCH_FRAME_BP))
            .unwrap_or(0),
        sp: task.sp.wrapping_add(SWITCH_FRAME_SIZE),
    };
    Span::from(task.sp..end_of_frames(unwinder, Unwinding::new(frame), &stack))
}

/// The current task's frames, without the detector's, which are full of objects' addresses.
#[inline(never)]
fn caller_frames(unwinder: &Unwinder, own: Span) -> Span {
    const MAX_OWN_FRAMES: usize = 32;
    let (stack, rule_for) = (Foreign(own), unwinder.rule_finder());
    let mut walk = Unwinding::new(unwinder::here());
    for _ in 0..MAX_OWN_FRAMES {
        let rule = rule_for(walk.ip);
        if !rule.is_hidden() {
            return Span::from(walk.sp..end_of_frames(unwinder, walk, &stack));
        } else if walk.step(rule, &stack) != Ok(true) {
            break;
        }
    }
    Span::from(walk.sp..own.end)
}

/// Where the last frame that can hold a pointer ends.
///
/// Beyond it are user space's registers, and the frame of the function that dispatched the system
/// call. That has a gap of random size in it, and the gap keeps whatever earlier calls left there.
fn end_of_frames(unwinder: &Unwinder, mut walk: Unwinding, stack: &Foreign) -> usize {
    const MAX_FRAMES: usize = 256;
    let (rule_for, entry) = (
        unwinder.rule_finder(),
        stack.0.end.wrapping_sub(ENTRY_FRAME_SIZE),
    );
    for _ in 0..MAX_FRAMES {
        let dispatcher = walk.sp;
        if walk.step(rule_for(walk.ip), stack) != Ok(true) {
            break;
        } else if walk.sp == entry {
            return dispatcher;
        }
    }
    stack.0.end
}
