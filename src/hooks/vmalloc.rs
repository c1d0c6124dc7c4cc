// SPDX-License-Identifier: GPL-2.0

//! `vmalloc`, and the `ioremap` mappings that share its address space.

use super::origin::Origin;
use super::{Hook, Recorder};
use crate::engine::ranges::Span;
use crate::engine::record::Flags;
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::settings::Mode;
use crate::sys::constants::{VM_IOREMAP, VM_STRUCT_ADDR};
use crate::sys::hook::InHook;
use crate::sys::memory::{self, Pfn};
use crate::sys::probe::{Call, When};
use crate::sys::tracepoint::Gfp;
use crate::sys::{compat, read};

/// Every way of freeing ends in `remove_vm_area`; some never enter `vfree` by its first
/// instruction. Until then, an area from `vfree_atomic` is on a list that scans see.
pub(super) const FREES: &[Hook] = &[(c"remove_vm_area", When::Entry, removed)];

pub(super) const ALLOCATIONS: &[Hook] = &[
    (compat::VREALLOC, When::Return, reallocated),
    (c"__vmalloc_node_range_noprof", When::Return, allocated),
    (c"get_vm_area_caller", When::Return, reserved),
];

fn whole_pages(size: usize) -> usize {
    size.checked_next_multiple_of(PAGE_SIZE).unwrap_or(0)
}

/// `void *__vmalloc_node_range(unsigned long size, align, start, end, gfp_t, ...)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn allocated(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    /// Clearing more would keep preemption off for too long.
    const MAX_SCRUB: usize = 2 << 20;

    let [size, _, _, _, gfp, _] = call.arguments();
    let (address, size, mode) = (call.result(), whole_pages(size), Mode::current());
    if address == 0 {
        return;
    }
    if mode.is(Mode::SCRUBBED) && !Gfp(gfp as u32).is_zeroed() && memory::is_vmalloc(address) {
        for page in (Span::new(address, size.min(MAX_SCRUB)).pieces(PAGE_SIZE))
            .filter_map(|page| Pfn::behind(page.start))
        {
            // SAFETY: The page is new, and still writable in the direct map.
            unsafe { (page.address() as *mut u8).write_bytes(0, PAGE_SIZE) };
        }
    }
    if !recorder.selects(mode, size) {
        return;
    }
    let recorded = (recorder.entry_from(mode, Origin::returning(call), Kind::Vmalloc)).and_then(
        |mut entry| {
            // The rest is modules and other code, whose data are roots.
            if !memory::is_vmalloc(address) {
                entry.head = entry.head.with(Flags::UNJUDGED);
            }
            recorder
                .store
                .add_extent(Kind::Vmalloc, address, size, entry)
        },
    );
    recorder.conclude(mode, recorded, Kind::Vmalloc, address, size);
}

/// `void *vrealloc(const void *, size_t size, ...)`
///
/// If it moves the area, the other hooks see that. In place, it may have unmapped the end.
fn reallocated(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [address, size, ..] = call.arguments();
    let size = whole_pages(size);
    if address != 0 && call.result() == address {
        recorder.store.records(hook).resize_extent(address, |old| {
            match Pfn::behind(address.wrapping_add(size)) {
                Some(_) => size.max(old),
                None => size,
            }
        });
    }
}

/// `struct vm_struct *get_vm_area_caller(unsigned long size, unsigned long flags, const void *)`
fn reserved(recorder: &Recorder, _: InHook<'_>, call: &Call) {
    let [size, flags, ..] = call.arguments();
    let (size, mode) = (whole_pages(size), Mode::current());
    if flags & VM_IOREMAP == 0 || mode.is(Mode::UNCHARGED) || !recorder.selects(mode, size) {
        return;
    }
    if let Some(address) = read::peek(call.result().wrapping_add(VM_STRUCT_ADDR)) {
        let recorded = (recorder.entry_from(mode, Origin::returning(call), Kind::Ioremap))
            .and_then(|entry| recorder.store.add_mapping(address, size, entry));
        recorder.conclude(mode, recorded, Kind::Ioremap, address, size);
    }
}

/// `struct vm_struct *remove_vm_area(const void *)`
fn removed(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [address, ..] = call.arguments();
    let records = recorder.store.records(hook);
    recorder.conclude_free(
        address,
        records
            .remove_extent(address)
            .or_else(|| records.remove_mapping(address)),
    );
}
