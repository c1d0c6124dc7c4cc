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
use crate::sys::{clock, cpu, symbols};

/// Keeps every task's stack from being scanned as ordinary memory.
#[inline(never)]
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
#[inline(never)]
pub(super) fn mark(marker: &mut Marker<'_>, unwinder: &Unwinder, is_final: bool) -> Result {
    let (own, mut threads) = (task::current_stack(), Threads::default());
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
                Some(task) => sleeping_frames(unwinder, &task, &mut threads),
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

/// The outer frames of kernel threads. Most are alike, so the slow lookups are remembered.
///
/// `kthread()` has nothing left to do with its frame and its registers, which the thread's own
/// function saves. One of them is the request for the thread, whose slot goes to the next `kmalloc`.
#[derive(Default)]
struct Threads {
    /// Two return addresses, and the dead bytes below the outer one's frame.
    known: [([usize; 2], Option<usize>); 8],
}

impl Threads {
    /// Where the live part of `inner` ends, if `outer` is the frame of `kthread()` that called it.
    fn end_of(&mut self, inner: Unwinding, outer: Unwinding) -> Option<usize> {
        let (key, count) = ([inner.ip, outer.ip], self.known.len());
        let place = &mut self.known[(inner.ip ^ outer.ip) % count];
        if place.0 != key {
            let is_thread = symbols::is_in_function(outer.ip, "kthread");
            *place = (key, is_thread.then(|| unwinder::callers_bytes(inner.ip)));
        }
        Some(outer.sp.wrapping_sub(place.1?).max(inner.sp))
    }
}

#[inline(never)]
fn sleeping_frames(unwinder: &Unwinder, task: &Task, threads: &mut Threads) -> Span {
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
    let end = match outer_frames(unwinder, Unwinding::new(frame), &stack) {
        Some([inner, outer, dispatcher]) => match threads.end_of(inner, outer) {
            // The detector's own thread holds nothing that is judged.
            Some(_) if unwinder.rule_finder()(inner.ip).is_hidden() => task.sp,
            end => end.unwrap_or(dispatcher.sp),
        },
        None => task.stack.end,
    };
    Span::from(task.sp..end)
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
            let outer = outer_frames(unwinder, walk, &stack);
            return Span::from(walk.sp..outer.map_or(own.end, |[.., dispatcher]| dispatcher.sp));
        } else if walk.step(rule, &stack) != Ok(true) {
            break;
        }
    }
    Span::from(walk.sp..own.end)
}

/// The three outermost frames. If there are fewer, the innermost is repeated.
///
/// The last can hold no pointer. It is that of the function that dispatched the system call, and
/// has a gap of random size in it, which keeps whatever earlier calls left there.
fn outer_frames(
    unwinder: &Unwinder,
    mut walk: Unwinding,
    stack: &Foreign,
) -> Option<[Unwinding; 3]> {
    const MAX_FRAMES: usize = 256;
    let (rule_for, entry) = (
        unwinder.rule_finder(),
        stack.0.end.wrapping_sub(ENTRY_FRAME_SIZE),
    );
    let mut frames = [walk; 3];
    for _ in 0..MAX_FRAMES {
        frames = [frames[1], frames[2], walk];
        if walk.step(rule_for(walk.ip), stack) != Ok(true) {
            break;
        } else if walk.sp == entry {
            return Some(frames);
        }
    }
    None
}
