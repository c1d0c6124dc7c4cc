// SPDX-License-Identifier: GPL-2.0

//! Finds leaks in a running process, without the kernel module.
//!
//! [`probes`] report each call to its allocator, with a backtrace by the rules in its [`code`]. The
//! [`tracer`] keeps the [`heap`] that those calls add up to. A [`scan`] then finds the blocks that
//! nothing points to, and [`names`] makes records of them like the kernel's.

mod code;
mod common;
mod follow;
mod heap;
mod hooks;
mod intervals;
mod names;
mod probes;
mod procfs;
mod scan;
mod syscalls;
mod thread;
mod tracee;
mod tracer;

pub use follow::Follower;
pub use heap::{Allocation, Call as TracedCall};
pub use hooks::Choice;
pub use names::Names;
pub use scan::{Verdict, judge_running};
pub use tracer::{Settings, Tracer};

/// A process id from the command line.
pub fn pid(text: &str) -> Result<i32, &'static str> {
    (text.parse().ok())
        .filter(|pid| *pid > 0)
        .ok_or("give a process id, which is a positive number")
}
