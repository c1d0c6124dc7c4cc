// SPDX-License-Identifier: GPL-2.0

//! Storage for the nodes of an interning table, which grows a block at a time.

use core::marker::PhantomData;
use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::prelude::*;

use super::pool::Pool;
use super::Loss;
use crate::engine::intern::{self, Node, Refusal, Table};
use crate::sys::private::{self, Block, List, PrivateBox};

// SAFETY: It holds only atomic integers.
unsafe impl<const N: usize, const BUCKETS: usize> Zeroable for Table<N, BUCKETS> {}

/// Zero, or the address of a [`Block`] that it owns.
struct Slot(AtomicUsize);

// SAFETY: It is an atomic integer.
unsafe impl Zeroable for Slot {}

impl Drop for Slot {
    fn drop(&mut self) {
        let address = *self.0.get_mut();
        if address != 0 {
            // SAFETY: The slot owns the block, and nothing borrows from the slot.
            drop(unsafe { Block::from_raw(address) });
        }
    }
}

/// The nodes, by number.
pub(super) struct Nodes<const N: usize, X> {
    blocks: List<Slot>,
    limit: u32,
    _nodes: PhantomData<Node<N, X>>,
}

impl<const N: usize, X: Zeroable> Nodes<N, X> {
    const STRIDE: usize = size_of::<Node<N, X>>().next_power_of_two();
    const PER_BLOCK: usize = Block::SIZE / Self::STRIDE;

    fn slot(&self, id: u32) -> Option<&AtomicUsize> {
        Some(&self.blocks.get(id as usize / Self::PER_BLOCK)?.0)
    }
}

impl<const N: usize, X: Zeroable> intern::Nodes<N> for Nodes<N, X> {
    type Data = X;

    #[inline(always)]
    fn get(&self, id: u32) -> Option<&Node<N, X>> {
        let block = self.slot(id)?.load(Ordering::Acquire);
        let node = block.wrapping_add(id as usize % Self::PER_BLOCK * Self::STRIDE);
        // SAFETY: The block lasts as long as `self`, and holds nodes at this stride. It was zeroed
        // at first, which is a valid node since `X` is `Zeroable`.
        (block != 0).then(|| unsafe { &*(node as *const Node<N, X>) })
    }

    fn limit(&self) -> u32 {
        self.limit
    }
}

/// An interning table and its nodes.
pub(super) struct Interner<const N: usize, const BUCKETS: usize, X> {
    pub(super) table: PrivateBox<Table<N, BUCKETS>>,
    pub(super) nodes: Nodes<N, X>,
}

impl<const N: usize, const BUCKETS: usize, X: Zeroable> Interner<N, BUCKETS, X> {
    pub(super) fn new(limit: u32) -> Result<Self> {
        Ok(Self {
            table: private::zeroed()?,
            nodes: Nodes {
                blocks: private::zeroed_list(limit as usize / Nodes::<N, X>::PER_BLOCK + 1)?,
                limit,
                _nodes: PhantomData,
            },
        })
    }

    /// The number of `key`. Any context.
    #[inline(always)]
    pub(super) fn intern(
        &self,
        pool: &Pool,
        key: &[u64; N],
        prepare: impl FnOnce(&X),
    ) -> Result<u32, Loss> {
        match self.table.find(&self.nodes, key) {
            Some(id) => Ok(id),
            None => self.insert(pool, *key, prepare),
        }
    }

    #[cold]
    #[inline(never)]
    fn insert(&self, pool: &Pool, key: [u64; N], prepare: impl FnOnce(&X)) -> Result<u32, Loss> {
        let provide = |id| {
            let Some(slot) = self.nodes.slot(id) else {
                return false;
            };
            if slot.load(Ordering::Relaxed) == 0 {
                let Ok(block) = pool.take_block().map(Block::into_raw) else {
                    return false;
                };
                if (slot.compare_exchange(0, block, Ordering::Release, Ordering::Relaxed)).is_err()
                {
                    // SAFETY: Another CPU was first, so the block is still this call's.
                    pool.return_block(unsafe { Block::from_raw(block) });
                }
            }
            true
        };
        (self.table.insert(&self.nodes, &key, provide, prepare)).map_err(|refusal| match refusal {
            Refusal::Full => Loss::TableFull,
            Refusal::NoMemory => Loss::NoMemory,
        })
    }

    #[inline(always)]
    pub(super) fn get(&self, id: u32) -> Option<&Node<N, X>> {
        intern::Nodes::get(&self.nodes, id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Node<N, X>)> {
        self.table.iter(&self.nodes)
    }

    pub(super) fn is_nearly_full(&self) -> bool {
        self.table.used() >= self.nodes.limit - self.nodes.limit / 4
    }
}
