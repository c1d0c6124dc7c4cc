// SPDX-License-Identifier: GPL-2.0

//! How `max_metadata` is shared out among all that grows with the number of objects.
//!
//! | Share | Holds | When it is used up |
//! |---|---|---|
//! | 3/4 | Records, and the index that a pass makes of those outside slabs | New objects go untracked |
//! | 1/8 | The trees of suspects | Each stack keeps a sample, and the rest are noted in their records |
//! | 1/8 | [`Claim`]s, for a pass's lists and for answers | The pass takes longer, and answers list a sample |
//!
//! Claims may borrow half of what the records leave unused.

use core::sync::atomic::{AtomicUsize, Ordering};

use crate::settings;

static RECORDS: AtomicUsize = AtomicUsize::new(0);
static CLAIMED: AtomicUsize = AtomicUsize::new(0);

fn for_records() -> usize {
    settings::metadata_limit() / 4 * 3
}

/// The share of the suspects, and that of the claims. However low the limit, a scan can run.
pub(crate) fn eighth() -> usize {
    const LEAST: usize = 512 << 10;
    (settings::metadata_limit() / 8).max(LEAST)
}

/// Any context.
pub(crate) fn has_room_for_records() -> bool {
    let lent = CLAIMED.load(Ordering::Relaxed).saturating_sub(eighth());
    RECORDS.load(Ordering::Relaxed).saturating_add(lent) < for_records()
}

pub(crate) fn add_records(bytes: usize) {
    RECORDS.fetch_add(bytes, Ordering::Relaxed);
}

pub(crate) fn remove_records(bytes: usize) {
    RECORDS.fetch_sub(bytes, Ordering::Relaxed);
}

/// The right to so many bytes, for as long as it lives.
#[derive(Default)]
pub(crate) struct Claim(usize);

impl Claim {
    /// As much of `wanted` as is free, and always enough to get on with.
    pub(crate) fn up_to(wanted: usize) -> Self {
        const LEAST: usize = 256 << 10;
        let all = eighth() + for_records().saturating_sub(RECORDS.load(Ordering::Relaxed)) / 2;
        let mut granted = 0;
        let _ = CLAIMED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |claimed| {
            granted = all.saturating_sub(claimed).max(LEAST).min(wanted);
            Some(claimed + granted)
        });
        Self(granted)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0
    }

    pub(crate) fn join(&mut self, mut other: Self) {
        self.0 += core::mem::take(&mut other.0);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMED.fetch_sub(self.0, Ordering::Relaxed);
    }
}
