// SPDX-License-Identifier: GPL-2.0

//! The stacks of modules that have been unloaded.

use kernel::prelude::*;

use super::Accounts;
use crate::engine::mark::List as _;
use crate::engine::record::StackId;
use crate::scan::Exemptions;
use crate::store::{Departure, Object, StackNode, Walk};
use crate::sys::private::List;
use crate::sys::task;

/// Stacks that passed through such modules, in order, each with whether it is charged to one.
pub(super) struct Trail(List<(StackId, bool)>);

impl Trail {
    /// Those that passed through one module.
    pub(super) fn of_module(
        accounts: &Accounts,
        walk: &Walk<'_>,
        departure: &Departure,
    ) -> Result<Self> {
        Self::new(walk, |_, stack| {
            let was_in = |ip| walk.symbols().was_in(departure, stack, ip);
            stack.backtrace().addresses().any(was_in).then(|| {
                let charge = accounts.charge_of(stack);
                charge.is_counted && was_in(charge.site)
            })
        })
    }

    /// Those that are charged to any of them, and are not exempt.
    pub(super) fn of_orphans(accounts: &Accounts, walk: &Walk<'_>) -> Result<Self> {
        let mut exemptions = Exemptions::new(&accounts.scanner.exemptions);
        Self::new(walk, |id, stack| {
            let charge = accounts.charge_of(stack);
            (charge.is_counted
                && walk.symbols().has_departed(stack, charge.site)
                && !exemptions.has(walk, id))
            .then_some(true)
        })
    }

    fn new(
        walk: &Walk<'_>,
        mut claim: impl FnMut(StackId, &StackNode) -> Option<bool>,
    ) -> Result<Self> {
        let mut stacks = List::new();
        for (id, stack) in walk.stacks().iter().filter(|(_, stack)| stack.is_retired()) {
            claim(id, stack).map_or(Ok(()), |is_charged| stacks.add((id, is_charged)))?;
            task::pause()?;
        }
        Ok(Self(stacks))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if the object has none of these stacks, and otherwise whether it is charged to a module.
    pub(super) fn claim(&self, object: &Object<'_>) -> Option<bool> {
        let index = (self.0).binary_search_by_key(&object.entry.head.stack(), |&(id, _)| id);
        let index = index.ok().filter(|_| object.is_present());
        index.map(|index| self.0[index].1)
    }
}
