// SPDX-License-Identifier: GPL-2.0

//! Tasks: the current one, and all of them as a scan sees them.

use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::bindings;
use kernel::prelude::*;

use super::constants::{TASK_COMM, TASK_PID, TASK_STACK, THREAD_SIZE};
use super::{arch, glue};
use crate::engine::ranges::Span;

/// A task's name, padded with zeros.
pub(crate) type Comm = [u8; 16];

/// The member at `offset` in the current task.
#[inline(always)]
fn member<T>(offset: usize) -> *const T {
    arch::task().wrapping_add(offset) as *const T
}

/// The current task's name, as two words.
#[inline(always)]
pub(crate) fn name() -> [u64; 2] {
    #[repr(C, packed)]
    #[derive(Clone, Copy)]
    struct Unaligned(u64);

    // SAFETY: The current task is alive, and `comm` has 16 bytes. Another task may be renaming
    // it, and then these reads give a mix of the names, as they do in C.
    unsafe {
        let comm = member::<Unaligned>(TASK_COMM);
        [comm.read_volatile().0, comm.add(1).read_volatile().0]
    }
}

#[inline(always)]
pub(crate) fn pid() -> u32 {
    // SAFETY: The current task is alive, and a `pid_t` has 32 bits.
    unsafe { *member(TASK_PID) }
}

pub(crate) fn comm_of_words(words: [u64; 2]) -> Comm {
    (u128::from(words[0]) | (u128::from(words[1]) << 64)).to_le_bytes()
}

pub(crate) fn words_of_comm(comm: Comm) -> [u64; 2] {
    let both = u128::from_le_bytes(comm);
    [both as u64, (both >> 64) as u64]
}

#[inline(always)]
pub(crate) fn current_stack() -> Span {
    // SAFETY: The current task is alive, and its stack is set while it runs.
    let start = unsafe { *member::<usize>(TASK_STACK) };
    let end = start.wrapping_add(THREAD_SIZE);
    Span { start, end }
}

/// The address of the first task's `task_struct`.
pub(crate) fn first_task() -> usize {
    &raw const bindings::init_task as usize
}

static INTERRUPTIONS: AtomicUsize = AtomicUsize::new(0);

/// Makes every [`pause`] fail while it lives, which ends long work that no signal can reach.
pub(crate) struct Interruption(());

impl Interruption {
    pub(crate) fn new() -> Self {
        INTERRUPTIONS.fetch_add(1, Ordering::Relaxed);
        Self(())
    }

    pub(crate) fn forever(self) {
        core::mem::forget(self);
    }
}

impl Drop for Interruption {
    fn drop(&mut self) {
        INTERRUPTIONS.fetch_sub(1, Ordering::Relaxed);
    }
}

pub(crate) fn has_signal() -> bool {
    // SAFETY: This only reads the current task's flags.
    unsafe { glue::kml_interrupted() }
}

/// Lets other tasks run. May sleep.
pub(crate) fn give_way() {
    // SAFETY: This has no requirement beyond a context that may sleep.
    unsafe { glue::kml_yield() };
}

/// Lets other tasks run, and fails with `EINTR` if the work should end. May sleep.
pub(crate) fn pause() -> Result {
    give_way();
    if has_signal() || INTERRUPTIONS.load(Ordering::Relaxed) > 0 {
        return Err(EINTR);
    }
    Ok(())
}

/// Runs `work` in a frame of its own.
///
/// A kernel stack has 16 KiB, and a scan calls the page allocator from deep down. What is inlined
/// into a function keeps its room in that one's frame, for as long as any of its other calls lasts.
#[inline(never)]
pub(crate) fn apart<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// Clears the stack below the caller. A later frame may leave parts of it as they are, and then
/// the addresses that the detector handled there would pass for references.
///
/// It needs 6 KiB, so it is for the detector's outermost frames.
pub(crate) fn wipe_stack() {
    // SAFETY: This only writes to frames of its own, 6 KiB in all.
    unsafe { glue::kml_wipe_stack() };
}

/// Boot starts it straight after `init`.
const KTHREADD: i32 = 2;

/// A task, as it was a moment ago.
pub(crate) struct Task {
    pub(crate) pid: i32,
    pub(crate) comm: Comm,
    /// Empty once the task has exited.
    pub(crate) stack: Span,
    /// Its stack pointer when it last switched out.
    pub(crate) sp: usize,
    pub(crate) activity: Activity,
    /// It is `kthreadd`, waiting for a request. That is its only interruptible sleep.
    pub(crate) is_idle_kthreadd: bool,
    /// The function-graph tracer has given it one.
    pub(super) has_shadow_stack: bool,
    cpu: i32,
}

/// What can be told of a [`Task`] without interrupting it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    SwitchedOut,
    /// On a CPU that may be interrupted freely.
    Running,
    /// On an isolated CPU, in user space.
    InUserMode,
    /// On an isolated CPU, in a virtual machine. Its own registers are saved in memory.
    InGuest,
    /// On an isolated CPU, and perhaps in the kernel.
    Isolated,
}

impl Activity {
    fn of(task: &glue::kml_task) -> Self {
        match task {
            glue::kml_task { cpu: ..0, .. } => Self::SwitchedOut,
            glue::kml_task {
                is_isolated: false, ..
            } => Self::Running,
            glue::kml_task {
                in_user_mode: true, ..
            } => Self::InUserMode,
            glue::kml_task { in_guest: true, .. } => Self::InGuest,
            _ => Self::Isolated,
        }
    }
}

/// The registers of a task that was interrupted.
pub(crate) struct Registers {
    pub(crate) in_user_mode: bool,
    pub(crate) sp: usize,
    pub(crate) general: [usize; 15],
}

impl Task {
    /// The task with the lowest id that is at least `pid`.
    pub(crate) fn at_least(pid: i32) -> Option<Self> {
        let mut task = glue::kml_task::default();
        // SAFETY: `task` is valid for writing.
        unsafe { glue::kml_next_task(pid, &mut task) }.then(|| Self {
            pid: task.pid,
            comm: task.comm,
            stack: Span::new(task.stack, if task.stack == 0 { 0 } else { THREAD_SIZE }),
            sp: task.sp,
            activity: Activity::of(&task),
            is_idle_kthreadd: task.pid == KTHREADD
                && task.is_kernel_thread
                && task.is_interruptible,
            has_shadow_stack: task.has_shadow_stack,
            cpu: task.cpu,
        })
    }

    pub(crate) fn with_pid(pid: i32) -> Option<Self> {
        Self::at_least(pid).filter(|task| task.pid == pid)
    }

    /// Every task but the idle ones.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        core::iter::successors(Self::at_least(1), |task| {
            Self::at_least(task.pid.checked_add(1)?)
        })
    }

    pub(crate) fn is_running(&self) -> bool {
        self.activity != Activity::SwitchedOut
    }

    /// Interrupts the task to read its registers. `None` if it is no longer running. May sleep.
    pub(crate) fn registers(&self) -> Option<Registers> {
        let cpu = self.is_running().then_some(self.cpu)?;
        let mut saved = glue::kml_registers::default();
        // SAFETY: The CPU's number came from the scheduler, and `saved` is valid for writing.
        let answered = unsafe { glue::kml_interrupt_cpu(cpu, &mut saved) };
        (answered && saved.pid == self.pid).then_some(Registers {
            in_user_mode: saved.in_user_mode,
            sp: saved.sp,
            general: saved.general,
        })
    }
}
