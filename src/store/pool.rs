// SPDX-License-Identifier: GPL-2.0

//! Memory for records, in any context.
//!
//! A hook may run inside the allocators or under the scheduler's locks, so it cannot call the slab
//! allocator or wake anyone. It takes *cells* from lists of its own CPU, which are cut from
//! [`Block`]s of the [`Reserve`]. What a CPU has too many of goes to its node, a batch at a time.

use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::prelude::{Result, Zeroable};

use super::cells::{Chain, Shelf, Stock};
use super::reserve::Reserve;
use super::Loss;
use crate::budget;
use crate::sys::cpu::{Context, IrqsOff, PerCpu};
use crate::sys::memory::Node;
use crate::sys::private::{self, Block, List};
use crate::sys::{hook, task};

/// A size of cell. A block holds cells of one class for as long as it is a block, so a stale
/// pointer to a cell still finds something of the type that it expects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Class(usize);

impl Class {
    const SMALLEST: usize = 16;
    const ARRAYS: usize = (Block::SIZE / Self::SMALLEST).ilog2() as usize + 1;
    pub(super) const EXTENT: Self = Self(Self::ARRAYS);
    pub(super) const PIECES: Self = Self(Self::ARRAYS + 1);
    const COUNT: usize = Self::ARRAYS + 2;

    /// For an array of this many records.
    pub(super) fn array(records: usize) -> Self {
        Self((records.next_power_of_two().trailing_zeros() as usize).min(Self::ARRAYS - 1))
    }

    pub(super) const fn size(self) -> usize {
        match self.0 {
            Self::ARRAYS => 32,
            order if order < Self::ARRAYS => Self::SMALLEST << order,
            _ => Block::SIZE,
        }
    }

    const fn per_block(self) -> usize {
        Block::SIZE / self.size()
    }

    /// How many cells move between a CPU and its node at a time. A CPU keeps up to twice as many.
    /// If it took them all, the others would cut new blocks while those cells lay idle.
    fn batch(self) -> usize {
        (2 * self.per_block()).min(128)
    }
}

/// One CPU's free cells, by class. They are of its own node.
struct Local([Stock; Class::COUNT]);

// SAFETY: It holds only atomic integers, and an empty list is a null one.
unsafe impl Zeroable for Local {}

/// One node's free cells, by class.
struct Depot {
    shelves: [Shelf; Class::COUNT],
    /// Bytes put there since the last trim.
    given_back: AtomicUsize,
}

// SAFETY: It holds only atomics, and an empty list is a null one.
unsafe impl Zeroable for Depot {}

/// What a block's counter holds: the node that its cells are for, and below that, during a trim,
/// how many of them are free.
struct Label<'a>(&'a AtomicUsize);

impl Label<'_> {
    const NODE_SHIFT: u32 = 16;

    /// # Safety
    ///
    /// The cell's block stays allocated while this is used.
    unsafe fn of(cell: usize) -> Self {
        // SAFETY: That is what the caller promises.
        Self(unsafe { Block::counter(cell) })
    }

    fn reset(&self, node: Node) {
        (self.0).store(node.index() << Self::NODE_SHIFT, Ordering::Relaxed);
    }

    fn node(&self) -> Node {
        Node((self.0.load(Ordering::Relaxed) >> Self::NODE_SHIFT) as u32)
    }

    fn free_cells(&self) -> usize {
        self.0.load(Ordering::Relaxed) % (1 << Self::NODE_SHIFT)
    }
}

/// The source of all memory that hooks use.
pub(super) struct Pool {
    local: PerCpu<Local>,
    /// By node. There is at least one.
    depots: List<Depot>,
    pub(super) reserve: Reserve,
    /// Each counts twice in the budget, since a pass needs as much again to index the extents.
    extent_blocks: AtomicUsize,
}

impl Pool {
    pub(super) fn new(reserve_bytes: usize) -> Result<Self> {
        Ok(Self {
            local: PerCpu::new()?,
            depots: private::zeroed_list(Node::all().count().max(1))?,
            reserve: Reserve::new(reserve_bytes)?,
            extent_blocks: AtomicUsize::new(0),
        })
    }

    fn depot(&self, node: Node) -> &Depot {
        self.depots.get(node.index()).unwrap_or(&self.depots[0])
    }

    /// There are no more extents than this.
    pub(super) fn most_extents(&self) -> usize {
        self.extent_blocks.load(Ordering::Relaxed) * Class::EXTENT.per_block()
    }

    /// A zeroed block, which counts in the budget. Any context.
    pub(super) fn take_block(&self, node: Node) -> Result<Block, Loss> {
        let block = budget::has_room_for_records().then(|| self.reserve.take(node));
        (block
            .flatten()
            .inspect(|_| budget::add_records(Block::SIZE)))
        .ok_or(Loss::NoMemory)
    }

    /// Takes in a zeroed block that counts in the budget. Any context.
    pub(super) fn return_block(&self, block: Block) {
        // SAFETY: A whole block is a cell of this class, and this call owns it.
        unsafe { self.give(Class::PIECES, block.into_raw()) };
    }

    /// The address of a cell whose records are all empty, on `node` if it can be. Any context.
    pub(super) fn take(&self, class: Class, node: Node) -> Result<usize, Loss> {
        if Context::current() == Context::Nmi {
            return Err(Loss::Nmi);
        }
        let irqs_off = IrqsOff::new();
        let stock = (node == Node::local()).then(|| &self.local.local().0[class.0]);
        let pop = |chain: &mut Chain, count: &mut usize| {
            *count = count.saturating_sub(1);
            chain.next()
        };
        // SAFETY: Interrupts are off, so the stock is this CPU's. NMIs are turned away above.
        if let Some(cell) = stock.and_then(|stock| unsafe { stock.with(&irqs_off, pop) }) {
            return Ok(cell);
        }
        // This may enter the page allocator, whose hooks may use the stock.
        let (mut rest, mut left) =
            self.supply(&irqs_off, class, node, stock.map_or(1, |_| class.batch()))?;
        let cell = pop(&mut rest, &mut left).ok_or(Loss::NoMemory)?;
        let fill = |chain: &mut Chain, count: &mut usize| {
            if chain.is_empty() {
                (*chain, *count) = (core::mem::take(&mut rest), left);
            }
        };
        // SAFETY: As above, and the cells are of this class.
        unsafe {
            if let Some(stock) = stock {
                stock.with(&irqs_off, fill);
            }
            self.depot(node).shelves[class.0].put(&mut rest, usize::MAX);
        }
        Ok(cell)
    }

    /// Up to `most` of a node's free cells, or else those of a new block, or else any node's. Gives
    /// their number too.
    #[inline(never)]
    fn supply(
        &self,
        irqs_off: &IrqsOff,
        class: Class,
        node: Node,
        most: usize,
    ) -> Result<(Chain, usize), Loss> {
        let from = |depot: &Depot| {
            Some(depot.shelves[class.0].take(irqs_off, most)).filter(|(chain, _)| !chain.is_empty())
        };
        (from(self.depot(node)))
            .or_else(|| {
                Some((
                    self.cut(self.take_block(node).ok()?, class, node),
                    class.per_block(),
                ))
            })
            .or_else(|| self.depots.iter().find_map(from))
            .ok_or(Loss::NoMemory)
    }

    fn cut(&self, block: Block, class: Class, node: Node) -> Chain {
        if class == Class::EXTENT {
            self.extent_blocks.fetch_add(1, Ordering::Relaxed);
            budget::add_records(Block::SIZE);
        }
        let (block, mut chain) = (block.into_raw(), Chain::default());
        // SAFETY: The block is now the pool's, and nobody else has its cells.
        unsafe {
            Label::of(block).reset(node);
            for cell in (block..block + Block::SIZE).step_by(class.size()).rev() {
                chain.push(cell);
            }
        }
        chain
    }

    /// Gives a cell back. Any context.
    ///
    /// # Safety
    ///
    /// `cell` is from [`Self::take`] with this class, and the caller gives it up. Its records are
    /// all empty.
    pub(super) unsafe fn give(&self, class: Class, cell: usize) {
        // SAFETY: The cell keeps its block.
        let node = unsafe { Label::of(cell) }.node();
        let (
            Depot {
                shelves,
                given_back,
            },
            irqs_off,
        ) = (self.depot(node), IrqsOff::new());
        // At the limit, other CPUs need it, and a trim should know of it.
        let is_kept = Context::current() != Context::Nmi
            && node == Node::local()
            && budget::has_room_for_records();
        // SAFETY: That is what the caller promises. Interrupts are off, so the stock is this CPU's.
        let shelved = unsafe {
            if is_kept {
                self.local.local().0[class.0].with(&irqs_off, |chain, count| {
                    let shelved = match *count >= 2 * class.batch() {
                        true => shelves[class.0].put(chain, class.batch()),
                        false => 0,
                    };
                    chain.push(cell);
                    *count = count.saturating_sub(shelved) + 1;
                    shelved
                })
            } else {
                shelves[class.0].push(cell);
                1
            }
        };
        if shelved > 0 {
            given_back.fetch_add(shelved * class.size(), Ordering::Relaxed);
        }
    }

    pub(super) fn is_worth_trimming(&self) -> bool {
        let given_back = (self.depots.iter()).map(|depot| depot.given_back.load(Ordering::Relaxed));
        let least_blocks = if budget::has_room_for_records() {
            16
        } else {
            1
        };
        given_back.fold(0, usize::saturating_add) >= least_blocks * Block::SIZE
    }

    /// Frees the blocks whose cells are all free. May sleep.
    ///
    /// # Safety
    ///
    /// No [`Walk`](super::Walk) holds a reference into a cell, and no other trim is running.
    pub(super) unsafe fn trim(&self) {
        (self.depots.iter()).for_each(|depot| depot.given_back.store(0, Ordering::Relaxed));
        let mut idle = Chain::default();
        for class in (0..Class::COUNT).map(Class) {
            // SAFETY: That is what the caller promises.
            unsafe { self.set_idle_blocks_aside(class, &mut idle) };
        }
        if !idle.is_empty() {
            // An annotation may have looked up a cell just before it was given back.
            hook::wait_for_hooks();
        }
        for block in idle {
            budget::remove_records(Block::SIZE);
            // SAFETY: All of its cells were free, so nothing else uses the block.
            drop(unsafe { Block::from_raw(block) });
            task::give_way();
        }
    }

    /// The other free cells go back with those of the fullest blocks first, so that the emptiest
    /// blocks can drain.
    ///
    /// # Safety
    ///
    /// As for [`Self::trim`].
    unsafe fn set_idle_blocks_aside(&self, class: Class, idle: &mut Chain) {
        let (mut free, mut by_emptiness) = (Chain::default(), <[Chain; 8]>::default());
        let stocks = self.local.iter().map(|local| local.0[class.0].take_all());
        let shelves = self
            .depots
            .iter()
            .map(|depot| depot.shelves[class.0].take_all());
        // SAFETY: Each cell is this call's from when it is taken until it is pushed, and keeps its
        // block allocated. Only a trim counts in the labels.
        unsafe {
            for cell in stocks.chain(shelves).flatten() {
                Label::of(cell).0.fetch_add(1, Ordering::Relaxed);
                free.push(cell);
                task::give_way();
            }
            for cell in free {
                let free_bytes = Label::of(cell).free_cells() * class.size();
                let rank = free_bytes * by_emptiness.len() / Block::SIZE;
                match by_emptiness.get_mut(rank) {
                    Some(kept) => kept.push(cell),
                    None if cell % Block::SIZE == 0 => {
                        if class == Class::EXTENT {
                            self.extent_blocks.fetch_sub(1, Ordering::Relaxed);
                            budget::remove_records(Block::SIZE);
                        }
                        idle.push(cell)
                    }
                    None => (),
                }
                task::give_way();
            }
            for cell in by_emptiness.into_iter().rev().flatten() {
                let label = Label::of(cell);
                let node = label.node();
                label.reset(node);
                self.depot(node).shelves[class.0].push(cell);
                task::give_way();
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: Nothing else refers to the pool, and the store has given every cell back.
        unsafe { self.trim() };
    }
}
