// SPDX-License-Identifier: GPL-2.0

//! `kmemleak.d/stats`. Reading it does not wait for a scan.

use core::fmt;

use kernel::prelude::*;

use super::small::{line, Contents};
use crate::account::Accounts;
use crate::detector::Detector;
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::scan::{self, Statistics};
use crate::settings::Mode;
use crate::store::Loss;
use crate::sys::private::{self, Text};
use crate::sys::watch::Module;
use crate::sys::{compat, faults, probe};

pub(super) struct Stats;

/// What is counted by going through the records.
#[derive(Default)]
struct Census {
    objects: u64,
    pages: u64,
    scans: Statistics,
}

impl Census {
    fn of(accounts: &Accounts) -> Result<Self> {
        let mut census = Self {
            scans: accounts.scanner.statistics()?,
            ..Self::default()
        };
        accounts.store.walk()?.for_each_allocation(&mut |object| {
            match object.kind {
                Kind::Pages if accounts.counts(&object) => {
                    census.pages += (object.bytes / PAGE_SIZE) as u64
                }
                Kind::Pages => {}
                _ => census.objects += 1,
            }
            Ok(())
        })?;
        Ok(census)
    }
}

impl Contents for Stats {
    fn render(detector: &Detector, out: &mut Text) -> Result {
        let accounts = detector.kept()?;
        let accounts = accounts.as_deref();
        let store = accounts.map(|accounts| &*accounts.store);
        let Census {
            objects,
            pages,
            scans,
        } = match accounts {
            Some(accounts) => Census::of(accounts)?,
            None => Census {
                scans: detector.past_scans()?,
                ..Census::default()
            },
        };
        let lost = |loss| store.map_or(0, |store| store.losses().get(loss));
        let unreadable = accounts.map(|accounts| &accounts.scanner.unreadable);
        let unwinder = store
            .map(|store| store.unwinder().counts())
            .unwrap_or_default();
        let taken = unwinder.recalled.wrapping_add(unwinder.walked);
        let misses = (unwinder.learned + unwinder.fallbacks).min(taken);
        let hits = taken - misses;
        let rate = (hits.saturating_mul(10_000))
            .checked_div(taken)
            .unwrap_or(0);

        let is_accounting = !Mode::current().is(Mode::UNCHARGED);
        let (metadata, shadow_stacks) = (private::bytes_held(), probe::shadow_stack_bytes()?);
        let module: usize = Module::this().parts().iter().map(|part| part.size()).sum();

        let stats: &[(&str, &dyn fmt::Display)] = &[
            ("state", if detector.is_on() { &"on" } else { &"off" }),
            ("objects", &objects),
            ("pages", &pages),
            ("leaks", &scans.leaks),
            ("stacks", &store.map_or(0, |store| store.stacks().count())),
            ("metadata_bytes", &metadata),
            ("dropped_no_memory", &lost(Loss::NoMemory)),
            ("dropped_stack_table", &lost(Loss::TableFull)),
            ("dropped_nmi", &lost(Loss::Nmi)),
            ("dropped_by_tracer", &lost(Loss::Tracer)),
            ("missed_frees", &lost(Loss::MissedFree)),
            ("unwinder_hits", &hits),
            ("unwinder_misses", &misses),
            ("unwinder_hit_rate", &Hundredths(rate)),
            ("unwinder_fallbacks", &unwinder.fallbacks),
            ("unwinder_checked", &unwinder.checked),
            ("unwinder_mismatches", &unwinder.mismatches),
            ("scans", &scans.completed),
            ("scans_failed", &scans.failed),
            ("last_scan_ns", &scans.last_ns),
            ("last_scan_bytes", &scans.last_bytes),
            ("last_scan_objects", &scans.last_objects),
            ("leaks_unlisted", &scans.unlisted),
            ("metadata_peak_bytes", &private::most_bytes_held()),
            ("recorded_without_name", &lost(Loss::Name)),
            ("recorded_with_short_stack", &lost(Loss::Frames)),
            ("collections", &store.map_or(0, |store| store.collections())),
            (
                "scans_refused",
                &scan::refusal().map_or("no", |(word, _)| word),
            ),
            ("scans_inconclusive", &scans.inconclusive),
            (
                "unreadable_roots",
                &unreadable.map_or(0, |roots| roots.count()),
            ),
            (
                "last_unreadable_pfn",
                &unreadable.map_or(0, |roots| roots.last_frame()),
            ),
            ("memory_errors", &faults::count()),
            ("runtime", &compat::RUNTIME),
            (
                "kernel_series",
                if compat::IS_TESTED {
                    &"tested"
                } else {
                    &"untested"
                },
            ),
            ("accounting", if is_accounting { &"on" } else { &"off" }),
            ("uncounted", &lost(Loss::Uncounted)),
            ("unwinder_recalled", &unwinder.recalled),
            (
                "frame_table_bytes",
                &store.map_or(0, |store| store.frame_table_bytes()),
            ),
            ("module_bytes", &module),
            ("shadow_stack_bytes", &shadow_stacks),
            ("total_bytes", &(metadata + module + shadow_stacks)),
        ];
        (stats.iter()).try_for_each(|(name, value)| line(out, format_args!("{name} {value}")))
    }
}

struct Hundredths(u64);

impl fmt::Display for Hundredths {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{:02}", self.0 / 100, self.0 % 100)
    }
}
