// SPDX-License-Identifier: GPL-2.0

//! `kmemleak.d/trace`: events as they happen.

use core::fmt::{self, Write};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::json::Address;
use crate::account::Accounts;
use crate::detector::Detector;
use crate::engine::escape::{until_nul, Json};
use crate::engine::report::Kind;
use crate::store::{Event, Subscription};
use crate::sys::clock;
use crate::sys::file::{File, Output};
use crate::sys::private::List;

pub(super) struct Trace {
    detector: Arc<Detector>,
    accounts: Arc<Accounts>,
    events: Subscription,
    /// Events, or counts of lost ones, and the index of the first.
    batch: List<Result<Event, u64>>,
    first: usize,
}

impl Trace {
    const BATCH: usize = 1024;
    /// Events that are looked at for one batch, those that are left out included.
    const MOST_SEEN: usize = 16 * Self::BATCH;
    /// Hooks cannot wake a reader, so it looks this often.
    const POLL_MS: u32 = 20;
}

impl File for Trace {
    type Owner = Detector;

    const IS_SEEKABLE: bool = false;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        let batch = List::with_capacity(Self::BATCH, GFP_KERNEL)?;
        let accounts = detector.accounts()?;
        let events = Subscription::new(accounts.store.clone())?;
        Ok(Self {
            detector,
            accounts,
            events,
            batch,
            first: 0,
        })
    }

    fn prepare(&mut self, index: usize, may_block: bool) -> Result {
        while !(self.first..self.end()).contains(&index) {
            self.first = index;
            self.batch.clear();
            // Pages that another allocator hands out are traced as its objects.
            let is_counted = |event: &Result<Event, u64>| match event {
                Ok(event) if event.kind == Kind::Pages => self.accounts.counts_stack(event.stack),
                _ => true,
            };
            let events = core::iter::from_fn(|| self.events.next()).take(Self::MOST_SEEN);
            for event in events.filter(is_counted).take(Self::BATCH) {
                self.batch.push(event, GFP_KERNEL)?;
            }
            if !self.batch.is_empty() || !self.detector.is_on() {
                break;
            } else if !may_block {
                return Err(EAGAIN);
            }
            clock::sleep_ms(Self::POLL_MS)?;
        }
        Ok(())
    }

    fn end(&self) -> usize {
        self.first.saturating_add(self.batch.len())
    }

    fn show(&self, index: usize, out: &mut Output<'_>) -> fmt::Result {
        match self.batch.get(index.wrapping_sub(self.first)) {
            Some(Ok(event)) => writeln!(
                out,
                r#"{{"type":"{}","kind":"{}","address":{},"size":{},"comm":{},"pid":{}}}"#,
                if event.is_free { "free" } else { "alloc" },
                event.kind.name(),
                Address(event.address),
                event.size,
                Json(until_nul(&event.comm)),
                event.pid,
            ),
            Some(Err(count)) => writeln!(out, r#"{{"type":"lost","count":{count}}}"#),
            None => Ok(()),
        }
    }
}
