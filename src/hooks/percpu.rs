// SPDX-License-Identifier: GPL-2.0

//! The per-CPU allocator.

use super::origin::Origin;
use crate::engine::report::Kind;
use crate::settings::Mode;
use crate::store::Store;
use crate::sys::tracepoint::PerCpuHooks;

impl PerCpuHooks for Store {
    fn percpu_allocated(&self, site: usize, pointer: usize, size: usize) {
        let mode = Mode::current();
        if self.selects(mode, size) {
            let recorded = (self.entry_from(mode, Origin::here(Some(site)), Kind::PerCpu))
                .and_then(|entry| self.add_percpu(pointer, size, entry));
            self.conclude(mode, recorded, Kind::PerCpu, pointer, size);
        }
    }

    fn percpu_freed(&self, pointer: usize) {
        self.conclude_free(pointer, self.remove_percpu(pointer));
    }
}
