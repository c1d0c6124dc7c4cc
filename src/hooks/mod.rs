// SPDX-License-Identifier: GPL-2.0

//! Turns the allocators' events into records.
//!
//! Hooks run in any context, so they never sleep, never take a lock that another CPU can hold,
//! and never call the slab allocator. An allocation that they cannot record stays unknown, and is
//! a root. A missed free could invent a leak, so frees are never sampled. The few that no hook
//! sees, as on a CPU that is going offline, are caught by the scan, which reads the free lists.

mod annotations;
#[cfg(CONFIG_MIGRATION)]
mod migration;
mod origin;
mod pages;
mod percpu;
mod self_test;
mod slab;
mod spares;
mod vmalloc;

use core::ffi::CStr;
use core::sync::atomic::AtomicU32;

use kernel::prelude::*;
use kernel::sync::Arc;

use self::origin::Sampler;
use crate::settings::{self, Mode};
use crate::store::{Loss, Store};
use crate::sys::annotations::Annotations;
use crate::sys::memory;
use crate::sys::param::Param;
use crate::sys::probe::{self, Handler, Probe, When};
use crate::sys::spares::Spares;
use crate::sys::task::Task;
use crate::sys::tracepoint::Tracepoints;

/// A function to hook, when, and the handler that is written for that.
type Hook = (&'static CStr, When, Handler<Recorder>);

/// What every hook is handed. Each file here gives it the methods for one allocator.
struct Recorder {
    store: Arc<Store>,
    sampler: Sampler,
    spares: Spares,
    /// The id of the task that is making an allocation for the self-test.
    tester: AtomicU32,
}

/// The registration of every hook.
pub(crate) struct Hooks {
    // Fields drop in order, so the hooks on frees are the first to come and the last to go.
    _annotations: Annotations,
    allocations: KVec<Probe<Recorder>>,
    _tracepoints: Tracepoints<Recorder>,
    frees: KVec<Probe<Recorder>>,
    recorder: Arc<Recorder>,
}

impl Hooks {
    /// So many would need 16 MiB of shadow stacks.
    const MANY_TASKS: usize = 4096;

    pub(crate) fn new(store: &Arc<Store>) -> Result<Self> {
        Mode::SCRUBBED.set(!memory::is_zeroed_by_kernel());
        Mode::STARTING.set(true);
        probe::shun_shadow_stacks(match settings::SHADOW_STACKS.get() {
            Param::UNSET => Task::all().nth(Self::MANY_TASKS - 1).is_some(),
            _ => !settings::SHADOW_STACKS.is_on(),
        });
        let recorder = Recorder {
            store: store.clone(),
            sampler: Sampler::new()?,
            spares: Spares::new(store.variables())?,
            tester: AtomicU32::new(Self::NO_TESTER),
        };
        let recorder = Arc::new(recorder, GFP_KERNEL)?;
        let mut frees = KVec::new();
        Self::attach(
            &recorder,
            &mut frees,
            &[slab::FREES, slab::NOLOCK_FREES, vmalloc::FREES],
        )?;
        let tracepoints = Tracepoints::new(recorder.clone())?;
        let mut allocations = KVec::new();
        let mut attach = |hooks: &[&[Hook]]| Self::attach(&recorder, &mut allocations, hooks);
        attach(&[
            slab::ALLOCATIONS,
            slab::UNCOUNTED,
            vmalloc::ALLOCATIONS,
            pages::HOOKS,
            pages::RANGES,
        ])?;
        attach(&spares::hooks(&recorder.spares))?;
        #[cfg(CONFIG_MIGRATION)]
        {
            attach(&[migration::HOOKS])?;
            match attach(&[migration::COMPACTION]) {
                Err(error) if error != ENOMEM => store.lose(Loss::Uncounted),
                outcome => outcome?,
            }
        }
        Ok(Self {
            _annotations: Annotations::new(recorder.clone())?,
            allocations,
            _tracepoints: tracepoints,
            frees,
            recorder,
        })
    }

    fn attach(
        recorder: &Arc<Recorder>,
        probes: &mut KVec<Probe<Recorder>>,
        hooks: &[&[Hook]],
    ) -> Result {
        let variables = recorder.store.variables();
        for &(function, when, handler) in hooks.iter().copied().flatten() {
            // SAFETY: A `Hook` pairs a function with its handler.
            let register = || unsafe { Probe::new(function, when, recorder.clone(), handler) };
            let was_taken = variables.is_first_graph_slot_taken();
            let mut probe = register()?;
            // Return probes share a slot of the function-graph tracer. The first slot is also
            // called for every return that another user traces, and fprobe warns about each.
            // Slots are given out in turn, so the next one is safe.
            if !was_taken && variables.is_first_graph_slot_taken() {
                drop(probe);
                probe = register()?;
            }
            probes.push(probe, GFP_KERNEL)?;
        }
        Ok(())
    }

    /// Adds the calls that the kernel's tracer knows it did not pass on to the store's losses.
    pub(crate) fn count_missed(&mut self) {
        let sum = |probes: &mut [Probe<Recorder>]| probes.iter_mut().map(Probe::take_missed).sum();
        let store = &self.recorder.store;
        store.lose_many(Loss::Tracer, sum(&mut self.allocations));
        store.lose_many(Loss::MissedFree, sum(&mut self.frees));
    }
}
