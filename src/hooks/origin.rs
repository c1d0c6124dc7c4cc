// SPDX-License-Identifier: GPL-2.0

//! What all hooks on allocations share: whether to record one, and who made it.

use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;

use super::Recorder;
use crate::engine::backtrace::{Backtrace, Ip, MAX_DEPTH, MIN_DEPTH};
use crate::engine::paths::{Root, Trail};
use crate::engine::record::{Entry, Flags, Head, NameId, StackId};
use crate::engine::report::Kind;
use crate::engine::unwind::Frame;
use crate::settings::{self, Mode};
use crate::store::{Loss, StackNode, Store};
use crate::sys::constants::MCOUNT_INSN_SIZE;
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
    /// The allocator, if `frame` is already its caller's.
    hooked: Option<Ip>,
    frame: Frame,
}

impl Origin {
    /// In the hook that this is inlined into.
    #[inline(always)]
    pub(super) fn here(site: Option<usize>) -> Self {
        Self {
            site: site.map(Ip::new),
            hooked: None,
            frame: unwinder::here(),
        }
    }

    /// The function appears as it would if it called an allocator first of all.
    pub(super) fn entering(call: &Call) -> Self {
        let function = Ip::new(call.function().wrapping_add(MCOUNT_INSN_SIZE));
        Self {
            site: Some(function),
            hooked: Some(function),
            frame: call.caller(),
        }
    }

    #[inline(always)]
    fn root(&self, kind: Kind) -> Root {
        Root {
            depth: settings::DEPTH.get() as usize,
            hint: self
                .hooked
                .or(self.site)
                .unwrap_or(Ip(is_layered(kind).into())),
        }
    }

    pub(super) fn returning(call: &Call) -> Self {
        Self {
            site: Some(Ip::new(call.caller().ip)),
            hooked: Some(Ip::new(call.function())),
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

    /// [`stack_of`] and [`entry_with`] together.
    #[inline(never)]
    pub(super) fn entry_from(&self, mode: Mode, origin: Origin, kind: Kind) -> Result<Entry, Loss> {
        Ok(entry_with(
            &self.store,
            mode,
            stack_of(&self.store, mode, origin, kind)?,
        ))
    }

    /// Gives the entries for objects that are allocated together, with one backtrace at most.
    pub(super) fn entries(
        &self,
        mode: Mode,
        origin: Origin,
    ) -> impl FnMut(Kind) -> Result<Entry, Loss> + '_ {
        let mut first = None;
        move |kind| {
            let first = *first.get_or_insert_with(|| self.entry_from(mode, origin, kind));
            first.map(|entry| Entry {
                stamp: clock::now(),
                ..entry
            })
        }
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
fn stack_of(store: &Store, mode: Mode, origin: Origin, kind: Kind) -> Result<StackId, Loss> {
    if let Some(site) = origin
        .site
        .filter(|_| mode.is(Mode::SHALLOW) && !is_layered(kind))
    {
        return store.intern_site(site, kind);
    }
    let root = origin.root(kind);
    match store.unwinder().recall(root, origin.frame) {
        Some(stack) if !mode.is(Mode::CHECKED) => Ok(stack),
        Some(stack) => Ok(checked(store, root, origin, stack)),
        None => walk(store, mode, root, origin, kind),
    }
}

/// The stack of the hook that this is inlined into, if it is remembered. For the plain mode.
///
/// Otherwise `unknown` gets the origin to pass to [`new_stack`].
#[inline(always)]
pub(super) fn recall_here(
    store: &Store,
    site: Option<usize>,
    kind: Kind,
    unknown: impl FnOnce(Origin),
) -> Option<StackId> {
    let origin = Origin::here(site);
    let stack = store.unwinder().recall(origin.root(kind), origin.frame);
    if stack.is_none() {
        unknown(origin);
    }
    stack
}

pub(super) fn new_stack(store: &Store, origin: &Origin, kind: Kind) -> Result<StackId, Loss> {
    walk(store, Mode::PLAIN, origin.root(kind), *origin, kind)
}

/// Whether the call sites of this kind are inside the allocators.
#[inline(always)]
fn is_layered(kind: Kind) -> bool {
    matches!(kind, Kind::Pages | Kind::Vmalloc | Kind::Ioremap)
}

/// The frames that the unwinder is to fill in.
fn unwound(backtrace: &mut Backtrace, root: Root, origin: Origin) -> &mut [Ip] {
    match (
        origin.hooked,
        &mut backtrace.frames[..root.depth.clamp(MIN_DEPTH, MAX_DEPTH)],
    ) {
        (Some(allocator), [first, rest @ ..]) => {
            *first = allocator;
            rest
        }
        (_, frames) => frames,
    }
}

#[cold]
#[inline(never)]
fn checked(store: &Store, root: Root, origin: Origin, stack: StackId) -> StackId {
    let mut backtrace =
        (store.stacks().get(stack)).map_or_else(Backtrace::default, StackNode::backtrace);
    store.check_backtrace(origin.frame, unwound(&mut backtrace, root, origin));
    stack
}

/// Takes a backtrace that is not remembered.
#[cold]
#[inline(never)]
fn walk(
    store: &Store,
    mode: Mode,
    root: Root,
    origin: Origin,
    kind: Kind,
) -> Result<StackId, Loss> {
    let (mut backtrace, mut trail) = (Backtrace::default(), Trail::new(Ip::new(origin.frame.ip)));
    let frames = unwound(&mut backtrace, root, origin);
    store.unwinder().capture(origin.frame, frames, &mut trail);
    if mode.is(Mode::CHECKED) {
        store.check_backtrace(origin.frame, frames);
    }
    if root.depth < MIN_DEPTH && !is_layered(kind) {
        backtrace.unshown = backtrace.frames().count().saturating_sub(root.depth) as u32;
    }
    let (stack, is_whole) = store.intern(&backtrace, kind)?;
    if is_whole {
        store.unwinder().paths.remember(root, &trail, stack);
    }
    Ok(stack)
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
