// SPDX-License-Identifier: GPL-2.0

//! What keeps the store going in the background: refilling its reserve, giving back what it no
//! longer needs, and following modules and memory as they come and go.

use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::names::Names;
use super::nodes::{Interner, Storage};
use super::{Store, Walk};
use crate::engine::backtrace::Ip;
use crate::engine::pace::Pace;
use crate::engine::ranges::Span;
use crate::settings::{self, Mode};
use crate::sys::private::List;
use crate::sys::watch::{Event, Observer, Watch};
use crate::sys::worker::{Bell, Job, Worker};
use crate::sys::{clock, faults, hook, task};

/// Runs for as long as the store's records may be read.
pub(crate) struct Upkeep {
    _watch: Watch<Store>,
    _refill: Worker<Refill>,
    _tidy: Worker<Tidy>,
}

impl Upkeep {
    pub(crate) fn new(store: &Arc<Store>) -> Result<Self> {
        let upkeep = Self {
            _watch: Watch::new(store.clone())?,
            _refill: Worker::new(store.clone())?,
            _tidy: Worker::new(store.clone())?,
        };
        store.pool.reserve.low.ring();
        store.tidy.ring();
        Ok(upkeep)
    }
}

impl Observer for Store {
    fn notify(&self, event: Event) {
        match event {
            Event::ModuleLive(module) => {
                self.seal([module.init_text, Span::default()]);
                if self.unwinder.is_own_code(Ip::new(module.text.start)) {
                    Mode::STARTING.set(false);
                }
            }
            Event::ModuleGoing(module) => {
                self.seal([module.init_text, module.text]);
                self.note_departure(&module, settings::UNLOAD_CHECK.is_on());
                // By then the module's memory is freed, and its helpers have often followed it.
                self.departed.ring_within(250);
            }
            // If this fails, `Tidy` tries again.
            Event::MemoryOnline => drop(self.frames.cover_ram()),
            Event::MemoryOffline(first, count) => self.forget_offline(first, count),
        }
    }
}

/// Apart from [`Tidy`], which may have to wait for a scan.
struct Refill;

impl Job for Refill {
    type Owner = Store;

    fn bell(store: &Store) -> &Bell {
        &store.pool.reserve.low
    }

    fn run(store: &Store) {
        if !store.pool.reserve.refill() {
            store.pool.reserve.low.ring_within(250);
        }
    }
}

/// What [`Tidy`] has done so far.
#[derive(Default)]
pub(super) struct Housework {
    collecting: Pace,
    trimming: Pace,
    collections: AtomicU64,
}

impl Store {
    /// How often the records were searched for the stacks and names that are still in use.
    pub(crate) fn collections(&self) -> u64 {
        self.housework.collections.load(Ordering::Relaxed)
    }
}

struct Tidy;

impl Job for Tidy {
    type Owner = Store;

    fn bell(store: &Store) -> &Bell {
        &store.tidy
    }

    fn run(store: &Store) {
        /// Retired stacks that are worth two passes over the records.
        const MANY_RETIRED: usize = 1024;

        faults::report();
        store.losses.announce();
        store.mismatch.announce();
        // These fail only for lack of memory, or when the detector is turned off. The next run tries again.
        let _ = store.frames.cover_ram();
        if store.unwinder.paths.is_full() {
            store.unwinder.paths.renew(hook::wait_for_hooks);
        }
        let Housework {
            collecting,
            trimming,
            collections,
        } = &store.housework;
        let is_rested = |pace: &Pace| pace.wait(clock::nanoseconds(), 0) == 0;
        let is_crowded =
            || store.stacks.interner.is_nearly_full() || store.names.interner.is_nearly_full();
        if is_rested(collecting) && (is_crowded() || store.symbols.lock().retired >= MANY_RETIRED) {
            let work = clock::cpu_time_of(|| _ = alone(store, collect));
            collections.fetch_add(1, Ordering::Relaxed);
            // Any user can keep a table crowded for good, and then this is all in vain.
            let (work, parts) = match is_crowded() {
                true => (work.max(100_000_000), 100),
                false => (work, 10),
            };
            collecting.spend(clock::nanoseconds(), work, parts);
        }
        if is_rested(trimming) && store.pool.is_worth_trimming() {
            let trim = |_: &Walk<'_>| {
                // SAFETY: This is the only walk, and it holds nothing.
                unsafe { store.pool.trim() };
                Ok(())
            };
            let work = clock::cpu_time_of(|| _ = alone(store, trim));
            trimming.spend(clock::nanoseconds(), work, 20);
        }
        store.tidy.ring_within(2000);
    }
}

/// Runs `work` as the only walk. It waits for a scan first, so that no other walk has to.
fn alone(store: &Store, work: impl FnOnce(&Walk<'_>) -> Result) -> Result {
    let _no_scan = store.marking()?;
    work(&store.walk()?)
}

/// Recycles the stacks and names that no record has.
///
/// A stack that is still listed keeps its peak, so those go only when room is short.
fn collect(walk: &Walk<'_>) -> Result {
    let (stacks, names) = (&walk.stacks.interner, &walk.names.interner);
    let (mut idle_stacks, mut idle_names) = (Idle::new(stacks)?, Idle::new(names)?);
    (1..=Names::STAND_INS.len() as u32).for_each(|id| idle_names.keep(id));
    let keep_used = |stacks: &mut Idle, names: &mut Idle| {
        walk.for_each_head(|head| {
            stacks.keep(head.stack().0);
            names.keep(head.name().0);
        })
    };

    keep_used(&mut idle_stacks, &mut idle_names)?;
    {
        let _collector = walk.symbols.lock();
        idle_stacks
            .iter()
            .for_each(|id| stacks.table.retire(&stacks.nodes, id));
        idle_names
            .iter()
            .for_each(|id| names.table.retire(&names.nodes, id));
    }
    // A hook may have found one just before. It may even note that as a short cut, where
    // another may find it. After these waits, each has stored its record.
    hook::wait_for_hooks();
    walk.forget_short_cuts();
    walk.names.forget_latest();
    hook::wait_for_hooks();
    keep_used(&mut idle_stacks, &mut idle_names)?;
    walk.stacks.settle_all();

    let mut history = walk.symbols.lock();
    idle_stacks
        .iter()
        .for_each(|id| stacks.table.recycle(&stacks.nodes, id));
    idle_names
        .iter()
        .for_each(|id| names.table.recycle(&names.nodes, id));
    history.keep_only(
        stacks
            .iter()
            .map(|(_, stack)| stack)
            .filter(|stack| stack.is_retired()),
    );
    history.retired = 0;
    Ok(())
}

/// For each node of a table, whether it may go.
struct Idle(List<bool>);

impl Idle {
    fn new<const N: usize, const BUCKETS: usize, S: Storage<N>>(
        table: &Interner<N, BUCKETS, S>,
    ) -> Result<Self> {
        let mut idle = List::from_elem(false, table.table.highest() as usize + 1, GFP_KERNEL)?;
        let is_crowded = table.is_nearly_full();
        for (id, node) in table.iter() {
            if let Some(idle) = idle.get_mut(id as usize) {
                *idle = is_crowded || node.is_retired();
            }
        }
        Ok(Self(idle))
    }

    fn keep(&mut self, id: u32) {
        if let Some(idle) = self.0.get_mut(id as usize) {
            *idle = false;
        }
    }

    fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        (0..)
            .zip(self.0.iter())
            .filter_map(|(id, &idle)| idle.then_some(id))
            .inspect(|_| task::give_way())
    }
}
