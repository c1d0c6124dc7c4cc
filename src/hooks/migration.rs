// SPDX-License-Identifier: GPL-2.0

//! Pages whose contents move to other pages. Their records follow.

use super::{Hook, Recorder};
use crate::sys::hook::InHook;
use crate::sys::memory::Pfn;
use crate::sys::page;
use crate::sys::probe::{Call, When};

pub(super) const HOOKS: &[Hook] = &[
    (c"folio_migrate_flags", When::Entry, migrated),
    (c"alloc_migration_target", FOR_DRIVERS, target_allocated),
];

/// The function is static, so a compiler may rename it.
pub(super) const COMPACTION: &[Hook] = &[
    #[cfg(CONFIG_COMPACTION)]
    (c"compaction_alloc", FOR_DRIVERS, target_allocated),
];

const FOR_DRIVERS: When = When::ReturnIf(is_moved_by_driver);

/// How many pages move from one folio to the other.
fn pages_between(one: Pfn, other: Pfn) -> usize {
    let pages = |pfn: Pfn| pfn.page().map_or(0, |page| page.pages(pfn));
    pages(one).min(pages(other))
}

/// `void folio_migrate_flags(struct folio *new, struct folio *old)`
fn migrated(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    let [new, old, ..] = call.arguments().map(Pfn::described_at);
    recorder.store.swap_pages(new, old, pages_between(new, old));
}

/// # Safety
///
/// The call is of a `new_folio_t`.
unsafe fn is_moved_by_driver(call: &Call) -> bool {
    // SAFETY: The first argument is a folio that the caller holds.
    unsafe { page::has_movable_ops(call.arguments()[0]) }
}

/// `struct folio *new_folio_t(struct folio *old, unsigned long)`
///
/// No one function sees drivers' pages move. So the new page gets a copy of the old one's record,
/// and the kernel then frees one of the two.
fn target_allocated(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    if call.result() != 0 {
        let [new, old] = [call.result(), call.arguments()[0]].map(Pfn::described_at);
        recorder.store.copy_pages(new, old, pages_between(new, old));
    }
}
