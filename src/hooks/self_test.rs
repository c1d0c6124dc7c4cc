// SPDX-License-Identifier: GPL-2.0

//! Whether the events of each allocator arrive.

use core::sync::atomic::Ordering;

use kernel::prelude::*;

use super::{Hooks, Recorder};
use crate::settings::Mode;
use crate::store::Space;
use crate::sys::cpu::Context;
use crate::sys::memory::Pfn;
use crate::sys::specimen::{Nursery, Way};
use crate::sys::task;

impl Recorder {
    /// Whether the self-test is allocating. No parameter leaves that out.
    #[inline(always)]
    pub(super) fn is_testing(&self, mode: Mode) -> bool {
        mode.is(Mode::STARTING)
            && Context::current() == Context::Task
            && self.tester.load(Ordering::Relaxed) == task::pid()
    }
}

impl Hooks {
    /// No task's id.
    pub(super) const NO_TESTER: u32 = u32::MAX;

    /// Whether an allocation in this way gets a record, and its free removes that.
    pub(crate) fn see(&self, nursery: &Nursery, way: Way) -> Result<bool> {
        let store = &self.recorder.store;
        let (walk, lost) = (store.walk()?, store.losses().events());
        self.recorder.tester.store(task::pid(), Ordering::Relaxed);
        let specimen = nursery.allocate(way);
        self.recorder
            .tester
            .store(Self::NO_TESTER, Ordering::Relaxed);
        let specimen = specimen?;

        let address = specimen.address();
        let stamp = || match way {
            Way::Pages | Way::PagesBulk => {
                store.page_entry(Pfn::at(address)).map(|entry| entry.stamp)
            }
            Way::PerCpu => Some(walk.find(Space::PerCpu, address)?.entry.stamp),
            _ => Some(walk.find(Space::Virtual, address)?.entry.stamp),
        };
        let recorded = stamp();
        if recorded.is_none() {
            // An event that found no room has arrived too.
            return Ok(store.losses().events() > lost);
        }
        // Freeing an area's page removes its record too, which would hide a silent hook.
        let kept = specimen.free_but_for_its_page();
        Ok(stamp() != recorded && !kept.is_some_and(|page| store.knows_page(page.pfn())))
    }
}
