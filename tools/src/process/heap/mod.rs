// SPDX-License-Identifier: GPL-2.0

//! The blocks and mappings that a process's calls add up to.
//!
//! A free counts when its call begins, and an allocation when its call ends. So even among threads,
//! the events for one address come in the order in which the allocator handed it out.

mod calls;

use super::hooks::{Action, Family, Hook};
use super::intervals::Intervals;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};
use calls::{Calls, Pending, Returning};
use foldhash::HashMap;
use std::time::Instant;

/// Addresses that are remembered, at about 100 bytes each.
const MOST_SLOTS: usize = 7 << 20;

/// A block or a mapping.
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    pub span: Span,
    /// Rises with each event.
    pub serial: u64,
    pub born: Instant,
    /// Its backtrace's number. Without one it is only known to be in use.
    pub trace: Option<u32>,
    /// The bytes after its end that its owner may use too.
    pub slack: u32,
    pub is_mapping: bool,
    /// It is a leak if nothing points to it.
    pub is_judged: bool,
}

impl Allocation {
    pub fn kind(&self) -> &'static str {
        if self.is_mapping { "mapping" } else { "heap" }
    }

    fn hidden(self) -> Self {
        Self {
            trace: None,
            is_judged: false,
            ..self
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    block: Option<Allocation>,
    /// The most bytes that were freed from this address, and the serial of that free.
    freed: (usize, u64),
}

/// An allocation or a free, for `top -t`.
pub enum Call {
    Allocated(Span),
    Freed(Span),
}

/// How a call ended.
pub struct Ending {
    pub result: usize,
    pub trace: Option<u32>,
    /// An allocator or the C library made the call, for itself.
    pub is_internal: bool,
}

/// What a scan needs of a [`Heap`], as it was at one moment.
#[derive(Default)]
pub struct Inventory {
    pub live: Vec<Allocation>,
    /// Memory that has been freed. Parts of it may be live again.
    pub freed: Vec<Span>,
    /// Pointers that were handed to the kernel.
    pub given: Vec<usize>,
}

pub struct Heap {
    slots: HashMap<usize, Slot>,
    mappings: Intervals<Allocation>,
    /// When each range was last mapped or unmapped. What was freed there before means nothing now.
    remapped: Intervals<u64>,
    pub calls: Calls,
    signal_stacks: HashMap<u32, usize>,
    serial: u64,
    next_sweep: u64,
    /// Frees up to this serial prove nothing, since an allocation may have gone unseen.
    doubted: u64,
    /// See [`Self::await_moves`].
    fence: u64,
    arrivals: Vec<Span>,
    /// The time to give new blocks.
    pub now: Instant,
    /// Blocks that there was no room to record.
    pub unrecorded: u64,
    pub log: Option<Vec<Call>>,
}

fn pages(start: usize, size: usize) -> Span {
    Span::new(start, size.checked_next_multiple_of(PAGE_SIZE).unwrap_or(0))
}

/// What a block in use has room for, from the word before it.
fn size_from_glibc(header: usize) -> usize {
    const IS_MAPPED: usize = 2;
    match header & IS_MAPPED {
        0 => (header & !15).saturating_sub(WORD),
        _ => 0,
    }
}

impl Default for Heap {
    fn default() -> Self {
        Self {
            slots: HashMap::default(),
            mappings: Intervals::default(),
            remapped: Intervals::default(),
            calls: Calls::default(),
            signal_stacks: HashMap::default(),
            serial: 0,
            next_sweep: 0,
            doubted: 0,
            fence: 0,
            arrivals: Vec::new(),
            now: Instant::now(),
            unrecorded: 0,
            log: None,
        }
    }
}

impl Heap {
    /// After events were lost, any record may be of a block that has been freed.
    pub fn forget(&mut self) {
        self.slots = HashMap::default();
        self.mappings = Intervals::default();
        self.calls = Calls::default();
    }

    /// For when a freed block may have been handed out again unseen.
    pub fn doubt_frees(&mut self) {
        self.doubted = self.doubted.max(self.serial);
    }

    /// For when that can happen at any time.
    pub fn distrust_frees(&mut self) {
        self.doubted = u64::MAX;
    }

    pub fn allocations(&self) -> impl Iterator<Item = Allocation> {
        let mappings = (self.mappings.iter()).map(|(span, it)| Allocation { span, ..it });
        (self.slots.values().filter_map(|slot| slot.block)).chain(mappings)
    }

    pub fn has(&self, allocation: &Allocation) -> bool {
        let found = match allocation.is_mapping {
            true => self
                .mappings
                .overlapping(allocation.span)
                .next()
                .map(|it| it.1),
            false => (self.slots.get(&allocation.span.start)).and_then(|slot| slot.block),
        };
        found.is_some_and(|found| found.serial == allocation.serial)
    }

    pub fn inventory(&self) -> Inventory {
        let freed = self.slots.iter().filter_map(|(&start, slot)| {
            let (span, serial) = (Span::new(start, slot.freed.0), slot.freed.1);
            let is_current = || (self.remapped.overlapping(span)).all(|(_, when)| when < serial);
            (serial > self.doubted && is_current()).then_some(span)
        });
        Inventory {
            live: self.allocations().collect(),
            freed: freed.collect(),
            given: self.signal_stacks.values().copied().collect(),
        }
    }

    /// A `realloc` that is under way may have copied its block into freed memory. This starts to
    /// note where the present ones put theirs.
    pub fn await_moves(&mut self) {
        (self.fence, self.arrivals) = (self.serial, Vec::new());
    }

    /// Those places, once all are known.
    pub fn moves(&self) -> Option<&[Span]> {
        let is_moving = |call: &Pending| call.action.resizes() && call.serial <= self.fence;
        (!self.calls.all().any(is_moving)).then_some(&self.arrivals)
    }

    fn tell(&mut self, call: Call) {
        if let Some(log) = &mut self.log {
            log.push(call);
        }
    }

    /// The slot of an address, if there is room for one.
    #[inline]
    fn slot(&mut self, address: usize) -> Option<&mut Slot> {
        let has_room = self.slots.len() < MOST_SLOTS || self.make_room(address);
        has_room.then(|| self.slots.entry(address).or_default())
    }

    #[cold]
    fn make_room(&mut self, address: usize) -> bool {
        if self.slots.contains_key(&address) {
            return true;
        }
        // Sweeping takes long, so it is not tried for each block.
        if self.serial >= self.next_sweep {
            self.slots.retain(|_, slot| slot.block.is_some());
            self.next_sweep = self.serial + MOST_SLOTS as u64 / 8;
        }
        let is_full = self.slots.len() >= MOST_SLOTS;
        if is_full {
            self.unrecorded += 1;
            self.doubt_frees();
        }
        !is_full
    }

    /// Ends the block at `address`, unless it came after the free with this `serial` began.
    fn release(&mut self, address: usize, known_size: usize, family: Family, serial: u64) {
        let doubted = self.doubted;
        let slot = match known_size {
            0 => self.slots.get_mut(&address),
            _ => self.slot(address),
        };
        let Some(slot) = slot else { return };
        let block = slot.block.take_if(|block| block.serial < serial);
        let size = block.map_or(known_size, |it| it.span.size().max(known_size));
        if family.shows_all_reuse() && (size >= slot.freed.0 || slot.freed.1 <= doubted) {
            slot.freed = (size.next_multiple_of(WORD), serial);
        }
        if let Some(block) = block.filter(|block| block.trace.is_some()) {
            self.tell(Call::Freed(block.span));
        }
    }

    fn unmap(&mut self, span: Span) {
        // A program may well reach both parts from the one address that it has.
        let split = |mapping| Allocation {
            is_judged: false,
            ..mapping
        };
        self.mappings.remove(span, split);
        self.remapped.insert(span, self.serial);
    }

    /// Leaves an allocation only known to be in use. Gives it as it was.
    fn hide(&mut self, address: usize) -> Option<Allocation> {
        let block = self.slots.get_mut(&address)?.block.as_mut()?;
        Some(std::mem::replace(block, block.hidden()))
    }

    /// Arguments that are left out are 0.
    #[inline]
    pub fn begin(
        &mut self,
        thread: u32,
        (number, hook): (usize, &Hook),
        sp: usize,
        arguments: &[u64],
        peeked: usize,
    ) {
        self.serial += 1;
        let (action, family) = (hook.action, hook.family);
        let argument = |index: usize| arguments.get(index).map_or(0, |word| *word as usize);
        let (first, second) = (argument(0), argument(1));
        let old_size = match family {
            Family::Glibc => size_from_glibc(peeked),
            _ => 0,
        };
        let mut old = None;
        match action {
            Action::Free => return self.release(first, old_size, family, self.serial),
            Action::SetSignalStack => {
                self.signal_stacks.insert(thread, peeked);
                return;
            }
            Action::Load | Action::EndThread => return,
            Action::Unmap | Action::Remap => {
                let span = pages(first, second);
                old = self.mappings.overlapping(span).next().map(|it| it.1);
                self.unmap(span);
                if action == Action::Unmap {
                    let shown = old.filter(|old| old.trace.is_some());
                    return shown.into_iter().for_each(|_| self.tell(Call::Freed(span)));
                }
            }
            _ if action.resizes() => old = self.hide(first),
            _ => {}
        }
        let call = Pending {
            hook: number,
            action,
            family,
            sp,
            serial: self.serial,
            arguments: std::array::from_fn(argument),
            old_size,
            old,
            inner: Vec::new(),
        };
        self.calls.push(thread, call);
    }

    /// `cache` is memory that jemalloc is about to free, unseen.
    pub fn end_thread(&mut self, thread: u32, cache: Option<Span>) {
        self.serial += 1;
        self.calls.end_thread(thread);
        if let Some(cache) = cache {
            self.release(cache.start, cache.size(), Family::Jemalloc, self.serial);
        }
    }

    /// Records what a call that [`Calls::pop`] gave has done.
    pub fn end(&mut self, returning: &Returning, ending: &Ending) {
        self.serial += 1;
        let call = &returning.call;
        // Only the outermost call counts. All else that it allocated is the allocator's own.
        for inner in &call.inner {
            match (inner.is_mapping, self.has(inner)) {
                (true, _) => self.mappings.remove(inner.span, |it| it),
                (false, true) => _ = self.hide(inner.span.start),
                (false, false) => {}
            }
        }
        let made = match call.action {
            Action::Map | Action::Remap => self.end_mapping(call, ending),
            _ => self.end_block(call, ending),
        };
        let Some(made) = made else { return };
        if returning.is_nested {
            self.calls.charge(returning.thread, made);
        } else if made.trace.is_some() {
            self.tell(Call::Allocated(made.span));
        }
    }

    fn end_block(&mut self, call: &Pending, ending: &Ending) -> Option<Allocation> {
        let ((size, alignment), given) = (call.request(ending.result), call.arguments[0]);
        let start = match call.action {
            Action::ResizeInPlace => given,
            _ => ending.result,
        };
        if call.action.resizes() && given != 0 {
            if start == 0 && size > 0 {
                let slot = self.slots.get_mut(&given).filter(|_| call.old.is_some())?;
                slot.block = call.old;
                return None;
            }
            self.release(given, call.old_size, call.family, call.serial);
            let shown = call.old.filter(|old| old.trace.is_some());
            shown
                .into_iter()
                .for_each(|old| self.tell(Call::Freed(old.span)));
        }
        let room = call.family.room(size, alignment);
        let block = (start != 0).then_some(Allocation {
            span: Span::new(start, size),
            serial: self.serial,
            born: self.now,
            trace: ending.trace,
            slack: room.saturating_sub(size).try_into().unwrap_or(u32::MAX),
            is_mapping: false,
            is_judged: ending.trace.is_some(),
        })?;
        if call.action.resizes() && call.serial <= self.fence {
            self.arrivals.push(Span::new(start, room));
        }
        self.slot(start)?.block = Some(block);
        Some(block)
    }

    fn end_mapping(&mut self, call: &Pending, ending: &Ending) -> Option<Allocation> {
        let [place, size, third, flags] = call.arguments;
        // Of an int, the upper half is anything.
        let (protection, flags) = (third as i32, flags as i32);
        let is_remap = call.action == Action::Remap;
        if ending.result == libc::MAP_FAILED as usize {
            let old = call.old.filter(|_| is_remap)?;
            self.mappings.insert(pages(place, size), old);
            return None;
        }
        let span = pages(ending.result, if is_remap { third } else { size });
        self.unmap(span);
        // Others are found by their place, or by the kernel, and not by a pointer.
        let special = libc::MAP_SHARED | libc::MAP_STACK | libc::MAP_GROWSDOWN;
        let is_plain = match is_remap {
            true => call.old?.is_judged && flags & libc::MREMAP_FIXED == 0,
            false if flags & libc::MAP_ANONYMOUS == 0 || ending.is_internal => return None,
            false => {
                place == 0
                    && flags & special == 0
                    && protection == libc::PROT_READ | libc::PROT_WRITE
            }
        };
        let mapping = Allocation {
            span,
            serial: self.serial,
            born: self.now,
            trace: ending.trace,
            slack: 0,
            is_mapping: true,
            is_judged: is_plain && ending.trace.is_some(),
        };
        self.mappings.insert(span, mapping);
        Some(mapping)
    }
}

#[cfg(test)]
mod tests;
