// SPDX-License-Identifier: GPL-2.0

//! Standard error: progress, notes and errors.

use crate::{escape, sys};
use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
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
    measured(activity, |_| work())
}

/// The same with a bar, for work that is to take `length`.
pub fn lasting<T>(activity: &str, length: Duration, work: impl FnOnce() -> T) -> T {
    let gauge = |elapsed: Duration| {
        let elapsed = elapsed.min(length);
        let bar = bar(elapsed.div_duration_f64(length));
        format!("{bar} {} of {} s", elapsed.as_secs(), length.as_secs())
    };
    show(activity, &gauge, work)
}

/// The same with a bar, from when the work first says how far it is.
pub fn measured<T>(activity: &str, work: impl FnOnce(&Meter) -> T) -> T {
    let meter = Meter::default();
    show(activity, &|elapsed| meter.gauge(elapsed), || work(&meter))
}

/// How far some work is.
#[derive(Default)]
pub struct Meter {
    percent: AtomicUsize,
}

impl Meter {
    pub fn set(&self, done: usize, total: usize) {
        let percent = done.saturating_mul(100).div_ceil(total.max(1));
        self.percent.store(percent.min(100), Ordering::Relaxed);
    }

    fn gauge(&self, elapsed: Duration) -> String {
        match self.percent.load(Ordering::Relaxed) {
            0 => format!("({} s)", elapsed.as_secs()),
            percent => format!("{} {percent}%", bar(percent as f64 / 100.0)),
        }
    }
}

/// What to show after so long.
type Gauge<'a> = &'a (dyn Fn(Duration) -> String + Sync);

fn show<T>(activity: &str, gauge: Gauge<'_>, work: impl FnOnce() -> T) -> T {
    // A thread that runs out of memory as it starts aborts the program.
    const THREAD_BYTES: usize = 4 << 20;

    if is_quiet() || !sys::has_room(THREAD_BYTES) {
        return work();
    }
    let (done, finished) = mpsc::sync_channel::<()>(0);
    std::thread::scope(|scope| {
        let done = done;
        let ticker = move || tick(&escape::line(activity), gauge, &finished);
        if (std::thread::Builder::new().spawn_scoped(scope, ticker)).is_ok() {
            // Returns once the thread has started.
            let _ = done.send(());
        }
        work()
    })
}

fn bar(fraction: f64) -> String {
    const WIDTH: usize = 24;
    let done = "#".repeat((fraction * WIDTH as f64) as usize);
    format!("[{done:.<WIDTH$}]")
}

/// A terminal gets one line that is redrawn and then erased. A log gets a line now and then.
fn tick(activity: &str, gauge: Gauge<'_>, finished: &mpsc::Receiver<()>) {
    let _ = finished.recv();
    let redraw =
        stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    let (mut wait, period) = if redraw { (500, 500) } else { (5_000, 30_000) };
    let start = Instant::now();
    let mut drawn = false;
    while finished.recv_timeout(Duration::from_millis(wait)) == Err(RecvTimeoutError::Timeout) {
        let status = format!("kmemleakctl: {activity} {}", gauge(start.elapsed()));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn meter_shows_the_time_until_it_is_set_and_then_a_bar() {
        let (meter, elapsed) = (Meter::default(), Duration::from_secs(3));
        assert_eq!(meter.gauge(elapsed), "(3 s)");
        meter.set(500, 2000);
        assert_eq!(meter.gauge(elapsed), "[######..................] 25%");
    }
}
