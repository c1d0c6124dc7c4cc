// SPDX-License-Identifier: GPL-2.0

//! Which count each debug register is on.
//!
//! Hooks on any CPU take slots and give them up, while exceptions read them. None of them waits.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use kernel::prelude::*;

use crate::engine::record::Stamp;
use crate::sys::clock;
use crate::sys::cpu::{self, PerCpu};
use crate::sys::private::{self, PrivateBox};
use crate::sys::read;
use crate::sys::watchpoint::MOST;

/// The number of a watch, above the value that its count last had.
struct Reading(AtomicU64);

// SAFETY: It is an atomic integer.
unsafe impl Zeroable for Reading {}

impl Reading {
    fn word(watch: u32, value: u32) -> u64 {
        (u64::from(watch) << 32) | u64::from(value)
    }

    fn watch(&self) -> u32 {
        (self.0.load(Ordering::Acquire) >> 32) as u32
    }

    fn set(&self, watch: u32, value: u32) {
        self.0.store(Self::word(watch, value), Ordering::Release);
    }

    /// By how much the count has changed since the last call, unless that watch has ended.
    ///
    /// Of two CPUs that write at once, one may be given both changes. The sum is always right.
    fn advance(&self, watch: u32, address: usize) -> Option<i32> {
        let mut value = 0;
        let old = (self.0).fetch_update(Ordering::AcqRel, Ordering::Acquire, |old| {
            value = read::peek_u32(address)?;
            ((old >> 32) as u32 == watch).then_some(Self::word(watch, value))
        });
        Some(value.wrapping_sub(old.ok()? as u32) as i32)
    }
}

struct Slot {
    /// The object's address, or one of the two values below.
    object: AtomicUsize,
    /// The count's address or per-CPU pointer. Zero unless `reading` is that count's.
    count: AtomicUsize,
    reading: Reading,
    stamp: AtomicU64,
    /// When the count was last written, in jiffies.
    written: AtomicU64,
}

const FREE: usize = 0;
/// Someone has a [`Turn`].
const CHANGING: usize = 1;

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Slot {}

pub(super) struct Slots {
    slots: PrivateBox<[Slot; MOST]>,
    /// Where each count is the sum of one for each CPU, the readings of those.
    parts: Option<PerCpu<[Reading; MOST]>>,
}

/// A watch that has just been ended.
pub(super) struct Ended {
    pub(super) watch: u32,
    pub(super) count: usize,
    pub(super) stamp: Stamp,
}

/// The sole right to change a slot, which watches nothing meanwhile. Dropping it frees the slot.
pub(super) struct Turn<'a> {
    slots: &'a Slots,
    index: usize,
    next: usize,
}

impl Slots {
    pub(super) fn new(is_per_cpu: bool) -> Result<Self> {
        Ok(Self {
            slots: private::zeroed()?,
            parts: is_per_cpu.then(PerCpu::new).transpose()?,
        })
    }

    pub(super) fn object(&self, index: usize) -> Option<usize> {
        let object = self.slots.get(index)?.object.load(Ordering::Acquire);
        (object != FREE && object != CHANGING).then_some(object)
    }

    pub(super) fn watch(&self, index: usize) -> Option<u32> {
        Some(self.slots.get(index)?.reading.watch())
    }

    /// For how many jiffies its count has not been written.
    pub(super) fn quiet_for(&self, index: usize) -> u64 {
        self.slots.get(index).map_or(0, |slot| {
            clock::jiffies().saturating_sub(slot.written.load(Ordering::Relaxed))
        })
    }

    /// The address that this CPU is to watch. Preemption is off.
    pub(super) fn target(&self, index: usize) -> Option<usize> {
        match self.slots.get(index)?.count.load(Ordering::Acquire) {
            0 => None,
            count if self.parts.is_some() => Some(cpu::local_copy(count)),
            count => Some(count),
        }
    }

    /// The value of a count now.
    pub(super) fn value(&self, count: usize) -> Option<i32> {
        let value = match self.parts {
            None => read::peek_u32(count),
            Some(_) => cpu::possible().try_fold(0u32, |sum, cpu| {
                Some(sum.wrapping_add(read::peek_u32(count.wrapping_add(cpu.offset))?))
            }),
        };
        value.map(|value| value as i32)
    }

    /// Takes a write to `address` on this CPU. Gives the watch and the change, if it is watched.
    pub(super) fn written(&self, index: usize, address: usize) -> Option<(u32, i32)> {
        let slot = self.slots.get(index)?;
        // In this order, a watch is never taken with the address of an earlier one.
        let watch = slot.reading.watch();
        self.target(index).filter(|&target| target == address)?;
        let reading = match &self.parts {
            Some(parts) => parts.local().get(index)?,
            None => &slot.reading,
        };
        slot.written.store(clock::jiffies(), Ordering::Relaxed);
        Some((watch, reading.advance(watch, address)?))
    }

    fn turn(&self, index: usize, expected: usize) -> Option<Turn<'_>> {
        let object = &self.slots.get(index)?.object;
        (object.compare_exchange(expected, CHANGING, Ordering::Acquire, Ordering::Relaxed)).ok()?;
        Some(Turn {
            slots: self,
            index,
            next: FREE,
        })
    }

    /// Takes a slot if it is free.
    pub(super) fn take(&self, index: usize) -> Option<Turn<'_>> {
        self.turn(index, FREE)
    }

    /// Takes a slot from `object`, if it is that object's.
    pub(super) fn end(&self, index: usize, object: usize) -> Option<(Turn<'_>, Ended)> {
        self.object(index).filter(|&held| held == object)?;
        let (turn, slot) = (self.turn(index, object)?, self.slots.get(index)?);
        let ended = Ended {
            watch: slot.reading.watch(),
            count: slot.count.swap(0, Ordering::AcqRel),
            stamp: Stamp(slot.stamp.load(Ordering::Relaxed)),
        };
        Some((turn, ended))
    }
}

impl Turn<'_> {
    /// Puts the slot on a count. `begin` is given its value, and gives the number of the watch.
    pub(super) fn watch(
        mut self,
        object: usize,
        count: usize,
        stamp: Stamp,
        begin: impl FnOnce(i32) -> u32,
    ) {
        let (slots, index) = (self.slots, self.index);
        let (Some(slot), Some(value)) = (slots.slots.get(index), slots.value(count)) else {
            return;
        };
        let watch = begin(value);
        for (parts, cpu) in (slots.parts.iter().flat_map(PerCpu::iter)).zip(cpu::possible()) {
            let part = read::peek_u32(count.wrapping_add(cpu.offset));
            parts[index].set(watch, part.unwrap_or(0));
        }
        slot.reading.set(watch, value as u32);
        slot.stamp.store(stamp.0, Ordering::Relaxed);
        slot.written.store(clock::jiffies(), Ordering::Relaxed);
        slot.count.store(count, Ordering::Release);
        self.next = object;
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Some(slot) = self.slots.slots.get(self.index) {
            slot.object.store(self.next, Ordering::Release);
        }
    }
}
