// SPDX-License-Identifier: GPL-2.0

//! Interned task names.

use kernel::prelude::*;

use super::nodes::{Fixed, Interner};
use super::pool::Pool;
use super::{Loss, Store};
use crate::engine::record::NameId;
use crate::sys::cpu::Context;
use crate::sys::task::{self, Comm};

/// The names of the tasks that have allocated.
pub(super) struct Names(pub(super) Interner<2, 4096, Fixed<2, { NameId::MAX as usize + 1 }>>);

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
        Interner::new(NameId::MAX).map(Self)
    }

    pub(super) fn add_stand_ins(&self, pool: &Pool) -> Result<(), Loss> {
        (Self::STAND_INS.iter()).try_for_each(|&&name| {
            self.0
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
                let name = self.names.0.find_quickly(&task::name())?;
                Some((NameId(name), task::pid()))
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
        let name = self.names.0.intern(&self.pool, &task::name(), |()| ());
        (name.inspect_err(|_| self.lose(Loss::Name))).map_or(NameId::UNKNOWN, NameId)
    }

    pub(crate) fn name(&self, id: NameId) -> Comm {
        task::comm_of_words(self.names.0.get(id.0).map_or([0; 2], |node| node.key()))
    }
}
