// SPDX-License-Identifier: GPL-2.0

//! Time.

use kernel::bindings;

use super::constants::HZ;
use super::{arch, glue};
use crate::engine::record::Stamp;

#[inline(always)]
pub(crate) fn jiffies() -> u64 {
    // SAFETY: `jiffies` is an aligned word that is always there, and C reads it this way too.
    unsafe { (&raw const bindings::jiffies).read_volatile() as u64 }
}

#[inline(always)]
pub(crate) fn now() -> Stamp {
    Stamp::new(jiffies(), arch::cycles())
}

/// The value that `jiffies` had at `stamp`.
pub(crate) fn jiffies_at(stamp: Stamp) -> u64 {
    let now = jiffies();
    now.wrapping_sub(Stamp::new(now, 0).jiffies_since(stamp) as u64)
}

pub(crate) fn age_ms(stamp: Stamp, now: Stamp) -> u64 {
    u64::try_from(now.jiffies_since(stamp)).unwrap_or(0) * 1000 / HZ as u64
}

pub(crate) fn ms_to_jiffies(ms: u32) -> u64 {
    (u64::from(ms) * HZ as u64).div_ceil(1000)
}

pub(crate) fn nanoseconds() -> u64 {
    // SAFETY: This only reads the clock.
    unsafe { bindings::ktime_get() as u64 }
}

/// Runs `work`, and gives the processor time that it took, to within a tick, in nanoseconds.
pub(crate) fn cpu_time_of(work: impl FnOnce()) -> u64 {
    // SAFETY: This only reads a counter of the current task.
    let used = || unsafe { glue::kml_cpu_time() };
    let before = used();
    work();
    used().wrapping_sub(before)
}

/// Sleeps. Fails with `EINTR` if a signal cuts that short, or the thread is asked to stop.
pub(crate) fn sleep_ms(ms: u32) -> kernel::error::Result {
    // SAFETY: This has no requirement beyond a context that may sleep.
    unsafe { bindings::msleep_interruptible(ms) };
    super::task::pause()
}
