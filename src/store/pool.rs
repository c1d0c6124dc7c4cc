// SPDX-License-Identifier: GPL-2.0

//! Memory for records, in any context.
//!
//! A hook may run inside the allocators or under the scheduler's locks, so it cannot call the slab
//! allocator or wake anyone. It takes *cells* from lists of its own CPU, which are cut from
//! [`Block`]s that a worker keeps in reserve.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use kernel::prelude::{Result, Zeroable};

use super::Loss;
use crate::budget;
use crate::sys::cpu::{Context, IrqsOff, PerCpu};
use crate::sys::private::{self, Block, List};
use crate::sys::worker::Bell;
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
}

/// A list of free cells, each of which holds the address of the next in its first word.
///
/// Cells are only ever taken by swapping the whole list out, so there is no ABA problem.
///
/// # Invariants
///
/// The cells are free, of one class, and in blocks that are allocated.
#[derive(Default)]
struct Cells(AtomicUsize);

/// Free cells that one holder has to itself. The invariants are those of [`Cells`].
struct Chain(usize);

/// # Safety
///
/// `cell` is a cell in a block that stays allocated during `'a`.
unsafe fn link<'a>(cell: usize) -> &'a AtomicUsize {
    // SAFETY: A cell is aligned, and all access to it is atomic.
    unsafe { AtomicUsize::from_ptr(cell as *mut usize) }
}

impl Cells {
    /// # Safety
    ///
    /// The caller gives up `cell`, which is of this list's class.
    unsafe fn push(&self, cell: usize) {
        let _ = (self.0).fetch_update(Ordering::Release, Ordering::Relaxed, |first| {
            // SAFETY: The cell is the caller's until the exchange succeeds.
            unsafe { link(cell) }.store(first, Ordering::Relaxed);
            Some(cell)
        });
    }

    fn take_all(&self) -> Chain {
        Chain(self.0.swap(0, Ordering::Acquire))
    }

    /// Takes the first `most` cells, and any that are added meanwhile.
    fn take_some(&self, most: usize) -> Chain {
        let (mut rest, mut first) = (self.take_all(), Chain(0));
        // SAFETY: Each cell is this call's, and goes from one chain of its class to another.
        unsafe {
            rest.by_ref().take(most).for_each(|cell| first.push(cell));
            let mut taken = Chain(self.0.swap(rest.0, Ordering::AcqRel));
            first.for_each(|cell| taken.push(cell));
            taken
        }
    }
}

impl Chain {
    /// # Safety
    ///
    /// The caller gives up `cell`, which is of this chain's class.
    unsafe fn push(&mut self, cell: usize) {
        // SAFETY: The cell is the caller's, so its block is allocated.
        unsafe { link(cell) }.store(self.0, Ordering::Relaxed);
        self.0 = cell;
    }
}

impl Iterator for Chain {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let cell = Some(self.0).filter(|&cell| cell != 0)?;
        // SAFETY: By the invariants, the cell is in an allocated block.
        self.0 = unsafe { link(cell) }.swap(0, Ordering::Relaxed);
        Some(cell)
    }
}

struct Local {
    /// Only this CPU adds to these, with interrupts off.
    cells: [Cells; Class::COUNT],
    /// This CPU is in the page allocator for the pool, so its page hook must not come back in.
    is_allocating: AtomicBool,
}

// SAFETY: It holds only atomics, and an empty list is a null one.
unsafe impl Zeroable for Local {}

/// A slot of the reserve: zero, or the address of a [`Block`] that it owns.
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

/// The source of all memory that hooks use.
pub(super) struct Pool {
    local: PerCpu<Local>,
    /// Cells that were given back, for any CPU.
    shared: [Cells; Class::COUNT],
    /// A ring, taken from in order.
    reserve: List<Slot>,
    taken: AtomicUsize,
    /// Each counts twice in the budget, since a pass needs as much again to index the extents.
    extent_blocks: AtomicUsize,
    /// Bytes in cells given back since the last trim.
    given_back: AtomicUsize,
    /// Rung when the reserve needs refilling.
    pub(super) low: Bell,
}

impl Pool {
    /// The most cells that a CPU moves from a shared list to its own. If it took them all, the
    /// others would cut new blocks while those cells lay idle.
    const BATCH: usize = 16;

    pub(super) fn new(reserve_bytes: usize) -> Result<Self> {
        Ok(Self {
            local: PerCpu::new()?,
            shared: Default::default(),
            reserve: private::zeroed_list((reserve_bytes / Block::SIZE).max(1))?,
            taken: AtomicUsize::new(0),
            extent_blocks: AtomicUsize::new(0),
            given_back: AtomicUsize::new(0),
            low: Bell::new()?,
        })
    }

    /// Whether the running code is the page allocator, called by the pool.
    #[inline(always)]
    pub(super) fn is_allocating(&self) -> bool {
        self.local.local().is_allocating.load(Ordering::Relaxed)
    }

    /// There are no more extents than this.
    pub(super) fn most_extents(&self) -> usize {
        self.extent_blocks.load(Ordering::Relaxed) * Class::EXTENT.per_block()
    }

    /// A zeroed block. Any context.
    pub(super) fn take_block(&self) -> Result<Block, Loss> {
        if !budget::has_room_for_records() {
            return Err(Loss::NoMemory);
        }
        let turn = self.taken.fetch_add(1, Ordering::Relaxed);
        let block =
            (turn.checked_rem(self.reserve.len())).and_then(|slot| self.reserve.get(slot)?.take());
        if turn % (self.reserve.len() / 4).max(1) == 0 {
            self.low.ring();
        }
        let block = block
            .or_else(|| self.allocate_at_once())
            .ok_or(Loss::NoMemory)?;
        budget::add_records(Block::SIZE);
        Ok(block)
    }

    /// Frees a block from [`Self::take_block`]. Not for hooks.
    pub(super) fn free_block(&self, block: Block) {
        budget::remove_records(Block::SIZE);
        drop(block);
    }

    /// Puts a block from [`Self::take_block`] that was never written to back. Any context.
    pub(super) fn return_block(&self, block: Block) {
        // SAFETY: A whole block is a cell of this class, and this call owns it.
        unsafe { self.give(Class::PIECES, block.into_raw()) };
    }

    fn allocate_at_once(&self) -> Option<Block> {
        let _irqs = IrqsOff::new();
        let is_allocating = &self.local.local().is_allocating;
        if is_allocating.swap(true, Ordering::Relaxed) {
            return None;
        }
        let block = Block::try_new();
        is_allocating.store(false, Ordering::Relaxed);
        block
    }

    /// The address of a cell whose records are all empty. Any context.
    pub(super) fn take(&self, class: Class) -> Result<usize, Loss> {
        if Context::current() == Context::Nmi {
            return Err(Loss::Nmi);
        }
        let _irqs = IrqsOff::new();
        let local = &self.local.local().cells[class.0];
        let mut chain = local.take_all();
        if chain.0 == 0 {
            chain = self.shared[class.0].take_some(Self::BATCH.min(class.per_block()));
        }
        if chain.0 == 0 {
            let block = self.take_block()?.into_raw();
            if class == Class::EXTENT {
                self.extent_blocks.fetch_add(1, Ordering::Relaxed);
                budget::add_records(Block::SIZE);
            }
            for cell in (block..block + Block::SIZE).step_by(class.size()).rev() {
                // SAFETY: The cell is in a block that is now the pool's, and nobody else has it.
                unsafe { chain.push(cell) };
            }
        }
        let cell = chain.next().ok_or(Loss::NoMemory)?;
        // The list is still empty: interrupts are off, and NMIs are turned away above.
        local.0.store(chain.0, Ordering::Release);
        Ok(cell)
    }

    /// Gives a cell back. Any context.
    ///
    /// # Safety
    ///
    /// `cell` is from [`Self::take`] with this class, and the caller gives it up. Its records are
    /// all empty.
    pub(super) unsafe fn give(&self, class: Class, cell: usize) {
        // SAFETY: That is what the caller promises.
        unsafe { self.shared[class.0].push(cell) };
        self.given_back.fetch_add(class.size(), Ordering::Relaxed);
    }

    /// Fills the reserve. False if memory ran out. May sleep.
    pub(super) fn refill(&self) -> bool {
        let next = self.taken.load(Ordering::Relaxed) % self.reserve.len().max(1);
        let (later, sooner) = self.reserve.split_at(next);
        for slot in sooner.iter().chain(later) {
            if slot.0.load(Ordering::Relaxed) == 0 {
                let Some(block) = Block::new() else {
                    return false;
                };
                // Hooks only ever empty a slot, and one thread at a time refills.
                slot.0.store(block.into_raw(), Ordering::Release);
                task::give_way();
            }
        }
        true
    }

    pub(super) fn is_worth_trimming(&self) -> bool {
        let is_at_limit = !budget::has_room_for_records();
        self.given_back.load(Ordering::Relaxed)
            >= if is_at_limit {
                Block::SIZE
            } else {
                16 * Block::SIZE
            }
    }

    /// Frees the blocks whose cells are all free. May sleep.
    ///
    /// # Safety
    ///
    /// No [`Walk`](super::Walk) holds a reference into a cell, and no other trim is running.
    pub(super) unsafe fn trim(&self) {
        self.given_back.store(0, Ordering::Relaxed);
        let idle = Cells::default();
        for (index, shared) in self.shared.iter().enumerate() {
            // SAFETY: That is what the caller promises.
            unsafe { self.set_idle_blocks_aside(Class(index), shared, &idle) };
        }
        let mut idle = idle.take_all().peekable();
        if idle.peek().is_some() {
            // An annotation may have looked up a cell just before it was given back.
            hook::wait_for_hooks();
        }
        for block in idle {
            // SAFETY: All of its cells were free, so nothing else uses the block.
            self.free_block(unsafe { Block::from_raw(block) });
            task::give_way();
        }
    }

    /// The other free cells go back with those of the fullest blocks first, so that the emptiest
    /// blocks can drain.
    ///
    /// # Safety
    ///
    /// As for [`Self::trim`]. `shared` is the list of this class.
    unsafe fn set_idle_blocks_aside(&self, class: Class, shared: &Cells, idle: &Cells) {
        let free = Cells::default();
        let by_emptiness: [Cells; 8] = Default::default();
        let lists = (self.local.iter().map(|local| &local.cells[class.0])).chain([shared]);
        // SAFETY: Each cell is this call's from when it is taken until it is pushed, and keeps its
        // block allocated. Only a trim uses the counters.
        unsafe {
            for cell in lists.flat_map(Cells::take_all) {
                Block::counter(cell).fetch_add(1, Ordering::Relaxed);
                free.push(cell);
                task::give_way();
            }
            for cell in free.take_all() {
                let free_bytes = Block::counter(cell).load(Ordering::Relaxed) * class.size();
                match by_emptiness.get(free_bytes * by_emptiness.len() / Block::SIZE) {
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
            for cell in by_emptiness.iter().rev().flat_map(Cells::take_all) {
                Block::counter(cell).store(0, Ordering::Relaxed);
                shared.push(cell);
                task::give_way();
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: Nothing else refers to the pool, and the store has given every cell back.
        unsafe { self.trim() };
        self.reserve.iter().for_each(|slot| drop(slot.take()));
    }
}
