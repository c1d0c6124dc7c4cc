// SPDX-License-Identifier: GPL-2.0

//! The page allocator. Pages are accounted, and never judged.

use super::origin::{self, Origin};
use super::slab::addresses;
use super::{Hook, Recorder};
use crate::engine::record::Entry;
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::settings::Mode;
use crate::store::Loss;
use crate::sys::clock;
use crate::sys::constants::PAGES_BULK_ARRAY;
use crate::sys::hook::InHook;
use crate::sys::memory::Pfn;
use crate::sys::probe::{Call, When};
use crate::sys::tracepoint::{Gfp, PageHooks};

pub(super) const HOOKS: &[Hook] = &[
    (c"alloc_pages_bulk_noprof", When::Return, allocated_in_bulk),
    #[cfg(CONFIG_MIGRATION)]
    (c"folio_migrate_flags", When::Entry, migrated),
];

impl PageHooks for Recorder {
    #[inline(always)]
    unsafe fn pages_allocated(&self, first: Pfn, count: usize, gfp: Gfp) {
        let (mode, size) = (Mode::current(), count.wrapping_mul(PAGE_SIZE));
        if mode.is(Mode::SCRUBBED) && !gfp.is_zeroed() && !gfp.is_movable() {
            // SAFETY: The pages are new, and nothing is promised about their contents.
            unsafe { (first.address() as *mut u8).write_bytes(0, size) };
        }
        // A CPU that is going offline frees pages without an event.
        self.store.remove_pages(first, count);
        if mode.is(Mode::UNCHARGED) || !self.selects(mode, size) || self.store.is_taking_memory() {
            return;
        }
        let entry = (origin::stack_of(&self.store, mode, Origin::here(None), Kind::Pages))
            .map(|stack| origin::entry_with(&self.store, mode, stack));
        self.record_pages(mode, first, count, entry);
    }

    #[inline(always)]
    fn pages_freed(&self, first: Pfn, count: usize) {
        let stack = self.store.remove_pages(first, count);
        if let Some(stack) = stack.filter(|_| Mode::current().is(Mode::TRACED)) {
            self.store.trace_pages(true, first, count, stack);
        }
    }
}

impl Recorder {
    #[inline(always)]
    fn record_pages(&self, mode: Mode, first: Pfn, count: usize, entry: Result<Entry, Loss>) {
        match entry {
            Ok(entry) => {
                self.store.add_pages(first, count, entry);
                if mode.is(Mode::TRACED) {
                    self.store
                        .trace_pages(false, first, count, entry.head.stack());
                }
            }
            Err(loss) => self.store.lose(loss),
        }
    }
}

/// `unsigned long alloc_pages_bulk(gfp_t, int, nodemask_t *, int count, ..., struct page **)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn allocated_in_bulk(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    let (count, array) = (call.arguments()[3], call.arguments()[PAGES_BULK_ARRAY]);
    let mode = Mode::current();
    // Older kernels can put the pages on a list instead. Those stay unknown.
    if mode.is(Mode::UNCHARGED) || array == 0 {
        return;
    }
    let mut first = None;
    // SAFETY: The result says how much of the array is filled.
    for &page in unsafe { addresses(array, call.result().min(count as u32 as usize)) } {
        // The array may have held pages before, and the first new one may have had its own event.
        let pfn = Pfn::described_at(page);
        if page != 0 && !recorder.store.knows_page(pfn) && recorder.selects(mode, PAGE_SIZE) {
            let first = *first.get_or_insert_with(|| {
                recorder.entry_from(mode, Origin::returning(call), Kind::Pages)
            });
            let entry = first.map(|entry| Entry {
                stamp: clock::now(),
                ..entry
            });
            recorder.record_pages(mode, pfn, 1, entry);
        }
    }
}

/// `void folio_migrate_flags(struct folio *new, struct folio *old)`
#[cfg(CONFIG_MIGRATION)]
fn migrated(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    let [new, old, ..] = call.arguments().map(Pfn::described_at);
    let pages = |pfn: Pfn| pfn.page().map_or(0, |page| page.pages(pfn));
    recorder
        .store
        .swap_pages(new, old, pages(new).min(pages(old)));
}
