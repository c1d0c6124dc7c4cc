// SPDX-License-Identifier: GPL-2.0

//! Interned task names.

use kernel::prelude::*;

use super::nodes::Interner;
use super::pool::Pool;
use super::Loss;
use crate::engine::record::NameId;
use crate::sys::cpu::Context;
use crate::sys::task::{self, Comm};

/// The names of the tasks that have allocated.
pub(crate) struct Names(pub(super) Interner<2, 4096, ()>);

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

    /// The name and process id that an allocation made now is put down to.
    #[inline(always)]
    pub(crate) fn current(&self, pool: &Pool) -> Result<(NameId, u32), Loss> {
        match Context::current() {
            Context::Task => {
                let (name, pid) = task::identity();
                Ok((NameId(self.0.intern(pool, &name, |()| ())?), pid))
            }
            Context::SoftIrq => Ok((NameId(1), 0)),
            Context::HardIrq | Context::Nmi => Ok((NameId(2), 0)),
        }
    }

    pub(crate) fn get(&self, id: NameId) -> Comm {
        task::comm_of_words(self.0.get(id.0).map_or([0; 2], |node| node.key()))
    }
}
