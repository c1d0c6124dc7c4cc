// SPDX-License-Identifier: GPL-2.0

//! One name for each thing that kernels differ in.
//!
//! The build finds out how this one is: `features.c` asks what its headers have, `constants.c`
//! takes values from them, `signatures.h` checks the hooked functions, and `scripts/kbuild/layout`
//! finds the members of private structures. `compat.h` is this file's twin for the C glue.

use core::ffi::CStr;

use kernel::ffi::c_char;
#[cfg(HAS_OLD_CURSORS)]
use kernel::rbtree::Cursor as CursorMut;
#[cfg(not(HAS_OLD_CURSORS))]
use kernel::rbtree::CursorMut;
use kernel::rbtree::RBTree;

use super::constants::{
    HAS_CONTIG_FROZEN_RANGE, HAS_KFREE_RCU_NOLOCK, HAS_KMALLOC_NOLOCK, HAS_KMALLOC_TOKENS,
    HAS_VREALLOC_NODE_ALIGN,
};
use super::layout::*;
use super::read::peek;
use crate::engine::ranges::Span;
use crate::engine::WORD;

include!(concat!(env!("KMEMLEAK_OUTPUT"), "/percpu.rs"));

/// Whether the detector has been tested on this kernel's series.
pub(crate) const IS_TESTED: bool = cfg!(IS_TESTED_SERIES);

/// Whose `kernel` crate this is built on.
pub(crate) const RUNTIME: &str = if cfg!(stand_in) { "stand-in" } else { "kernel" };

/// Whether the pages of a large `kmalloc` say that they are.
pub(super) const IS_LARGE_KMALLOC_TYPED: bool = cfg!(HAS_LARGE_KMALLOC_TYPE);

/// The function that every `vrealloc` ends in.
pub(crate) const VREALLOC: &CStr = match HAS_VREALLOC_NODE_ALIGN {
    0 => c"vrealloc_noprof",
    _ => c"vrealloc_node_align_noprof",
};

/// The function behind `kfree_rcu_nolock`.
pub(crate) const KFREE_RCU_NOLOCK: Option<&CStr> = match HAS_KFREE_RCU_NOLOCK {
    0 => None,
    _ => Some(c"kfree_call_rcu_nolock"),
};

/// The function behind `kmalloc_nolock`.
pub(crate) const KMALLOC_NOLOCK: Option<&CStr> = match (HAS_KMALLOC_NOLOCK, HAS_KMALLOC_TOKENS) {
    (0, _) => None,
    (_, 0) => Some(c"kmalloc_nolock_noprof"),
    _ => Some(c"_kmalloc_nolock_noprof"),
};

/// The function that every allocation of a range of frames ends in, CMA's included.
pub(crate) const ALLOC_CONTIG_RANGE: Option<&CStr> = match HAS_CONTIG_FROZEN_RANGE {
    _ if !cfg!(CONFIG_CONTIG_ALLOC) => None,
    0 => Some(c"alloc_contig_range_noprof"),
    _ => Some(c"alloc_contig_frozen_range_noprof"),
};

/// The function that hands out many spare `sk_buff`s at once.
pub(crate) const SKB_CACHE_BULK: Option<&CStr> = match cfg!(HAS_SKB_CACHE_BULK) {
    false => None,
    true => Some(c"napi_skb_cache_get_bulk"),
};

const _: () = assert!(
    HAS_CPU_SLABS || HAS_SHEAVES,
    "this kernel's allocator is not understood: its CPUs have neither slabs nor sheaves"
);

/// The address of the barn in which a node keeps the spare sheaves of `cache`.
pub(super) fn barn(cache: usize, node: usize) -> Option<usize> {
    const {
        assert!(
            HAS_SHEAVES == (HAS_BARNS_BESIDE_NODES || HAS_BARNS_IN_NODES),
            "this kernel's allocator is not understood: its barns cannot be found"
        );
    }
    if HAS_BARNS_BESIDE_NODES {
        let pair = KMEM_CACHE_PER_NODE + node.wrapping_mul(KMEM_CACHE_PER_NODE_PTRS_SIZEOF);
        peek(cache.wrapping_add(pair + KMEM_CACHE_PER_NODE_PTRS_BARN))
    } else {
        let node = peek(cache.wrapping_add(KMEM_CACHE_NODE + node * WORD))?;
        peek(node.wrapping_add(KMEM_CACHE_NODE_BARN))
    }
}

/// Where kallsyms names no per-CPU variable: what the build found out about one.
pub(super) fn listed_percpu_variable(name: &str) -> Option<Span> {
    (PERCPU_VARIABLES.iter())
        .find(|variable| variable.0 == name)
        .map(|&(_, address, size)| Span::new(address, size))
}

/// Whether per-CPU variables are known only from [`listed_percpu_variable`].
pub(super) const ARE_PERCPU_VARIABLES_LISTED: bool = cfg!(HAS_PERCPU_FROM_ZERO);

/// A string as C takes it. Older `kernel` crates have a `CStr` of their own, and no such method.
pub(super) fn char_ptr(text: &CStr) -> *const c_char {
    text.to_bytes_with_nul().as_ptr()
}

/// # Safety
///
/// `text` is a C string that stays as it is during `'a`.
#[allow(clippy::disallowed_methods)] // As for `char_ptr`.
pub(super) unsafe fn c_str<'a>(text: *const c_char) -> &'a CStr {
    // SAFETY: That is what the caller promises.
    unsafe { CStr::from_ptr(text.cast()) }
}

/// A cursor at a tree's least key.
pub(crate) fn first<K, V>(tree: &mut RBTree<K, V>) -> Option<CursorMut<'_, K, V>> {
    #[cfg(HAS_OLD_CURSORS)]
    return tree.cursor_front();
    #[cfg(not(HAS_OLD_CURSORS))]
    tree.cursor_front_mut()
}

/// A cursor at the least key that is at least `key`.
pub(crate) fn first_from<'a, K: Ord, V>(
    tree: &'a mut RBTree<K, V>,
    key: &K,
) -> Option<CursorMut<'a, K, V>> {
    #[cfg(HAS_OLD_CURSORS)]
    return tree.cursor_lower_bound(key);
    #[cfg(not(HAS_OLD_CURSORS))]
    tree.cursor_lower_bound_mut(key)
}
