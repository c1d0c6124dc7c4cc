// SPDX-License-Identifier: GPL-2.0

//! vmalloc's bookkeeping, which points to every area, leaked or not.
//!
//! It is recognised where it is met, by a shape that no other structure has. If a race spoils the
//! shape, the pointer counts as a reference, which is the safe mistake.

use crate::engine::ranges::Span;
use crate::engine::PAGE_SIZE;
use crate::sys::constants::*;
use crate::sys::memory::{self, peek, Pfn};

/// Whether the word `at`, which points into `area`, is the allocator's.
pub(super) fn is_bookkeeping(at: usize, area: Span) -> bool {
    memory::direct_map().contains(at)
        && (describes(at.wrapping_sub(VM_STRUCT_ADDR), area)
            || [VMAP_AREA_START, VMAP_AREA_END]
                .into_iter()
                .any(|member| is_vmap_area(at.wrapping_sub(member))))
}

/// Whether the `vm_struct` of `area` is at `address`.
fn describes(address: usize, area: Span) -> bool {
    let member = |offset| peek(address.wrapping_add(offset));
    let first_page = member(VM_STRUCT_PAGES)
        .and_then(peek)
        .map(Pfn::described_at);
    member(VM_STRUCT_ADDR) == Some(area.start)
        && member(VM_STRUCT_SIZE).is_some_and(|size| size >= area.size() && size % PAGE_SIZE == 0)
        && member(VM_STRUCT_FLAGS).is_some_and(|flags| flags & VM_ALLOC != 0)
        && first_page.is_some()
        && first_page == Pfn::behind(area.start)
}

/// Busy or free, a `vmap_area` is a range of pages on a list. Its end is often where the next
/// area starts.
fn is_vmap_area(address: usize) -> bool {
    let bound = |offset| peek(address.wrapping_add(offset)).filter(|bound| bound % PAGE_SIZE == 0);
    // The lowest free one begins at 1.
    let start = bound(VMAP_AREA_START)
        .or_else(|| peek(address.wrapping_add(VMAP_AREA_START)).filter(|&start| start == 1));
    start
        .zip(bound(VMAP_AREA_END))
        .is_some_and(|(start, end)| 0 < start && start < end)
        && (start == Some(1) || start.is_some_and(memory::is_vmalloc))
        && memory::is_listed(address.wrapping_add(VMAP_AREA_LIST))
}
