// SPDX-License-Identifier: GPL-2.0

//! The frames that an id leaves out as the allocator's own.
//!
//! Ids must not change, so neither may these lists. A new wrapper belongs in [`crate::blame`]'s.

use crate::model::Frame;
use foldhash::HashSet;
use std::sync::LazyLock;

/// Names in old kernels and new, without leading underscores and trailing [`VARIANTS`].
const STEMS: &str = "\
    alloc_dr alloc_frozen_pages alloc_page alloc_pages alloc_percpu create_object devm_kasprintf \
    devm_kcalloc devm_kmalloc devm_kmemdup devm_krealloc devm_kstrdup devm_kvasprintf devm_kzalloc \
    devres_alloc do_kmalloc do_krealloc folio_alloc get_free_pages get_zeroed_page ioremap kasprintf \
    kcalloc kmalloc kmem_cache_alloc kmem_cache_zalloc kmemdup kmemleak_alloc kmemleak_vmalloc \
    krealloc kstrdup kstrndup kvasprintf kvcalloc kvmalloc kvmemdup kvrealloc kvzalloc kzalloc \
    memdup mempool_alloc mempool_kmalloc pcpu_alloc slab_alloc slab_post_alloc_hook strndup vcalloc \
    vmalloc vmemdup vrealloc vzalloc";

const VARIANTS: &str = "\
    32 align array bulk cache caller const exact flags gfp huge large lru mpol node nolock nul order \
    pages percpu phys range recursive slab trace track uc user wc";

pub fn is_allocator(function: &str) -> bool {
    static WORDS: LazyLock<[HashSet<&str>; 2]> =
        LazyLock::new(|| [STEMS, VARIANTS].map(|list| list.split(' ').collect()));

    let [stems, variants] = &*WORDS;
    let name = function.trim_start_matches(['_', '<']);
    if name.ends_with("_noprof") || name.starts_with("kernel::alloc::") {
        return true;
    }
    let mut name = name.strip_prefix("rust_helper_").unwrap_or(name);
    while !stems.contains(name) {
        match name.rsplit_once('_') {
            Some((stem, word)) if variants.contains(word) => name = stem,
            _ => return false,
        }
    }
    true
}

/// The frames from the allocator's caller outwards, or the last one if all are the allocator's.
pub fn skip(frames: &[Frame]) -> &[Frame] {
    let first = frames
        .iter()
        .position(|frame| !is_allocator(&frame.borrow_function()));
    &frames[first.unwrap_or(frames.len().saturating_sub(1))..]
}

/// The callers of a function that hands out new objects and reused ones alike, if these frames are
/// of one. The place in it tells only which of the two the object was.
pub fn callers_of_recycler(frames: &[Frame]) -> Option<&[Frame]> {
    const RECYCLERS: [&str; 4] = [
        "__alloc_skb",
        "bio_alloc_bioset",
        "napi_alloc_skb",
        "napi_build_skb",
    ];
    let (first, callers) = skip(frames).split_first()?;
    RECYCLERS
        .contains(&&*first.borrow_function())
        .then_some(callers)
}

#[cfg(test)]
mod tests {
    use super::is_allocator;

    #[test]
    fn allocators_of_old_and_new_kernels_are_known() {
        for name in [
            "__kmalloc_cache_noprof",
            "kmem_cache_alloc_trace",
            "__vmalloc_node_range",
            "kstrdup_const",
        ] {
            assert!(is_allocator(name), "{name}");
        }
    }

    #[test]
    fn callers_with_similar_names_are_not_allocators() {
        for name in [
            "kmemleak_test_init",
            "kmalloc_oob_right",
            "vmalloc_test_init",
            "node",
            "",
        ] {
            assert!(!is_allocator(name), "{name}");
        }
    }
}
