// SPDX-License-Identifier: GPL-2.0

//! Interning tables, and storage for their nodes.

use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::prelude::*;

use super::pool::Pool;
use super::Loss;
use crate::budget;
use crate::engine::intern::{Node, Nodes, Refusal, Table};
use crate::sys::private::{self, Block, List, PrivateBox};
use crate::sys::{memory, random};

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
            budget::remove_records(Block::SIZE);
        }
    }
}

/// Nodes that a hook can add to.
pub(super) trait Storage<const N: usize>: Nodes<N> + Sized {
    fn new(limit: u32) -> Result<Self>;
    /// Makes room for a node. False if there is no memory.
    fn provide(&self, pool: &Pool, id: u32) -> bool;
}

/// Storage that grows a block at a time.
pub(super) struct Growing<const N: usize, X> {
    blocks: List<Slot>,
    limit: u32,
    _nodes: PhantomData<Node<N, X>>,
}

impl<const N: usize, X> Growing<N, X> {
    const STRIDE: usize = size_of::<Node<N, X>>().next_power_of_two();
    const PER_BLOCK: usize = Block::SIZE / Self::STRIDE;

    fn slot(&self, id: u32) -> Option<&AtomicUsize> {
        Some(&self.blocks.get(id as usize / Self::PER_BLOCK)?.0)
    }
}

impl<const N: usize, X: Zeroable> Nodes<N> for Growing<N, X> {
    type Data = X;

    #[inline(always)]
    fn get(&self, id: u32) -> Option<&Node<N, X>> {
        let block = NonNull::new(self.slot(id)?.load(Ordering::Acquire) as *mut Node<N, X>)?;
        // SAFETY: The block lasts as long as `self`, and holds nodes at this stride. It was zeroed
        // at first, which is a valid node since `X` is `Zeroable`.
        Some(unsafe {
            block
                .byte_add(id as usize % Self::PER_BLOCK * Self::STRIDE)
                .as_ref()
        })
    }

    fn limit(&self) -> u32 {
        self.limit
    }
}

impl<const N: usize, X: Zeroable> Storage<N> for Growing<N, X> {
    fn new(limit: u32) -> Result<Self> {
        Ok(Self {
            blocks: private::zeroed_list(limit as usize / Self::PER_BLOCK + 1)?,
            limit,
            _nodes: PhantomData,
        })
    }

    fn provide(&self, pool: &Pool, id: u32) -> bool {
        let Some(slot) = self.slot(id) else {
            return false;
        };
        if slot.load(Ordering::Relaxed) == 0 {
            let Ok(block) = pool.take_block(memory::Node::local()).map(Block::into_raw) else {
                return false;
            };
            if (slot.compare_exchange(0, block, Ordering::Release, Ordering::Relaxed)).is_err() {
                // SAFETY: Another CPU was first, so the block is still this call's.
                pool.return_block(unsafe { Block::from_raw(block) });
            }
        }
        true
    }
}

// SAFETY: It holds only atomic integers, and an `X`.
unsafe impl<const N: usize, X: Zeroable> Zeroable for Node<N, X> {}

/// Storage for `COUNT` small nodes, all there from the start, which makes them quicker to reach.
pub(super) struct Fixed<const N: usize, const COUNT: usize>(PrivateBox<[Node<N, ()>; COUNT]>);

impl<const N: usize, const COUNT: usize> Nodes<N> for Fixed<N, COUNT> {
    type Data = ();

    #[inline(always)]
    fn get(&self, id: u32) -> Option<&Node<N, ()>> {
        self.0.get(id as usize)
    }

    fn limit(&self) -> u32 {
        const { COUNT as u32 - 1 }
    }
}

impl<const N: usize, const COUNT: usize> Storage<N> for Fixed<N, COUNT> {
    fn new(_limit: u32) -> Result<Self> {
        private::zeroed().map(Self)
    }

    fn provide(&self, _pool: &Pool, _id: u32) -> bool {
        true
    }
}

/// An interning table and its nodes.
pub(super) struct Interner<const N: usize, const BUCKETS: usize, S> {
    pub(super) table: PrivateBox<Table<N, BUCKETS>>,
    pub(super) nodes: S,
}

impl<const N: usize, const BUCKETS: usize, S: Storage<N>> Interner<N, BUCKETS, S> {
    pub(super) fn new(limit: u32) -> Result<Self> {
        let mut table = private::zeroed::<Table<N, BUCKETS>>()?;
        table.salt(random());
        let nodes = S::new(limit)?;
        Ok(Self { table, nodes })
    }

    pub(super) fn find(&self, key: &[u64; N]) -> Option<u32> {
        self.table.find(&self.nodes, key)
    }

    /// The number of `key`. Any context.
    pub(super) fn intern(
        &self,
        pool: &Pool,
        key: &[u64; N],
        prepare: impl FnOnce(&S::Data),
    ) -> Result<u32, Loss> {
        if let Some(id) = self.find(key) {
            return Ok(id);
        }
        let provide = |id| self.nodes.provide(pool, id);
        (self.table.insert(&self.nodes, key, provide, prepare)).map_err(|refusal| match refusal {
            Refusal::Full => Loss::TableFull,
            Refusal::NoMemory => Loss::NoMemory,
        })
    }

    #[inline(always)]
    pub(super) fn get(&self, id: u32) -> Option<&Node<N, S::Data>> {
        self.nodes.get(id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Node<N, S::Data>)> {
        self.table.iter(&self.nodes)
    }

    pub(super) fn is_nearly_full(&self) -> bool {
        self.table.used() >= self.nodes.limit() / 4 * 3
    }

    pub(super) fn has_only_its_reserve(&self) -> bool {
        self.table.used() >= self.nodes.limit() / 8 * 7
    }
}
