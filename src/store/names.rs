// SPDX-License-Identifier: GPL-2.0

//! Interned task names.

use kernel::prelude::*;

use super::nodes::{Fixed, Interner};
use super::pool::Pool;
use super::Loss;
use crate::engine::record::NameId;
use crate::sys::cpu::Context;
use crate::sys::task::{self, Comm};

/// The names of the tasks that have allocated.
pub(crate) struct Names(pub(super) Interner<2, 4096, Fixed<2, { NameId::MAX as usize + 1 }>>);

impl Names {
    /// What stands for the task in an interrupt, in the order in which they are interned.
    const CONTEXTS: [&'static Comm; 2] =
        [b"softirq\0\0\0\0\0\0\0\0\0", b"hardirq\0\0\0\0\0\0\0\0\0"];
    /// The names up to this one are never collected.
    pub(super) const LAST_CONTEXT: NameId = NameId(2);

    pub(super) fn new() -> Result<Self> {
        Interner::new(NameId::MAX).map(Self)
    }

    pub(super) fn add_contexts(&self, pool: &Pool) -> Result<(), Loss> {
        (Self::CONTEXTS.iter()).try_for_each(|&&name| {
            self.0
                .intern(pool, &task::words_of_comm(name), |()| ())
                .map(drop)
        })
    }

    /// The name and process id that an allocation made now is put down to, if the name is at hand.
    #[inline(always)]
    pub(crate) fn current_quickly(&self) -> Option<(NameId, u32)> {
        match Context::current() {
            Context::Task => {
                let name = self.0.find_quickly(&task::name())?;
                Some((NameId(name), task::pid()))
            }
            Context::SoftIrq => Some((NameId(1), 0)),
            Context::HardIrq | Context::Nmi => Some((NameId(2), 0)),
        }
    }

    #[inline(never)]
    pub(crate) fn current(&self, pool: &Pool) -> Result<(NameId, u32), Loss> {
        let intern = || {
            Ok((
                NameId(self.0.intern(pool, &task::name(), |()| ())?),
                task::pid(),
            ))
        };
        self.current_quickly().map_or_else(intern, Ok)
    }

    pub(crate) fn get(&self, id: NameId) -> Comm {
        task::comm_of_words(self.0.get(id.0).map_or([0; 2], |node| node.key()))
    }
}
