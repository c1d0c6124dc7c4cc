// SPDX-License-Identifier: GPL-2.0

//! The records of live allocations.
//!
//! Hooks write them, in any context, without a shared lock. Everyone else reads them during a
//! [`Walk`]. Both get [`Records`], which proves that their memory is not being given back.

mod cells;
mod declared;
mod extents;
mod follow;
mod frames;
mod losses;
mod mappings;
mod mismatch;
mod names;
mod nodes;
mod object;
mod pages;
mod peaks;
mod pool;
mod records;
mod reserve;
mod slabs;
mod stacks;
mod symbols;
mod table;
mod trace;
mod upkeep;
mod walk;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc};

pub(crate) use self::declared::Misuse;
pub(crate) use self::follow::{Follower, Following};
pub(crate) use self::losses::Loss;
pub(crate) use self::object::{Object, Space};
pub(crate) use self::pages::PagePlace;
pub(crate) use self::records::Records;
pub(crate) use self::slabs::{Lookup, Slot};
pub(crate) use self::stacks::StackNode;
pub(crate) use self::symbols::Departure;
pub(crate) use self::trace::{Event, Subscription};
pub(crate) use self::upkeep::Upkeep;
pub(crate) use self::walk::{Marking, Walk};
use crate::engine::record::{Flags, Head};
use crate::settings;
use crate::sys::lock::Interruptible;
use crate::sys::symbols::Variables;
use crate::sys::unwinder::Unwinder;
use crate::sys::worker::Bell;

/// Everything that the hooks record.
#[pin_data(PinnedDrop)]
pub(crate) struct Store {
    frames: table::Table,
    mappings: mappings::Mappings,
    declared: declared::Declared,
    stacks: stacks::Stacks,
    names: names::Names,
    #[pin]
    symbols: symbols::Symbols,
    #[pin]
    trace: trace::Trace,
    tap: follow::Tap,
    unwinder: Unwinder,
    mismatch: mismatch::Mismatch,
    losses: losses::Losses,
    pool: pool::Pool,
    variables: Variables,
    /// Held by the [`Walk`] that may colour objects, and so for as long as a scan takes.
    #[pin]
    marking: Interruptible<()>,
    /// Held by any other.
    #[pin]
    counting: Interruptible<()>,
    housework: upkeep::Housework,
    tidy: Bell,
    /// Rung when a module has been unloaded.
    departed: Bell,
}

impl Store {
    pub(crate) fn new(variables: Variables) -> Result<Arc<Self>> {
        let store = try_pin_init!(Self {
            frames: table::Table::new()?,
            mappings: mappings::Mappings::new()?,
            declared: Default::default(),
            stacks: stacks::Stacks::new(settings::MAX_STACKS.get() as u32)?,
            names: names::Names::new()?,
            symbols <- symbols::Symbols::new(),
            trace <- trace::Trace::new(),
            tap: Default::default(),
            unwinder: Unwinder::new(&variables)?,
            mismatch: Default::default(),
            losses: losses::Losses::new()?,
            pool: pool::Pool::new(settings::POOL_SIZE.get() as usize * 1024)?,
            variables,
            marking <- Interruptible::new(new_mutex!(())),
            counting <- Interruptible::new(new_mutex!(())),
            housework: Default::default(),
            tidy: Bell::new()?,
            departed: Bell::new()?,
        });
        let store = Arc::pin_init(store, GFP_KERNEL)?;
        store.pool.reserve.refill();
        store.names.add_stand_ins(&store.pool).map_err(|_| ENOMEM)?;
        Ok(store)
    }

    pub(crate) fn stacks(&self) -> &stacks::Stacks {
        &self.stacks
    }

    pub(crate) fn symbols(&self) -> &symbols::Symbols {
        &self.symbols
    }

    pub(crate) fn unwinder(&self) -> &Unwinder {
        &self.unwinder
    }

    pub(crate) fn losses(&self) -> &losses::Losses {
        &self.losses
    }

    pub(crate) fn variables(&self) -> &Variables {
        &self.variables
    }

    pub(crate) fn departed(&self) -> &Bell {
        &self.departed
    }

    /// A bound on the number of objects that are not in slabs. The budget has room to index them.
    pub(crate) fn most_extents(&self) -> usize {
        self.pool.most_extents()
    }

    /// Whether the running code is the page allocator, called for the store's own memory.
    #[inline(always)]
    pub(crate) fn is_taking_memory(&self) -> bool {
        self.pool.reserve.is_allocating()
    }

    /// Takes an allocation of `bytes` into its stack's account.
    #[inline(always)]
    fn charge(&self, head: Head, bytes: usize) {
        if !head.has(Flags::UNCHARGED) {
            self.stacks.charge(head.stack(), bytes);
        }
    }

    #[inline(always)]
    fn discharge(&self, head: Head, bytes: usize) {
        if !head.has(Flags::UNCHARGED) {
            self.stacks.discharge(head.stack(), bytes);
        }
    }

    /// Counts an event that could not be recorded. Any context.
    #[cold]
    pub(crate) fn lose(&self, loss: Loss) {
        self.lose_many(loss, 1);
    }

    /// As [`Self::lose`], for any number of them.
    pub(crate) fn lose_many(&self, loss: Loss, events: u64) {
        if self.losses.count(loss, events) {
            self.tidy.ring();
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Store {
    /// Gives every cell back, so that the pool can free its blocks. No hook holds the store now.
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: Nothing else refers to the store, so nothing trims its pool.
        unsafe { Records::of(&self) }.forget_declared();
        for leaf in self.frames.parts().filter_map(|(_, leaf, _)| leaf) {
            leaf.iter().for_each(|frame| self.clear_frame(frame));
            crate::sys::task::give_way();
        }
    }
}
