// SPDX-License-Identifier: GPL-2.0

//! Records each write to some reference counts, with its backtrace.
//!
//! A [`Watcher`] picks the objects, [`slots`] says which count each debug register is on, and the
//! [`Journal`] keeps what they see. Pairing gets with puts is left to `kmemleakctl`.

mod journal;
mod slots;
mod stacks;
mod watcher;

use kernel::prelude::*;
use kernel::sync::Arc;

pub(crate) use self::journal::Journal;
pub(crate) use self::watcher::Target;
use self::watcher::Watcher;
use crate::engine::refs::{Event, Selection};
use crate::store::{Following, Space, Store};
use crate::sys::device::{Device, Devices, Observer as _};
use crate::sys::watch::Watch;
use crate::sys::watchpoint::Armed;
use crate::sys::{clock, memory, read, task};

/// The one watch that is running. Dropping it gives the debug registers back.
pub(crate) struct Session {
    // Fields drop in order: frees are heard of for as long as anything is watched, and another
    // session can begin only when the registers are free.
    armed: Armed<Watcher>,
    _devices: Option<Devices<Watcher>>,
    _modules: Watch<Journal>,
    _following: Following,
    watcher: Arc<Watcher>,
    store: Arc<Store>,
}

/// How much a session has seen.
#[derive(Clone, Copy, Default)]
pub(crate) struct Coverage {
    pub(crate) registers: usize,
    /// The objects that were asked for, whether or not a register was free.
    pub(crate) matched: u64,
    /// Those that would have been, but are too small for the offsets.
    pub(crate) too_small: u64,
    pub(crate) blind_cpus: u32,
}

impl Session {
    const POLL_MS: u32 = 100;

    /// Fails with `EBUSY` if there is another, and otherwise as [`Armed::new`] does.
    pub(crate) fn start(store: Arc<Store>, target: &Target) -> Result<Self> {
        let journal = Journal::new(Journal::MOST_EVENTS)?;
        let watcher = Watcher::new(target, journal.clone())?;
        let following = Following::new(store.clone(), watcher.clone())?;
        let modules = Watch::new(journal)?;
        let armed = Armed::new(watcher.clone())?;
        watcher.open(armed.count());
        let devices = match target {
            Target::Objects(_) => {
                following.begin();
                None
            }
            Target::Device(name) => {
                let devices = Devices::new(&watcher)?;
                Device::with_name(name, |device| watcher.named(device));
                Some(devices)
            }
        };
        Ok(Self {
            armed,
            _devices: devices,
            _modules: modules,
            _following: following,
            watcher,
            store,
        })
    }

    /// Takes on no more objects, and gives those under watch so long to be freed.
    pub(crate) fn finish(self, wait_ms: u32) -> Result<(Arc<Journal>, Coverage)> {
        let (watcher, store) = (self.watcher.clone(), self.store.clone());
        watcher.close();
        let deadline = clock::nanoseconds().saturating_add(u64::from(wait_ms) * 1_000_000);
        while watcher.is_watching() && clock::nanoseconds() < deadline {
            // A signal cuts the wait short, and loses nothing.
            if (memory::flush_deferred_frees().and_then(|()| clock::sleep_ms(Self::POLL_MS)))
                .is_err()
            {
                break;
            }
        }
        watcher.let_go();
        let coverage = watcher.coverage(self.armed.count());
        let journal = watcher.journal().clone();
        journal.name_stacks();
        drop(self);
        // A signal may end the wait for a walk. Those watches then have no last word.
        let _ = revisit(&store, &journal);
        Ok((journal, coverage))
    }
}

/// Says what has become of the objects that had to give up their registers.
fn revisit(store: &Store, journal: &Journal) -> Result {
    let walk = store.walk()?;
    for (watch, event) in (0..journal.len()).filter_map(|index| journal.event(index)) {
        task::give_way();
        if let Event::Left { count, stamp } = event {
            let object = walk.find(Space::Virtual, count);
            let value = (object.filter(|object| object.entry.stamp == stamp))
                .and_then(|_| read::peek_u32(count));
            let kept = value.map(|value| value as i32);
            journal.conclude(
                watch,
                kept.map_or(Event::Freed, |value| Event::Kept { value }),
            );
        }
    }
    Ok(())
}

/// The counts of some live objects as they are now, each as a watch that has only its beginning.
pub(crate) fn sample(store: &Store, selection: &Selection) -> Result<(Arc<Journal>, Coverage)> {
    const MOST_OBJECTS: u64 = 256;
    let journal = Journal::new(MOST_OBJECTS as usize * selection.offsets().len())?;
    let (sieve, mut coverage) = (stacks::Sieve::new()?, Coverage::default());
    store.walk()?.for_each_object(
        |record| record.head().is_some(),
        |object| {
            if !sieve.admits_live(store, selection, &object) {
                return Ok(());
            } else if !selection.lies_within(object.size) {
                coverage.too_small += 1;
                return Ok(());
            }
            coverage.matched += 1;
            let offsets = selection.offsets().iter();
            for &offset in offsets.filter(|_| coverage.matched <= MOST_OBJECTS) {
                let object = object.address;
                if let Some(value) = read::peek_u32(object + offset as usize) {
                    journal.begin(object, offset, value as i32);
                }
            }
            Ok(())
        },
    )?;
    Ok((journal, coverage))
}
