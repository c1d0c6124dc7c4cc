// SPDX-License-Identifier: GPL-2.0

//! Standard error: progress, notes and errors.

use crate::escape;
use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

static QUIET: AtomicBool = AtomicBool::new(false);

pub fn set_quiet(quiet: bool) {
    QUIET.store(quiet, Ordering::Relaxed);
}

fn is_quiet() -> bool {
    QUIET.load(Ordering::Relaxed)
}

pub fn error(message: &str) {
    let _ = writeln!(stderr(), "kmemleakctl: {}", escape::line(message));
}

/// Something that makes the result less than it seems. Shown even with `--quiet`.
pub fn warning(message: &str) {
    error(&format!("warning: {message}"));
}

pub fn note(message: &str) {
    if !is_quiet() {
        error(message);
    }
}

/// Runs `work`, and says what is going on if it takes long.
pub fn during<T>(activity: &str, work: impl FnOnce() -> T) -> T {
    if is_quiet() {
        return work();
    }
    let (done, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || tick(&escape::line(activity), &finished));
        let _done = done;
        work()
    })
}

/// A terminal gets one line that is redrawn and then erased. A log gets a line now and then.
fn tick(activity: &str, finished: &mpsc::Receiver<()>) {
    let redraw =
        stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    let (mut wait, period) = if redraw { (500, 500) } else { (5_000, 30_000) };
    let start = Instant::now();
    let mut drawn = false;
    while finished.recv_timeout(Duration::from_millis(wait)) == Err(RecvTimeoutError::Timeout) {
        let status = format!("kmemleakctl: {activity} ({} s)", start.elapsed().as_secs());
        let _ = if redraw {
            write!(stderr(), "\r{status}\x1b[K")
        } else {
            writeln!(stderr(), "{status}")
        };
        (drawn, wait) = (redraw, period);
    }
    if drawn {
        let _ = write!(stderr(), "\r\x1b[K");
    }
}
