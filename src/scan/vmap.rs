// SPDX-License-Identifier: GPL-2.0

//! vmalloc's bookkeeping, which points to every area, leaked or not.
//!
//! It is read without its locks, and recognised by its shape. If a race spoils the shape, its
//! pointers count as references, which is the safe mistake.

use crate::engine::backtrace::Ip;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};
use crate::sys::constants::*;
use crate::sys::memory::{self, Pfn};
use crate::sys::read::{self, peek, peek_u32};
use crate::sys::slab::Cache;
use crate::sys::symbols::Variables;

/// Whether the word `at` is the `addr` of the `vm_struct` of `area`.
pub(super) fn is_bookkeeping(at: usize, area: Span) -> bool {
    let member = |offset| peek(at.wrapping_sub(VM_STRUCT_ADDR).wrapping_add(offset));
    let lists_its_pages = || {
        let first = member(VM_STRUCT_PAGES)
            .and_then(peek)
            .map(Pfn::described_at);
        first.is_some() && first == Pfn::behind(area.start)
    };
    memory::direct_map().contains(at)
        && member(VM_STRUCT_ADDR) == Some(area.start)
        && member(VM_STRUCT_SIZE).is_some_and(|size| size >= area.size() && size % PAGE_SIZE == 0)
        && member(VM_STRUCT_CALLER).is_some_and(|caller| caller >= Ip::LOWEST)
        && member(VM_STRUCT_FLAGS).is_some_and(|flags| match flags & (VM_ALLOC | VM_MAP) {
            VM_ALLOC => lists_its_pages(),
            VM_MAP => flags >> u16::BITS == 0,
            _ => false,
        })
}

/// The cache of `vmap_area`s. Others of the same size may have been merged into it.
pub(super) fn area_cache(variables: &Variables) -> Option<Cache> {
    peek(variables.vmap_area_cache).map(Cache)
}

/// If the object at `address`, in [`area_cache`], is a `vmap_area`: the part of it that is alive.
///
/// That leaves out its bounds, as one area's end is often the next one's start. A freed area
/// also goes on pointing to where its `vm_struct` was.
pub(super) fn live_part(address: usize) -> Option<Span> {
    const _: () = assert!(VMAP_AREA_START < VMAP_AREA_END && VMAP_AREA_END < VMAP_AREA_LIST);
    const _: () = assert!(VMAP_AREA_LIST < VMAP_AREA_VM);

    let mut words = [0; VMAP_AREA_VM / WORD + 1];
    read::read_across(address, &mut words).then_some(())?;
    let [start, end, vm] =
        [VMAP_AREA_START, VMAP_AREA_END, VMAP_AREA_VM].map(|at| words[at / WORD]);
    // The lowest free area begins at 1.
    let is_range = (start == 1 || start % PAGE_SIZE == 0 && start > memory::direct_map().end)
        && end % PAGE_SIZE == 0
        && start < end;
    (is_range && read::is_listed(address.wrapping_add(VMAP_AREA_LIST))).then(|| {
        let is_busy = peek(vm.wrapping_add(VM_STRUCT_ADDR)) == Some(start);
        let end = if is_busy {
            VMAP_AREA_VM + WORD
        } else {
            VMAP_AREA_VM
        };
        Span::from(VMAP_AREA_END + WORD..end).moved(address)
    })
}

/// An area from `vmalloc`, as its bookkeeping describes it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Area {
    pub(super) span: Span,
    pub(super) caller: usize,
    /// The address of its `vmap_area`.
    note: usize,
}

impl AsRef<Span> for Area {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

impl Area {
    /// The one that the object at `note`, in [`area_cache`], describes. Code is left out.
    pub(super) fn noted_at(note: usize) -> Option<Self> {
        live_part(note).filter(|part| part.contains(note + VMAP_AREA_VM))?;
        let vm = peek(note + VMAP_AREA_VM)?;
        let member = |offset| vm.wrapping_add(offset);
        let pages = peek_u32(member(VM_STRUCT_PAGE_COUNT))? as usize;
        let span = Span::new(peek(member(VM_STRUCT_ADDR))?, pages * PAGE_SIZE);
        let caller = peek(member(VM_STRUCT_CALLER))?;
        let is_data = peek(member(VM_STRUCT_FLAGS))? & VM_ALLOC != 0 && span.start < MODULES_VADDR;
        (is_data && pages > 0 && is_bookkeeping(member(VM_STRUCT_ADDR), span)).then_some(Self {
            span,
            caller,
            note,
        })
    }

    pub(super) fn is_unchanged(&self) -> bool {
        Self::noted_at(self.note) == Some(*self)
    }
}
