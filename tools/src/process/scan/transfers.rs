// SPDX-License-Identifier: GPL-2.0

//! Finds a moment for the pause. A blocked call that has moved some of its data cannot begin again
//! after a stop, and gives a short count instead. Not every program expects that.

use crate::process::procfs::Procfs;
use crate::process::syscalls;
use crate::sys::ptrace::Task;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(3);
/// A thread shows no call while it runs, so one whose data is flowing is seen only now and then.
const QUIET: Duration = Duration::from_millis(500);
const FIRST_LOOK: Duration = Duration::from_millis(20);

/// Whether a thread's `syscall` file shows it asleep in such a call.
fn is_in_transfer(text: &str) -> bool {
    let mut words = text.split_whitespace();
    let call = words.next().and_then(|word| word.parse().ok());
    let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let arguments: Vec<_> = words.map_while(hex).collect();
    call.is_some_and(|call| syscalls::is_transfer(call, &arguments))
}

/// Waits until no thread has been seen blocked in one for a while. If that takes too long, gives one that is.
pub fn await_none(procfs: &Procfs) -> Option<Task> {
    // A wait for a disk is not interrupted, and a thread that is stopped has left its call.
    let is_blocked = |task: &Task| {
        Procfs::open(*task).is_ok_and(|own| {
            own.text("syscall").is_ok_and(|text| is_in_transfer(&text))
                && own.status("State").is_some_and(|state| state == "S")
        })
    };
    let start = Instant::now();
    let mut quiet_until = start + FIRST_LOOK;
    loop {
        let blocked = procfs
            .numbers("task")
            .into_iter()
            .map(Task)
            .find(is_blocked);
        let now = Instant::now();
        match blocked {
            None if now >= quiet_until => return None,
            None => {}
            Some(_) if now >= start + PATIENCE => return blocked,
            Some(_) => quiet_until = now + QUIET,
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receiving_is_a_transfer_only_if_it_waits_for_all() {
        let says = is_in_transfer;
        assert!(says("1 0x4 0x7f00 0x100000 0x0 0x0 0x0 0x7ffc 0x7f10\n"));
        assert!(says("45 0x4 0x7f00 0x64 0x100 0x0 0x0 0x7ffc 0x7f10\n"));
        assert!(says("47 0x4 0x7f00 0x100 0x0 0x0 0x0 0x7ffc 0x7f10\n"));
        assert!(says("307 0x4 0x7f00 0x8 0x0 0x0 0x0 0x7ffc 0x7f10\n"));
        assert!(!says("45 0x4 0x7f00 0x100 0x0 0x0 0x0 0x7ffc 0x7f10\n"));
        assert!(!says("running\n") && !says("-1 0x7ffc 0x7f10\n"));
    }
}
