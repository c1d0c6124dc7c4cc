// SPDX-License-Identifier: GPL-2.0

//! What all hooks on allocations share: whether to record one, and who made it.

use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;

use super::Recorder;
use crate::engine::backtrace::{Backtrace, Ip, MAX_DEPTH, MIN_DEPTH};
use crate::engine::record::{Entry, Flags, Head, NameId, StackId};
use crate::engine::report::Kind;
use crate::engine::unwind::Frame;
use crate::settings::{self, Mode};
use crate::store::{Loss, Store};
use crate::sys::cpu::PerCpu;
use crate::sys::probe::Call;
use crate::sys::{clock, unwinder};

struct Seed(AtomicU64);

// SAFETY: It is an atomic integer.
unsafe impl Zeroable for Seed {}

/// Draws afresh for each allocation, so that no pattern in a workload can fall in step with it.
pub(super) struct Sampler(PerCpu<Seed>);

impl Sampler {
    pub(super) fn new() -> Result<Self> {
        let seeds = PerCpu::<Seed>::new()?;
        for (cpu, seed) in (1u64..).zip(seeds.iter()) {
            seed.0
                .store(clock::now().0.wrapping_mul(cpu) | 1, Ordering::Relaxed);
        }
        Ok(Self(seeds))
    }

    /// A multiplicative generator, whose high bits are good. An interrupt may repeat a draw.
    #[inline(always)]
    pub(super) fn picks(&self) -> bool {
        let seed = &self.0.local().0;
        let next = seed
            .load(Ordering::Relaxed)
            .wrapping_mul(0xf135_7aea_2e62_a9c5);
        seed.store(next, Ordering::Relaxed);
        (next >> 32) as u32 <= settings::sample_threshold()
    }
}

/// Where a backtrace begins.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    /// The allocator's caller, if the event says.
    site: Option<Ip>,
    /// The allocator, if it has returned and so is no longer on the stack.
    returned_from: Option<Ip>,
    frame: Frame,
}

impl Origin {
    /// In the hook that this is inlined into.
    #[inline(always)]
    pub(super) fn here(site: Option<usize>) -> Self {
        Self {
            site: site.map(Ip::new),
            returned_from: None,
            frame: unwinder::here(),
        }
    }

    pub(super) fn returning(call: &Call) -> Self {
        Self {
            site: Some(Ip::new(call.caller().ip)),
            returned_from: Some(Ip::new(call.function())),
            frame: call.caller(),
        }
    }
}

impl Recorder {
    /// Whether an allocation of this size is to be tracked.
    #[inline(always)]
    pub(super) fn selects(&self, mode: Mode, size: usize) -> bool {
        (!mode.is(Mode::SAMPLED) || self.sampler.picks())
            && (!mode.is(Mode::BOUNDED) || settings::is_within_bounds(size))
            || self.is_testing(mode)
    }

    /// [`stack_of`] and [`entry_with`] together, for hooks that are not worth a copy of the unwinder each.
    #[inline(never)]
    pub(super) fn entry_from(&self, mode: Mode, origin: Origin, kind: Kind) -> Result<Entry, Loss> {
        Ok(entry_with(
            &self.store,
            mode,
            stack_of(&self.store, mode, origin, kind)?,
        ))
    }

    /// Ends a hook on an allocation: traces it if it was recorded, and counts it if not.
    #[inline(always)]
    pub(super) fn conclude(
        &self,
        mode: Mode,
        recorded: Result<(), Loss>,
        kind: Kind,
        address: usize,
        size: usize,
    ) {
        match recorded {
            Ok(()) if mode.is(Mode::TRACED) => self.store.trace(false, kind, address, size),
            Ok(()) => {}
            Err(loss) => self.store.lose(loss),
        }
    }

    /// Ends a hook on a free, which gives the kind and size of what was tracked there.
    #[inline(always)]
    pub(super) fn conclude_free(&self, address: usize, tracked: Option<(Kind, usize)>) {
        if let Some((kind, size)) = tracked.filter(|_| Mode::current().is(Mode::TRACED)) {
            self.store.trace(true, kind, address, size);
        }
    }
}

#[inline(always)]
pub(super) fn stack_of(
    store: &Store,
    mode: Mode,
    origin: Origin,
    kind: Kind,
) -> Result<StackId, Loss> {
    // The call sites of these are inside the allocators.
    let is_layered = matches!(kind, Kind::Pages | Kind::Vmalloc | Kind::Ioremap);
    if let Some(site) = origin
        .site
        .filter(|_| mode.is(Mode::SHALLOW) && !is_layered)
    {
        return store.intern_site(site, kind);
    }
    let shown = settings::DEPTH.get() as usize;
    let depth = shown.clamp(MIN_DEPTH, MAX_DEPTH);
    let mut backtrace = Backtrace::default();
    let frames = match (origin.returned_from, &mut backtrace.frames[..depth]) {
        (Some(allocator), [first, rest @ ..]) => {
            *first = allocator;
            rest
        }
        (_, frames) => frames,
    };
    store.unwinder().capture(origin.frame, frames);
    if mode.is(Mode::CHECKED) {
        store.check_backtrace(origin.frame, frames);
    }
    if shown < MIN_DEPTH && !is_layered {
        backtrace.unshown = backtrace.frames().count().saturating_sub(shown) as u32;
    }
    store.intern(&backtrace, kind)
}

/// The record of an allocation made now.
#[inline(always)]
pub(super) fn entry_with(store: &Store, mode: Mode, stack: StackId) -> Entry {
    entry(mode, stack, store.current_task())
}

/// The record of an allocation that this task makes now.
#[inline(always)]
pub(super) fn entry(mode: Mode, stack: StackId, (name, pid): (NameId, u32)) -> Entry {
    let flag_if = |when, flag| if mode.is(when) { flag } else { Flags::NONE };
    let flags =
        flag_if(Mode::UNCHARGED, Flags::UNCHARGED) | flag_if(Mode::STARTING, Flags::UNJUDGED);
    Entry {
        head: Head::new(stack, name, pid, flags),
        stamp: clock::now(),
    }
}
