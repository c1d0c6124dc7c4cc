// SPDX-License-Identifier: GPL-2.0

//! Page descriptors.

use super::constants::*;
use super::memory::{Node, Pfn};
use super::{compat, glue, read};
use crate::engine::WORD;

impl Pfn {
    /// A copy of its descriptor, if it is online. Any context.
    #[inline(always)]
    pub(crate) fn page(self) -> Option<Page> {
        let mut page = Page::default();
        read::descriptor(self, &mut page).ok().map(|()| page)
    }

    /// Its node, or this CPU's if it is not online.
    pub(crate) fn node(self) -> Node {
        self.page().map_or_else(Node::local, |page| page.node())
    }

    /// The first frame of the compound page that this is part of, and that one's descriptor.
    pub(crate) fn head(self) -> Option<(Self, Page)> {
        let page = self.page()?;
        match Self(page.0.head) {
            head if head == self => Some((self, page)),
            head => Some((head, head.page()?)),
        }
    }
}

/// Something that can be true of a page; see `enum kml_page_fact`.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Fact {
    Referenced = glue::KML_PAGE_REFERENCED,
    Reserved = glue::KML_PAGE_RESERVED,
    Head = glue::KML_PAGE_HEAD,
    Tail = glue::KML_PAGE_TAIL,
    Poisoned = glue::KML_PAGE_POISONED,
    Typed = glue::KML_PAGE_TYPED,
    Buddy = glue::KML_PAGE_BUDDY,
    Slab = glue::KML_PAGE_SLAB,
    LargeKmalloc = glue::KML_PAGE_LARGE_KMALLOC,
    Offline = glue::KML_PAGE_OFFLINE,
    User = glue::KML_PAGE_USER,
    Mapping = glue::KML_PAGE_MAPPING,
    FileState = glue::KML_PAGE_FILE_STATE,
    Private = glue::KML_PAGE_PRIVATE,
    Table = glue::KML_PAGE_TABLE,
}

/// A copy of a `struct page`.
#[derive(Default)]
pub(crate) struct Page(pub(super) glue::kml_page);

impl Page {
    #[inline(always)]
    pub(crate) fn is(&self, fact: Fact) -> bool {
        self.0.facts & fact as u32 != 0
    }

    /// Whether a large `kmalloc` may begin with it. Where those have no type, any compound page may.
    pub(crate) fn may_be_large_kmalloc(&self) -> bool {
        match compat::IS_LARGE_KMALLOC_TYPED {
            true => self.is(Fact::LargeKmalloc),
            false => self.is(Fact::Head) && !self.is(Fact::Typed),
        }
    }

    pub(crate) fn node(&self) -> Node {
        // SAFETY: This only reads the copy.
        Node(unsafe { glue::kml_page_node(&self.0) })
    }

    pub(crate) fn words(&self) -> &[usize] {
        &self.0.words
    }

    pub(crate) fn word_at(&self, offset: usize) -> usize {
        self.0.words.get(offset / WORD).copied().unwrap_or(0)
    }

    /// The pages of the free block or compound page that it begins, which is at `pfn`.
    pub(crate) fn pages(&self, pfn: Pfn) -> usize {
        // The order is read in a race, so it may be anything. A true one is aligned.
        match self.0.order {
            order @ 0..=18 if pfn.0.trailing_zeros() >= order => 1 << order,
            _ => 1,
        }
    }

    /// Whether it begins a folio of user memory, at `pfn`, that is in no mapping, file or swap cache.
    pub(crate) fn is_abandoned(&self, pfn: Pfn) -> bool {
        let count = if self.is(Fact::Head) {
            FOLIO_MAP_COUNT
        } else {
            PAGE_MAP_COUNT
        };
        let mapping = self.word_at(PAGE_MAPPING);
        self.is(Fact::User)
            && !self.is(Fact::Typed)
            && (mapping == 0 || mapping & MAPPING_FLAGS == MAPPING_ANON)
            && self.word_at(PAGE_FLAGS_WORD) & IN_SWAP_CACHE != IN_SWAP_CACHE
            && read::peek_u32(pfn.descriptor() + count) == Some(-1i32 as u32)
    }

    /// Whether it is on a list, as a page in a CPU's cache of free ones is.
    pub(crate) fn is_listed(&self) -> bool {
        read::is_listed(self.0.list)
    }
}

/// Whether the driver that owns a page moves its contents when it migrates, as zsmalloc does.
///
/// # Safety
///
/// `descriptor` is the `struct page` of a page that is held.
#[cfg(CONFIG_MIGRATION)]
pub(crate) unsafe fn has_movable_ops(descriptor: usize) -> bool {
    // SAFETY: That is what the caller promises.
    unsafe { glue::kml_has_movable_ops(descriptor) }
}
