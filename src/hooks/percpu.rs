// SPDX-License-Identifier: GPL-2.0

//! The per-CPU allocator.

use super::origin::Origin;
use super::Recorder;
use crate::engine::report::Kind;
use crate::settings::Mode;
use crate::sys::hook::InHook;
use crate::sys::tracepoint::PerCpuHooks;

impl PerCpuHooks for Recorder {
    fn percpu_allocated(&self, hook: InHook<'_>, site: usize, pointer: usize, size: usize) {
        let mode = Mode::current();
        if self.selects(mode, size) {
            let recorded = (self.entry_from(mode, Origin::here(Some(site)), Kind::PerCpu))
                .and_then(|entry| self.store.records(hook).add_percpu(pointer, size, entry));
            self.conclude(mode, recorded, Kind::PerCpu, pointer, size);
        }
    }

    fn percpu_freed(&self, hook: InHook<'_>, pointer: usize) {
        self.conclude_free(pointer, self.store.records(hook).remove_percpu(pointer));
    }
}
