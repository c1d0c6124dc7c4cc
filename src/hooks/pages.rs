// SPDX-License-Identifier: GPL-2.0

//! The page allocator. Pages are accounted, and never judged.

use super::origin::{self, Origin};
use super::slab::addresses;
use super::{Hook, Recorder};
use crate::engine::record::Entry;
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::settings::Mode;
use crate::store::{Loss, PagePlace, Store};
use crate::sys::compat;
use crate::sys::constants::PAGES_BULK_ARRAY;
use crate::sys::hook::InHook;
use crate::sys::memory::Pfn;
use crate::sys::probe::{Call, When};
use crate::sys::tracepoint::{Gfp, PageHooks};

pub(super) const HOOKS: &[Hook] = &[(c"alloc_pages_bulk_noprof", When::Return, allocated_in_bulk)];

pub(super) const RANGES: &[Hook] = match compat::ALLOC_CONTIG_RANGE {
    None => &[],
    Some(function) => &[(function, When::Return, range_allocated)],
};

impl PageHooks for Recorder {
    /// One page in the plain mode has a path of its own.
    #[inline(always)]
    unsafe fn pages_allocated(&self, first: Pfn, count: usize, gfp: Gfp) {
        let (store, mode) = (&*self.store, Mode::current());
        if mode == Mode::PLAIN && count == 1 && !store.is_taking_memory() {
            if let Some(place) = store.free_place(first) {
                return record_page(store, place);
            }
        }
        // SAFETY: The pages are new.
        unsafe { self.record_new_pages(mode, first, count, gfp) }
    }

    #[inline(always)]
    fn pages_freed(&self, first: Pfn, count: usize) {
        if Mode::current().is(Mode::TRACED) || count != 1 || !self.store.remove_page(first) {
            self.remove_any_pages(first, count);
        }
    }
}

#[inline(never)]
fn record_page(store: &Store, place: PagePlace<'_>) {
    let unknown = |origin| record_new_walk(store, &origin, place);
    if let Some(stack) = origin::recall_here(store, None, Kind::Pages, unknown) {
        store.add_page(place, origin::entry_with(store, Mode::PLAIN, stack));
    }
}

#[cold]
#[inline(never)]
fn record_new_walk(store: &Store, origin: &Origin, place: PagePlace<'_>) {
    match origin::new_stack(store, origin, Kind::Pages) {
        Ok(stack) => store.add_page(place, origin::entry_with(store, Mode::PLAIN, stack)),
        Err(loss) => store.lose(loss),
    }
}

impl Recorder {
    /// # Safety
    ///
    /// The pages are new, and nobody else has them yet.
    #[inline(never)]
    unsafe fn record_new_pages(&self, mode: Mode, first: Pfn, count: usize, gfp: Gfp) {
        let size = count.wrapping_mul(PAGE_SIZE);
        if mode.is(Mode::SCRUBBED) && !gfp.is_zeroed() && !gfp.is_movable() {
            // SAFETY: The pages are new, and nothing is promised about their contents.
            unsafe { (first.address() as *mut u8).write_bytes(0, size) };
        }
        // A CPU that is going offline frees pages without an event.
        self.store.remove_pages(first, count);
        if mode.is(Mode::UNCHARGED) || !self.selects(mode, size) || self.store.is_taking_memory() {
            return;
        }
        let entry = self.entry_from(mode, Origin::here(None), Kind::Pages);
        self.record_pages(mode, first, count, entry);
    }

    #[inline(never)]
    fn remove_any_pages(&self, first: Pfn, count: usize) {
        let stack = self.store.remove_pages(first, count);
        if let Some(stack) = stack.filter(|_| Mode::current().is(Mode::TRACED)) {
            self.store.trace_pages(true, first, count, stack);
        }
    }

    #[inline(always)]
    fn record_pages(&self, mode: Mode, first: Pfn, count: usize, entry: Result<Entry, Loss>) {
        match entry.and_then(|entry| self.store.add_pages(first, count, entry).map(|()| entry)) {
            Ok(entry) if mode.is(Mode::TRACED) => {
                (self.store).trace_pages(false, first, count, entry.head.stack())
            }
            Ok(_) => {}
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
    if mode.is(Mode::UNCHARGED) {
        return;
    } else if array == 0 {
        // Older kernels can put the pages on a list instead.
        return recorder.store.lose(Loss::Uncounted);
    }
    let mut entry = recorder.entries(mode, Origin::returning(call));
    // SAFETY: The result says how much of the array is filled.
    for &page in unsafe { addresses(array, call.result().min(count as u32 as usize)) } {
        // The array may have held pages before, and the first new one may have had its own event.
        let pfn = Pfn::described_at(page);
        if page != 0 && !recorder.store.knows_page(pfn) && recorder.selects(mode, PAGE_SIZE) {
            recorder.record_pages(mode, pfn, 1, entry(Kind::Pages));
        }
    }
}

/// `int alloc_contig_range(unsigned long start, unsigned long end, ...)`
fn range_allocated(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    /// Recording more would keep preemption off for too long.
    const MOST: usize = (2 << 30) / PAGE_SIZE;

    let [start, end, ..] = call.arguments();
    let (first, count, mode) = (Pfn(start), end.wrapping_sub(start), Mode::current());
    if call.result() as i32 != 0 {
        return;
    } else if count > MOST {
        return recorder.store.lose(Loss::Uncounted);
    }
    recorder.store.remove_pages(first, count);
    if !mode.is(Mode::UNCHARGED) && recorder.selects(mode, count.wrapping_mul(PAGE_SIZE)) {
        let entry = recorder.entry_from(mode, Origin::returning(call), Kind::Pages);
        recorder.record_pages(mode, first, count, entry);
    }
}
