// SPDX-License-Identifier: GPL-2.0

//! What the standard library lacks. All of the program's `unsafe` is here.

pub mod bpf;
pub mod pages;
pub mod ptrace;

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// The result of a system call that sets `errno`.
fn checked(result: libc::c_long) -> io::Result<libc::c_long> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}

/// Runs `work` on a thread that ends with it.
pub fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
        Ok((thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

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

/// The system's allocator, but a failure ends the program as any error does. Rust's way is to abort.
pub struct Allocator;

fn or_exit(memory: *mut u8) -> *mut u8 {
    const MESSAGE: &str =
        "kmemleakctl: out of memory; allow it more, or split the report into smaller files\n";
    if memory.is_null() {
        // SAFETY: The pointer and the length are a string's. Neither call allocates or unwinds.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(crate::Outcome::Trouble as libc::c_int);
        }
    }
    memory
}

// SAFETY: Each method gives what `System`'s does, or does not return.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller keeps this method's contract, which is also `System`'s.
        or_exit(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: As in `alloc`.
        or_exit(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: As in `alloc`, and `memory` came from `System`.
        or_exit(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: As in `realloc`.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Whether so much more memory can be mapped.
pub fn has_room(bytes: usize) -> bool {
    memmap2::MmapMut::map_anon(bytes).is_ok()
}

fn change_limit(resource: libc::c_int, soft: impl FnOnce(&libc::rlimit) -> libc::rlim_t) {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: Both calls are given a pointer to a live local.
    unsafe {
        if libc::getrlimit(resource as _, &mut limit) == 0 {
            limit.rlim_cur = soft(&limit);
            libc::setrlimit(resource as _, &limit);
        }
    }
}

/// Makes allocations fail beyond a total of `bytes`, unless the limit is lower already.
pub fn limit_data(bytes: u64) {
    change_limit(libc::RLIMIT_DATA as _, |limit| {
        limit.rlim_cur.min(bytes as libc::rlim_t)
    });
}

/// Raises the limit on open files as far as it goes.
pub fn allow_all_files() {
    change_limit(libc::RLIMIT_NOFILE as _, |limit| limit.rlim_max);
}

/// As `rmmod`, but with no child that a signal could end half way.
pub fn unload_module(name: &str) -> io::Result<()> {
    let name = CString::new(name)?;
    // SAFETY: The call only reads the name, which ends in a NUL and outlives it.
    match unsafe { libc::syscall(libc::SYS_delete_module, name.as_ptr(), libc::O_NONBLOCK) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The bytes in use on the file system that `path` is on.
pub fn used_bytes(path: &str) -> Option<u64> {
    let path = CString::new(path).ok()?;
    // SAFETY: All zeroes is a valid `statvfs`. Both pointers are to live locals, and the path ends
    // in a NUL.
    let facts = unsafe {
        let mut facts: libc::statvfs = std::mem::zeroed();
        (libc::statvfs(path.as_ptr(), &mut facts) == 0).then_some(facts)
    }?;
    Some(facts.f_blocks.saturating_sub(facts.f_bfree) * facts.f_frsize)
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

static TERMINATED: AtomicBool = AtomicBool::new(false);

/// Gives Ctrl-C, a hang-up, `SIGQUIT` and `SIGTERM` a handler, or with `None` their default.
/// An ignored signal stays ignored.
fn on_termination(handler: Option<extern "C" fn(libc::c_int)>) {
    for signal in [libc::SIGINT, libc::SIGHUP, libc::SIGQUIT, libc::SIGTERM] {
        // SAFETY: All zeroes is a valid `sigaction`, with an empty mask and no flags. The one
        // handler has the signature that this calls for, and only stores to atomics.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            let mut old = action;
            libc::sigaction(signal, std::ptr::null(), &mut old);
            if old.sa_sigaction != libc::SIG_IGN {
                action.sa_sigaction = handler.map_or(libc::SIG_DFL, |it| it as libc::sighandler_t);
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
    }
}

/// For a command that has something to undo: the signals that would end it set [`interrupted`] and
/// [`terminated`] instead, however often they come.
pub fn catch_termination() {
    extern "C" fn note(_: libc::c_int) {
        TERMINATED.store(true, Ordering::Relaxed);
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    on_termination(Some(note));
}

pub fn release_termination() {
    on_termination(None);
}

pub fn terminated() -> bool {
    TERMINATED.load(Ordering::Relaxed)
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
