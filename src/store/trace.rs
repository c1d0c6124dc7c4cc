// SPDX-License-Identifier: GPL-2.0

//! A ring of recent events, for one reader.

use core::sync::atomic::{fence, AtomicBool, AtomicU64, Ordering};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::Store;
use crate::engine::record::StackId;
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::settings::Mode;
use crate::sys::memory::Pfn;
use crate::sys::private::LateBox;
use crate::sys::task::{self, Comm};

/// An allocation or a free.
#[derive(Clone, Copy)]
pub(crate) struct Event {
    pub(crate) is_free: bool,
    pub(crate) kind: Kind,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) comm: Comm,
    pub(crate) pid: u32,
    /// For pages, which may turn out to be another allocator's. Otherwise no stack's number.
    pub(crate) stack: StackId,
}

struct Slot {
    /// One more than the number of the event in it, and zero while that is being written.
    sequence: AtomicU64,
    words: [AtomicU64; 5],
}

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Slot {}

const SLOTS: usize = 1 << 16;

/// The ring. Its memory is allocated for the first reader.
#[pin_data]
pub(super) struct Trace {
    ring: LateBox<[Slot; SLOTS]>,
    written: AtomicU64,
    has_reader: AtomicBool,
}

impl Trace {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            ring: LateBox::new(),
            written: AtomicU64::new(0),
            has_reader: AtomicBool::new(false),
        })
    }

    fn write(&self, is_free: bool, kind: Kind, address: usize, size: usize, stack: StackId) {
        let Some(ring) = self.ring.get().filter(|_| Mode::current().is(Mode::READ)) else {
            return;
        };
        let ([low, high], pid) = (task::name(), task::pid());
        let rest = (u64::from(pid) << 32)
            | (u64::from(stack.0) << 4)
            | ((kind as u64) << 1)
            | u64::from(is_free);
        let number = self.written.fetch_add(1, Ordering::Relaxed);
        let slot = &ring[number as usize % SLOTS];
        slot.sequence.store(0, Ordering::Relaxed);
        fence(Ordering::Release);
        for (word, value) in slot
            .words
            .iter()
            .zip([address as u64, size as u64, low, high, rest])
        {
            word.store(value, Ordering::Relaxed);
        }
        slot.sequence
            .store(number.wrapping_add(1), Ordering::Release);
    }

    fn read(&self, number: u64) -> Option<Event> {
        let slot = &self.ring.get()?[number as usize % SLOTS];
        let is_there = || slot.sequence.load(Ordering::Acquire) == number.wrapping_add(1);
        let [address, size, low, high, rest] = is_there().then(|| {
            slot.words
                .each_ref()
                .map(|word| word.load(Ordering::Acquire))
        })?;
        is_there().then(|| Event {
            is_free: rest & 1 != 0,
            kind: Kind::ALL[(rest >> 1) as usize % Kind::ALL.len()],
            address: address as usize,
            size: size as usize,
            comm: task::comm_of_words([low, high]),
            pid: (rest >> 32) as u32,
            stack: StackId(rest as u32 >> 4),
        })
    }
}

impl Store {
    /// Any context.
    #[cold]
    #[inline(never)]
    pub(crate) fn trace(&self, is_free: bool, kind: Kind, address: usize, size: usize) {
        self.trace.write(is_free, kind, address, size, StackId(0));
        if Mode::current().is(Mode::FOLLOWED) {
            self.tell_follower(is_free, kind, address);
        }
    }

    /// Any context.
    #[cold]
    #[inline(never)]
    pub(crate) fn trace_pages(&self, is_free: bool, first: Pfn, count: usize, stack: StackId) {
        self.trace.write(
            is_free,
            Kind::Pages,
            first.address(),
            count * PAGE_SIZE,
            stack,
        );
    }
}

/// The reader. Events are traced while it lives.
pub(crate) struct Subscription {
    store: Arc<Store>,
    next: u64,
}

impl Subscription {
    pub(crate) fn new(store: Arc<Store>) -> Result<Self> {
        let trace = &store.trace;
        trace.ring.provide()?;
        if trace.has_reader.swap(true, Ordering::Acquire) {
            return Err(EBUSY);
        }
        let next = trace.written.load(Ordering::Relaxed);
        Mode::READ.set(true);
        Ok(Self { store, next })
    }

    /// The next event, or how many were overwritten before they could be read.
    pub(crate) fn next(&mut self) -> Option<Result<Event, u64>> {
        let trace = &self.store.trace;
        if let Some(event) = trace.read(self.next) {
            self.next += 1;
            return Some(Ok(event));
        }
        let behind = trace
            .written
            .load(Ordering::Relaxed)
            .wrapping_sub(self.next);
        let lost = behind.saturating_sub(SLOTS as u64 / 2);
        self.next += lost;
        (lost > 0).then_some(Err(lost))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        Mode::READ.set(false);
        self.store.trace.has_reader.store(false, Ordering::Release);
    }
}
