// SPDX-License-Identifier: GPL-2.0

//! The module's parameters, and what hooks need of them in one word.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crate::engine::backtrace::MAX_DEPTH;
use crate::engine::record::StackId;
use crate::engine::verdict::Rules;
use crate::sys::param::{parameters, Domain, Param};
use crate::sys::{clock, memory};

const fn between(least: u32, most: u32) -> Domain {
    Domain::Range(least as u64..=most as u64)
}

const ANY: Domain = between(0, u32::MAX);

parameters! {
    changed: update_mode;
    ENABLE = "kmemleak": Param::UNSET, Domain::OnOff, 0, "on or off; overrides kmemleak= on the kernel command line";
    VERBOSE = "verbose": 0, Domain::Switch, 0o600, "log new leaks too";
    MIN_UNREF_SCANS = "min_unref_scans": 1, ANY, 0o600, "scans that must confirm a leak (1)";
    MIN_AGE_MS = "min_age_ms": 5000, ANY, 0o600, "younger objects are not reported (5000)";
    DEPTH = "depth": 16, between(1, MAX_DEPTH as u32), 0o600, "frames in a backtrace; 1 is the call site alone (16)";
    SAMPLE = "sample": 1, between(1, u32::MAX), 0o600, "track one allocation in this many (1)";
    MIN_SIZE = "min_size": 0, ANY, 0o600, "track no smaller allocation (0)";
    MAX_SIZE = "max_size": 0, ANY, 0o600, "track no larger allocation; 0 is no limit (0)";
    UNLOAD_CHECK = "unload_check": 1, Domain::Switch, 0o600, "give a verdict on each module that is unloaded (Y)";
    CHECK_UNWINDER = "check_unwinder": 0, Domain::Switch, 0o600, "compare every backtrace with the kernel's unwinder";
    MAX_METADATA = "max_metadata": 0, ANY, 0o600, "KiB for records, suspects, scans and answers; 0 is a sixth of RAM (0)";
    POOL_SIZE = "pool_size": 2048, between(8, 1 << 20), 0o400, "KiB kept in reserve for records (2048)";
    SHADOW_STACKS = "shadow_stacks": Param::UNSET, Domain::OnOff, 0, "on or off; whether hooks may cost each task 4 KiB (on below 4096 tasks)";
    MAX_STACKS = "max_stacks": 131072, between(16, StackId::MAX), 0o400, "distinct backtraces held at once (131072)";
}

/// How hooks differ from their plainest behaviour. They test this one word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mode(u32);

impl Mode {
    pub(crate) const PLAIN: Self = Self(0);
    /// `depth` is 1.
    pub(crate) const SHALLOW: Self = Self(1 << 0);
    pub(crate) const SAMPLED: Self = Self(1 << 1);
    /// There are bounds on size.
    pub(crate) const BOUNDED: Self = Self(1 << 2);
    pub(crate) const CHECKED: Self = Self(1 << 3);
    /// The trace has a reader.
    pub(crate) const READ: Self = Self(1 << 4);
    /// `vm.mem_profiling` is off.
    pub(crate) const UNCHARGED: Self = Self(1 << 5);
    /// The kernel does not clear new memory, so hooks must.
    pub(crate) const SCRUBBED: Self = Self(1 << 6);
    /// The module is still loading. Until it has, no driver's annotation can reach it.
    pub(crate) const STARTING: Self = Self(1 << 7);
    /// Someone follows objects from their allocation to their free.
    pub(crate) const FOLLOWED: Self = Self(1 << 8);
    /// Either of the two who are told of each event.
    pub(crate) const TRACED: Self = Self(Self::READ.0 | Self::FOLLOWED.0);

    #[inline(always)]
    pub(crate) fn current() -> Self {
        Self(MODE.load(Ordering::Relaxed))
    }

    #[inline(always)]
    pub(crate) fn is(self, mode: Self) -> bool {
        self.0 & mode.0 != 0
    }

    /// Whether this is `mode`, at any depth.
    #[inline(always)]
    pub(crate) fn is_only(self, mode: Self) -> bool {
        self.without(Self::SHALLOW) == mode
    }

    #[inline(always)]
    pub(crate) fn without(self, mode: Self) -> Self {
        Self(self.0 & !mode.0)
    }

    pub(crate) fn set(self, on: bool) {
        match on {
            true => MODE.fetch_or(self.0, Ordering::Relaxed),
            false => MODE.fetch_and(!self.0, Ordering::Relaxed),
        };
    }
}

static MODE: AtomicU32 = AtomicU32::new(0);
static SAMPLE_THRESHOLD: AtomicU32 = AtomicU32::new(u32::MAX);
static WAS_SELECTIVE: AtomicBool = AtomicBool::new(false);

fn update_mode() {
    let (is_sampled, is_bounded) = (SAMPLE.get() > 1, MIN_SIZE.get() > 0 || MAX_SIZE.get() > 0);
    SAMPLE_THRESHOLD.store(u32::MAX / (SAMPLE.get() as u32).max(1), Ordering::Relaxed);
    WAS_SELECTIVE.fetch_or(is_sampled || is_bounded, Ordering::Relaxed);
    Mode::SAMPLED.set(is_sampled);
    Mode::BOUNDED.set(is_bounded);
    Mode::SHALLOW.set(DEPTH.get() == 1);
    Mode::CHECKED.set(CHECK_UNWINDER.is_on());
}

/// An allocation is sampled if a random number is at most this.
#[inline(always)]
pub(crate) fn sample_threshold() -> u32 {
    SAMPLE_THRESHOLD.load(Ordering::Relaxed)
}

pub(crate) fn is_within_bounds(size: usize) -> bool {
    let (size, most) = (size as u64, MAX_SIZE.get());
    size >= MIN_SIZE.get() && (most == 0 || size <= most)
}

/// Whether some allocations have ever been left out on purpose.
pub(crate) fn was_selective() -> bool {
    WAS_SELECTIVE.load(Ordering::Relaxed)
}

pub(crate) fn metadata_limit() -> usize {
    match MAX_METADATA.get() {
        0 => memory::total_bytes() / 6,
        kibibytes => kibibytes as usize * 1024,
    }
}

pub(crate) fn rules() -> Rules {
    Rules {
        min_age_jiffies: clock::ms_to_jiffies(MIN_AGE_MS.get() as u32),
        min_unref_scans: MIN_UNREF_SCANS.get() as u32,
    }
}
