// SPDX-License-Identifier: GPL-2.0

//! Blocks that a worker allocates ahead of time, on each node, since hooks cannot wait for memory.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use kernel::prelude::{Result, Zeroable, GFP_KERNEL};

use crate::sys::cpu::{IrqsOff, PerCpu};
use crate::sys::memory::Node;
use crate::sys::private::{self, Block, List};
use crate::sys::task;
use crate::sys::worker::Bell;

/// Zero, or the address of a [`Block`] that it owns.
struct Slot(AtomicUsize);

// SAFETY: It is an atomic integer.
unsafe impl Zeroable for Slot {}

impl Slot {
    fn take(&self) -> Option<Block> {
        let address = self.0.swap(0, Ordering::Acquire);
        // SAFETY: The slot owned the block, and the swap made it this call's.
        (address != 0).then(|| unsafe { Block::from_raw(address) })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        drop(self.take());
    }
}

/// One node's blocks, which are taken in order.
#[repr(align(64))]
struct Ring {
    slots: List<Slot>,
    taken: AtomicUsize,
}

/// This CPU is in the page allocator for the reserve, so its page hook must not come back in.
struct IsAllocating(AtomicBool);

// SAFETY: Zero is false.
unsafe impl Zeroable for IsAllocating {}

pub(super) struct Reserve {
    /// By node. That of a node which had no memory at first is empty.
    rings: List<Ring>,
    is_allocating: PerCpu<IsAllocating>,
    /// Rung when it needs refilling.
    pub(super) low: Bell,
}

impl Reserve {
    pub(super) fn new(bytes: usize) -> Result<Self> {
        let nodes = Node::all().filter(|node| node.has_memory()).count();
        let each = (bytes / Block::SIZE).checked_div(nodes).unwrap_or(0).max(1);
        let mut rings = List::with_capacity(Node::all().count(), GFP_KERNEL)?;
        for node in Node::all() {
            let ring = Ring {
                slots: private::zeroed_list(if node.has_memory() { each } else { 0 })?,
                taken: AtomicUsize::new(0),
            };
            rings.push(ring, GFP_KERNEL)?;
        }
        Ok(Self {
            rings,
            is_allocating: PerCpu::new()?,
            low: Bell::new()?,
        })
    }

    /// Whether the running code is the page allocator, called by the reserve.
    #[inline(always)]
    pub(super) fn is_allocating(&self) -> bool {
        self.is_allocating.local().0.load(Ordering::Relaxed)
    }

    /// A zeroed block, from `node` if that has one. Any context.
    pub(super) fn take(&self, node: Node) -> Option<Block> {
        // A node that came later may be meant to go again, which a block there would prevent.
        let ring = |node: Node| {
            Some((
                node,
                self.rings
                    .get(node.index())
                    .filter(|ring| !ring.slots.is_empty())?,
            ))
        };
        let (node, ring) = ring(node)
            .or_else(|| ring(Node::local()))
            .or_else(|| Node::all().find_map(ring))?;
        (self.take_from(ring).or_else(|| self.allocate_at_once(node))).or_else(|| {
            let others = Node::all()
                .zip(self.rings.iter())
                .filter(|other| other.0 != node);
            others.filter_map(|(_, ring)| self.take_from(ring)).next()
        })
    }

    fn take_from(&self, Ring { slots, taken }: &Ring) -> Option<Block> {
        let turn = (!slots.is_empty()).then(|| taken.fetch_add(1, Ordering::Relaxed))?;
        if turn.checked_rem(slots.len() / 4).unwrap_or(0) == 0 {
            self.low.ring();
        }
        slots.get(turn.checked_rem(slots.len())?)?.take()
    }

    fn allocate_at_once(&self, node: Node) -> Option<Block> {
        let _irqs = IrqsOff::new();
        let is_allocating = &self.is_allocating.local().0;
        if is_allocating.swap(true, Ordering::Relaxed) {
            return None;
        }
        let block = Block::try_new(node);
        is_allocating.store(false, Ordering::Relaxed);
        block
    }

    /// False if memory ran out. May sleep.
    pub(super) fn refill(&self) -> bool {
        Node::all().zip(self.rings.iter()).all(|(node, ring)| {
            let taken = ring.taken.load(Ordering::Relaxed);
            let next = taken.checked_rem(ring.slots.len()).unwrap_or(0);
            let (later, sooner) = ring.slots.split_at(next);
            (sooner.iter().chain(later))
                .filter(|slot| slot.0.load(Ordering::Relaxed) == 0)
                .all(|slot| {
                    task::give_way();
                    // Hooks only ever empty a slot, and one thread at a time refills.
                    Block::new(node)
                        .map(|block| slot.0.store(block.into_raw(), Ordering::Release))
                        .is_some()
                })
        })
    }
}
