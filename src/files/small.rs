// SPDX-License-Identifier: GPL-2.0

//! The short files of `kmemleak.d/`.

use core::fmt::{self, Write};
use core::marker::PhantomData;

use kernel::prelude::*;
use kernel::sync::Arc;

use super::quote;
use crate::detector::{Detector, Records, Scans};
use crate::engine::escape::Plain;
use crate::engine::report::Kind;
use crate::engine::{symbol, PAGE_SIZE};
use crate::store::Loss;
use crate::sys::complain;
use crate::sys::file::{File, Output};
use crate::sys::private::{self, Text};

/// The text of a short file.
pub(super) trait Contents: Send + Unpin {
    fn render(detector: &Detector, out: &mut Text) -> Result;

    fn accept(_detector: &Detector, _text: &[u8]) -> Result {
        Err(EINVAL)
    }
}

/// A file that is rendered whole when a read starts from its beginning.
pub(super) struct Small<C>(Arc<Detector>, Text, PhantomData<C>);

impl<C: Contents> File for Small<C> {
    type Owner = Detector;

    const MAX_WRITE: usize = PAGE_SIZE;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        Ok(Self(detector, Text::default(), PhantomData))
    }

    fn prepare(&mut self, index: usize, _may_block: bool) -> Result {
        if index == 0 {
            self.1 = Text::default();
            C::render(&self.0, &mut self.1)?;
        }
        Ok(())
    }

    fn end(&self) -> usize {
        1
    }

    fn show(&self, _index: usize, out: &mut Output<'_>) -> fmt::Result {
        out.put(&self.1 .0);
        Ok(())
    }

    fn write(&mut self, text: &[u8], length: usize) -> Result {
        if length > text.len() {
            complain!(
                "refused a write of {length} bytes: the most is {}",
                Self::MAX_WRITE
            );
            return Err(EINVAL);
        }
        C::accept(&self.0, text)
    }
}

fn line(out: &mut Text, text: fmt::Arguments<'_>) -> Result {
    writeln!(out, "{text}").map_err(|_| ENOMEM)
}

pub(super) struct Version;

impl Contents for Version {
    fn render(_: &Detector, out: &mut Text) -> Result {
        line(out, format_args!("1"))
    }
}

pub(super) struct Wrappers;

impl Contents for Wrappers {
    fn render(detector: &Detector, out: &mut Text) -> Result {
        let accounts = detector.state.lock()?.accounts()?.clone();
        let wrappers = accounts.wrappers.lock();
        let result = wrappers
            .iter()
            .try_for_each(|pattern| line(out, format_args!("{}", Plain(pattern))));
        result
    }

    fn accept(detector: &Detector, text: &[u8]) -> Result {
        let changes = (text
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty()))
        .map(|word| {
            word.strip_prefix(b"-")
                .map_or((word, true), |pattern| (pattern, false))
        });
        let refuse = |error, pattern: &[u8], reason| {
            complain!("wrappers: refused \"{}\": {reason}", quote(pattern));
            error
        };
        if let Some((pattern, _)) = changes
            .clone()
            .find(|(pattern, _)| !symbol::is_pattern(pattern))
        {
            return Err(refuse(
                EINVAL,
                pattern,
                "expected a function's name, which may begin or end in *",
            ));
        }
        let accounts = detector.state.lock()?.accounts()?.clone();
        let mut wrappers = accounts.wrappers.lock();
        for (pattern, is_added) in changes {
            match is_added {
                true => wrappers
                    .add(pattern)
                    .map_err(|error| refuse(error, pattern, "no room"))?,
                false => wrappers
                    .remove(pattern)
                    .map_err(|error| refuse(error, pattern, "not in the list"))?,
            }
        }
        Ok(())
    }
}

pub(super) struct Stats;

/// What is counted by going through the records.
#[derive(Default)]
struct Census {
    objects: u64,
    pages: u64,
    leaks: u64,
}

impl Census {
    fn of(records: &Records) -> Result<Self> {
        let walk = records.accounts.store.walk()?;
        let mut census = Self {
            leaks: records.suspects.leaks(&walk).count() as u64,
            ..Self::default()
        };
        walk.for_each_allocation(&mut |object| {
            match object.kind {
                Kind::Pages if records.accounts.counts(&object) => {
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
        let mut state = detector.state.lock()?;
        state.count_missed();
        let records = state.records.as_ref();
        let store = records.map(|records| &*records.accounts.store);
        let census = records.map(Census::of).transpose()?.unwrap_or_default();
        let metadata =
            private::bytes_held() + records.map_or(0, |records| records.suspects.bytes_held());
        let lost = |loss| store.map_or(0, |store| store.losses().get(loss));
        let unwinder = store
            .map(|store| store.unwinder().counts())
            .unwrap_or_default();
        let misses = (unwinder.learned + unwinder.fallbacks).min(unwinder.taken);
        let hits = unwinder.taken - misses;
        let rate = (hits.saturating_mul(10_000))
            .checked_div(unwinder.taken)
            .unwrap_or(0);
        let Scans {
            completed,
            failed,
            last_ns,
            last_bytes,
            last_objects,
        } = state.scans;

        let stats: [(&str, &dyn fmt::Display); 22] = [
            (
                "state",
                if state.watching.is_some() {
                    &"on"
                } else {
                    &"off"
                },
            ),
            ("objects", &census.objects),
            ("pages", &census.pages),
            ("leaks", &census.leaks),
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
            ("scans", &completed),
            ("scans_failed", &failed),
            ("last_scan_ns", &last_ns),
            ("last_scan_bytes", &last_bytes),
            ("last_scan_objects", &last_objects),
        ];
        stats
            .iter()
            .try_for_each(|(name, value)| line(out, format_args!("{name} {value}")))
    }
}

struct Hundredths(u64);

impl fmt::Display for Hundredths {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{:02}", self.0 / 100, self.0 % 100)
    }
}
