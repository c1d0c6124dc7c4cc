// SPDX-License-Identifier: GPL-2.0

//! What the standard library lacks. All of the program's `unsafe` is here.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub fn is_root() -> bool {
    // SAFETY: `geteuid` has no preconditions.
    unsafe { libc::geteuid() == 0 }
}

/// The local time, as `HH:MM:SS`.
pub fn time_of_day() -> String {
    // SAFETY: `time` accepts a null pointer. All zeroes is a valid `tm`, and both pointers given
    // to `localtime_r` are to live locals.
    let time = unsafe {
        let now = libc::time(std::ptr::null_mut());
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&now, &mut time);
        time
    };
    format!("{:02}:{:02}:{:02}", time.tm_hour, time.tm_min, time.tm_sec)
}

/// Maps a file for the rest of the program's life. A vmlinux is too large to read whole.
pub fn map_forever(file: &File) -> io::Result<&'static [u8]> {
    // SAFETY: Sound while nobody rewrites the file in place, which cannot be enforced. Linkers and
    // package managers replace such files instead.
    let map = unsafe { memmap2::Mmap::map(file) }?;
    Ok(Box::leak(Box::new(map)))
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes the first Ctrl-C set [`interrupted`]. A second one ends the program.
pub fn catch_interrupt() {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    // SAFETY: All zeroes is a valid `sigaction`, with an empty mask. The handler has the signature
    // that these flags call for, and only stores to an atomic.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = note as extern "C" fn(libc::c_int) as libc::sighandler_t;
        action.sa_flags = libc::SA_RESETHAND | libc::SA_RESTART;
        libc::sigaction(libc::SIGINT, &action, std::ptr::null_mut());
    }
}

pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Returns false if Ctrl-C came first.
pub fn sleep_until(deadline: Instant) -> bool {
    while !interrupted() {
        match deadline.checked_duration_since(Instant::now()) {
            Some(left) => std::thread::sleep(left.min(Duration::from_millis(200))),
            None => return true,
        }
    }
    false
}
