// SPDX-License-Identifier: GPL-2.0

//! Decides which objects are watched, and for how long.
//!
//! An object has a register until it is freed. One that is never freed keeps it, so in time the
//! registers gather on the objects that matter. Objects that merely live long would do the same,
//! so half of the registers can be taken from a count that has been quiet for a while.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::slots::{Ended, Slots, Turn};
use super::stacks::Sieve;
use super::{Coverage, Journal};
use crate::engine::record::Stamp;
use crate::engine::refs::{DeviceName, Event, Selection};
use crate::store::{Follower, Object, Store};
use crate::sys::cpu::{Context, IrqsOff};
use crate::sys::device::{self, Device};
use crate::sys::private::PrivateBox;
use crate::sys::watchpoint::{self, Hit, Watchpoints, MOST};
use crate::sys::{clock, task};

/// What to watch.
#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant, reason = "a session has only one")]
pub(crate) enum Target {
    Objects(Selection),
    Device(DeviceName),
}

pub(super) struct Watcher {
    /// In private memory, since its padding holds whatever was on the stack.
    target: PrivateBox<Target>,
    sieve: Sieve,
    slots: Slots,
    /// How many of the slots may be given to new objects.
    open: AtomicUsize,
    watchpoints: Watchpoints,
    journal: Arc<Journal>,
    /// The number of the present period, above that of the watches that have begun in it.
    lately: AtomicU64,
    matched: AtomicU64,
    too_small: AtomicU64,
}

impl Watcher {
    const QUIET_MS: u32 = 500;
    /// Each watch interrupts all CPUs twice, so only so many objects are taken on in a period.
    const PERIOD_MS: u32 = 1000;
    const MOST_IN_PERIOD: u64 = 1024;

    pub(super) fn new(target: &Target, journal: Arc<Journal>) -> Result<Arc<Self>> {
        let is_per_cpu = matches!(target, Target::Device(_)) && device::IS_COUNTED_PER_CPU;
        let watcher = Self {
            target: PrivateBox::new(*target, GFP_KERNEL)?,
            sieve: Sieve::new()?,
            slots: Slots::new(is_per_cpu)?,
            open: AtomicUsize::new(0),
            watchpoints: Watchpoints::new()?,
            journal,
            lately: AtomicU64::new(0),
            matched: AtomicU64::new(0),
            too_small: AtomicU64::new(0),
        };
        Ok(Arc::new(watcher, GFP_KERNEL)?)
    }

    pub(super) fn journal(&self) -> &Arc<Journal> {
        &self.journal
    }

    pub(super) fn coverage(&self, registers: usize) -> Coverage {
        Coverage {
            registers,
            matched: self.matched.load(Ordering::Relaxed),
            too_small: self.too_small.load(Ordering::Relaxed),
            blind_cpus: self.watchpoints.blind_cpus(),
        }
    }

    /// Begins to take on objects, with so many registers.
    pub(super) fn open(&self, registers: usize) {
        self.open.store(registers, Ordering::Relaxed);
    }

    pub(super) fn close(&self) {
        self.open(0);
    }

    pub(super) fn is_watching(&self) -> bool {
        (0..MOST).any(|index| self.slots.object(index).is_some())
    }

    /// Ends every watch.
    pub(super) fn let_go(&self) {
        self.end(
            |index| self.slots.object(index),
            |ended| (self.slots.value(ended.count)).map(|value| Event::Kept { value }),
        );
    }

    /// Ends the watch of each slot that has the object which `object` gives for it.
    fn end(&self, object: impl Fn(usize) -> Option<usize>, how: impl Fn(&Ended) -> Option<Event>) {
        let mut is_changed = false;
        for index in 0..MOST {
            if let Some((_, ended)) = object(index).and_then(|object| self.slots.end(index, object))
            {
                (how(&ended).into_iter()).for_each(|end| self.journal.conclude(ended.watch, end));
                is_changed = true;
            }
        }
        if is_changed {
            self.watchpoints.aim();
        }
    }

    fn forget(&self, address: usize) {
        self.end(|_| Some(address), |_| Some(Event::Freed));
    }

    /// What `lately` has at the start of the present period.
    fn period() -> u64 {
        let jiffies = clock::ms_to_jiffies(Self::PERIOD_MS).max(1);
        (clock::jiffies() / jiffies) << 16
    }

    /// Counts an object that was asked for, and gives the number of slots that it may choose from.
    fn admit(&self) -> usize {
        let open = self.open.load(Ordering::Relaxed);
        self.matched.fetch_add((open > 0).into(), Ordering::Relaxed);
        let is_early = self.lately.load(Ordering::Relaxed) < Self::period() + Self::MOST_IN_PERIOD;
        match is_early && self.journal.has_room() && Context::current() != Context::Nmi {
            true => open,
            false => 0,
        }
    }

    /// Takes one of these slots that is free, or else the quietest of the later half.
    fn take_one_of(
        &self,
        indices: impl ExactSizeIterator<Item = usize> + Clone,
    ) -> Option<Turn<'_>> {
        if let Some(turn) = indices.clone().find_map(|index| self.slots.take(index)) {
            return Some(turn);
        }
        let kept = indices.len().div_ceil(2);
        let index = (indices
            .skip(kept)
            .max_by_key(|&index| self.slots.quiet_for(index)))
        .filter(|&index| self.slots.quiet_for(index) >= clock::ms_to_jiffies(Self::QUIET_MS))?;
        let (
            turn,
            Ended {
                watch,
                count,
                stamp,
            },
        ) = self.slots.end(index, self.slots.object(index)?)?;
        self.journal.conclude(watch, Event::Left { count, stamp });
        Some(turn)
    }
}

impl Follower for Watcher {
    fn allocated(&self, store: &Store, object: &Object<'_>) {
        let (Target::Objects(selection), address) = (&*self.target, object.address) else {
            return;
        };
        // In case the free of the last object at this address was missed.
        self.forget(address);
        if !self.sieve.admits_new(store, selection, object) {
            return;
        } else if !selection.lies_within(object.size) {
            self.too_small.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let _no_pause = IrqsOff::new();
        let (open, offsets, mut is_changed) = (self.admit(), selection.offsets(), false);
        // The slots are dealt out to the offsets in turn.
        for (first, &offset) in offsets.iter().enumerate() {
            if let Some(turn) = self.take_one_of((first..open).step_by(offsets.len())) {
                let begin = |value| self.journal.begin(address, offset, value);
                turn.watch(
                    address,
                    address + offset as usize,
                    object.entry.stamp,
                    begin,
                );
                is_changed = true;
            }
        }
        if is_changed {
            self.lately.fetch_max(Self::period(), Ordering::Relaxed);
            self.lately.fetch_add(1, Ordering::Relaxed);
            self.watchpoints.aim();
        }
    }

    fn freed(&self, address: usize) {
        self.forget(address);
    }

    fn abandoned(&self) {
        self.close();
        self.end(|index| self.slots.object(index), |_| None);
    }
}

impl device::Observer for Watcher {
    fn named(&self, device: &Device) {
        let address = device.address();
        if !matches!(&*self.target, Target::Device(name) if name == device.name())
            || (0..MOST).any(|index| self.slots.object(index) == Some(address))
        {
            return;
        }
        let _no_pause = IrqsOff::new();
        if let Some(turn) = (0..self.admit()).find_map(|index| self.slots.take(index)) {
            let begin = |value| self.journal.begin(address, 0, value);
            turn.watch(address, device.count(), Stamp(0), begin);
            self.watchpoints.aim();
        }
    }

    fn unregistered(&self, device: &Device) {
        (0..MOST)
            .filter(|&index| self.slots.object(index) == Some(device.address()))
            .filter_map(|index| self.slots.watch(index))
            .for_each(|watch| self.journal.conclude(watch, Event::Unregistered));
    }

    fn freed(&self, address: usize) {
        self.forget(address);
    }
}

impl watchpoint::User for Watcher {
    fn watchpoints(&self) -> &Watchpoints {
        &self.watchpoints
    }

    fn wants_reads(&self) -> bool {
        matches!(&*self.target, Target::Objects(selection) if selection.with_reads)
    }

    fn target(&self, watchpoint: usize) -> Option<usize> {
        // Each write costs an exception, whether or not it can be recorded.
        (self.slots.target(watchpoint)).filter(|_| !self.journal.has_overflowed())
    }

    fn hit(&self, hit: &Hit) {
        if let Some((watch, change)) = self.slots.written(hit.watchpoint(), hit.address()) {
            self.journal.note(watch, || Event::Write {
                change,
                stack: self.journal.intern(&hit.backtrace()),
                pid: task::pid(),
                cpu: hit.cpu(),
            });
        }
    }
}
