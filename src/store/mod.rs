// SPDX-License-Identifier: GPL-2.0

//! The records of live allocations.
//!
//! Hooks write them, in any context, without a shared lock. Everyone else reads them during a
//! [`Walk`], which keeps the memory that they lie in from being given back.

mod declared;
mod extents;
mod frames;
mod losses;
mod mappings;
mod mismatch;
mod names;
mod nodes;
mod object;
mod pages;
mod pool;
mod slabs;
mod stacks;
mod symbols;
mod trace;
mod upkeep;
mod walk;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc};

pub(crate) use self::declared::Misuse;
pub(crate) use self::losses::Loss;
pub(crate) use self::object::{Object, Space};
pub(crate) use self::slabs::{Lookup, Slot};
pub(crate) use self::stacks::StackNode;
pub(crate) use self::symbols::Departure;
pub(crate) use self::trace::{Event, Subscription};
pub(crate) use self::upkeep::Upkeep;
pub(crate) use self::walk::Walk;
use crate::engine::record::{Flags, Head};
use crate::hooks::Sampler;
use crate::settings;
use crate::sys::lock::Interruptible;
use crate::sys::symbols::Variables;
use crate::sys::unwinder::Unwinder;
use crate::sys::worker::Bell;

/// Everything that the hooks record.
#[pin_data(PinnedDrop)]
pub(crate) struct Store {
    frames: frames::Frames,
    mappings: mappings::Mappings,
    declared: declared::Declared,
    pub(crate) stacks: stacks::Stacks,
    pub(crate) names: names::Names,
    #[pin]
    pub(crate) symbols: symbols::Symbols,
    #[pin]
    pub(crate) trace: trace::Trace,
    pub(crate) unwinder: Unwinder,
    mismatch: mismatch::Mismatch,
    pub(crate) sampler: Sampler,
    pub(crate) losses: losses::Losses,
    pub(crate) pool: pool::Pool,
    pub(crate) variables: Variables,
    /// Held by a [`Walk`].
    #[pin]
    walking: Interruptible<()>,
    tidy: Bell,
    /// Rung when a module has been unloaded.
    pub(crate) departed: Bell,
}

impl Store {
    pub(crate) fn new(variables: Variables) -> Result<Arc<Self>> {
        let store = Arc::pin_init(
            try_pin_init!(Self {
                frames: frames::Frames::new()?,
                mappings: mappings::Mappings::new()?,
                declared: Default::default(),
                stacks: stacks::Stacks::new(settings::MAX_STACKS.get() as u32)?,
                names: names::Names::new()?,
                symbols <- symbols::Symbols::new(),
                trace <- trace::Trace::new(),
                unwinder: Unwinder::new(&variables)?,
                mismatch: Default::default(),
                sampler: Sampler::new()?,
                losses: Default::default(),
                pool: pool::Pool::new(settings::POOL_SIZE.get() as usize * 1024)?,
                variables,
                walking <- Interruptible::new(new_mutex!(())),
                tidy: Bell::new()?,
                departed: Bell::new()?,
            }),
            GFP_KERNEL,
        )?;
        store.pool.refill();
        store.names.add_contexts(&store.pool).map_err(|_| ENOMEM)?;
        Ok(store)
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
        self.forget_declared();
        for (_, frames) in self.frames.sections() {
            frames.iter().for_each(|frame| self.clear_frame(frame));
            crate::sys::task::give_way();
        }
    }
}
