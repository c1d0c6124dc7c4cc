// SPDX-License-Identifier: GPL-2.0

//! Whose memory an allocation is, and whether the kernel can take it back.

use crate::model::{Stack, is_process_kind};
use serde::Serialize;
use std::fs;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Nature {
    /// The kernel's own, until its owner frees it.
    #[default]
    Kernel,
    /// In a slab cache that shrinks when memory runs short.
    Cache,
    PageCache,
    Tmpfs,
    /// A process's pages and page tables.
    Process,
}

/// How the names of the functions that take such pages begin, without leading underscores.
const PAGE_TAKERS: [(Nature, &str); 3] = [
    (
        Nature::Tmpfs,
        "shmem_alloc_ shmem_get_folio shmem_swapin_folio",
    ),
    (
        Nature::PageCache,
        "filemap_alloc_folio filemap_get_folio filemap_get_pages page_cache_ra_ do_read_cache_folio",
    ),
    (
        Nature::Process,
        "vma_alloc_ do_anonymous_page do_huge_pmd_ do_wp_page do_swap_page read_swap_cache_async \
         collapse_huge_page pte_alloc pmd_alloc pud_alloc p4d_alloc pgd_alloc",
    ),
];

/// Further out, such a function may only be what led a driver to take a page for itself.
const TAKER_DEPTH: usize = 2;

fn is_reclaimable(cache: &str) -> bool {
    !cache.contains('/')
        && fs::read_to_string(format!("/sys/kernel/slab/{cache}/reclaim_account"))
            .is_ok_and(|flag| flag.trim() == "1")
}

impl Nature {
    /// `kind` and `cache` are the detector's.
    pub fn of(stack: &Stack, kind: &str, cache: Option<&str>) -> Self {
        match cache {
            Some("shmem_inode_cache") => Self::Tmpfs,
            Some(cache) if is_reclaimable(cache) => Self::Cache,
            None if kind == "pages" => Self::of_pages(stack),
            None if is_process_kind(kind) => Self::Process,
            _ => Self::Kernel,
        }
    }

    fn of_pages(stack: &Stack) -> Self {
        let near = stack.allocator().into_iter();
        let names: Vec<_> = (near.chain(stack.callers().take(TAKER_DEPTH)))
            .map(|frame| frame.function())
            .collect();
        let is_called =
            |stem| (names.iter()).any(|name| name.trim_start_matches('_').starts_with(stem));
        // The page tables of the kernel's own mappings are its own.
        if is_called("pte_alloc_kernel") {
            return Self::Kernel;
        }
        (PAGE_TAKERS.into_iter())
            .find(|(_, stems)| stems.split(' ').any(is_called))
            .map_or(Self::Kernel, |(nature, _)| nature)
    }

    pub fn is_reclaimable(self) -> bool {
        matches!(self, Self::Cache | Self::PageCache)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Kernel => "the kernel's own, not reclaimable",
            Self::Cache => "a kernel cache, reclaimable where it is not in use",
            Self::PageCache => "page cache, reclaimable",
            Self::Tmpfs => "tmpfs or shared memory, not reclaimable",
            Self::Process => "a process's own, not reclaimable",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Nature;
    use crate::growth::samples::tests::stack;

    #[test]
    fn pages_belong_to_whoever_is_next_to_the_allocator() {
        for (frames, nature) in [
            ("vma_alloc_folio_noprof do_fault", Nature::Process),
            ("alloc_pages_noprof __pmd_alloc", Nature::Process),
            ("alloc_pages_noprof __pte_alloc_kernel", Nature::Kernel),
            ("vma_alloc_folio_noprof shmem_alloc_folio", Nature::Tmpfs),
            ("folio_alloc_noprof page_cache_ra_order", Nature::PageCache),
            (
                "alloc_pages_noprof bounce submit_bio page_cache_ra_order",
                Nature::Kernel,
            ),
        ] {
            assert_eq!(
                Nature::of(&stack(frames), "pages", None),
                nature,
                "{frames}"
            );
        }
    }
}
