// SPDX-License-Identifier: GPL-2.0

//! Interned task names.

use core::sync::atomic::{AtomicU32, Ordering};

use kernel::prelude::*;

use super::nodes::{Fixed, Interner};
use super::pool::Pool;
use super::{Loss, Store};
use crate::engine::record::NameId;
use crate::sys::cpu::{Context, PerCpu};
use crate::sys::task::{self, Comm};

/// The names of the tasks that have allocated.
pub(super) struct Names {
    pub(super) interner: Interner<2, 4096, Fixed<2, { NameId::MAX as usize + 1 }>>,
    latest: PerCpu<Latest>,
}

/// The name that this CPU used last, which is mostly the one that it needs next.
struct Latest(AtomicU32);

// SAFETY: It is an atomic integer. No name has the number zero, so its key stays the empty name.
unsafe impl Zeroable for Latest {}

impl Names {
    const SOFTIRQ: NameId = NameId(2);
    const HARDIRQ: NameId = NameId(3);
    /// What stands for a task, from [`NameId::UNKNOWN`] on. These are never collected.
    pub(super) const STAND_INS: [&'static Comm; 3] = [
        b"(unknown)\0\0\0\0\0\0\0",
        b"softirq\0\0\0\0\0\0\0\0\0",
        b"hardirq\0\0\0\0\0\0\0\0\0",
    ];

    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            interner: Interner::new(NameId::MAX)?,
            latest: PerCpu::new()?,
        })
    }

    /// As is needed once a name has been retired.
    pub(super) fn forget_latest(&self) {
        (self.latest.iter()).for_each(|latest| latest.0.store(0, Ordering::Relaxed));
    }

    pub(super) fn add_stand_ins(&self, pool: &Pool) -> Result<(), Loss> {
        (Self::STAND_INS.iter()).try_for_each(|&&name| {
            self.interner
                .intern(pool, &task::words_of_comm(name), |()| ())
                .map(drop)
        })
    }
}

impl Store {
    /// Like [`Self::current_task`], if the name is at hand.
    #[inline(always)]
    pub(crate) fn current_task_quickly(&self) -> Option<(NameId, u32)> {
        match Context::current() {
            Context::Task => {
                let name = self.names.latest.local().0.load(Ordering::Acquire);
                (self.names.interner.get(name)?.holds(&task::name()))
                    .then(|| (NameId(name), task::pid()))
            }
            Context::SoftIrq => Some((Names::SOFTIRQ, 0)),
            Context::HardIrq | Context::Nmi => Some((Names::HARDIRQ, 0)),
        }
    }

    /// The name and process id that an allocation made now is put down to.
    #[inline(always)]
    pub(crate) fn current_task(&self) -> (NameId, u32) {
        (self.current_task_quickly()).unwrap_or_else(|| (self.intern_name(), task::pid()))
    }

    /// Any user can fill the table, so that must not stop an allocation from being recorded.
    #[inline(never)]
    fn intern_name(&self) -> NameId {
        let name = self
            .names
            .interner
            .intern(&self.pool, &task::name(), |()| ());
        if let Ok(name) = name {
            self.names.latest.local().0.store(name, Ordering::Release);
        }
        (name.inspect_err(|_| self.lose(Loss::Name))).map_or(NameId::UNKNOWN, NameId)
    }

    pub(crate) fn name(&self, id: NameId) -> Comm {
        task::comm_of_words(
            self.names
                .interner
                .get(id.0)
                .map_or([0; 2], |node| node.key()),
        )
    }
}
