// SPDX-License-Identifier: GPL-2.0

//! Page descriptors.

use super::memory::Pfn;
use super::{compat, glue, read};
use crate::engine::WORD;

impl Pfn {
    /// A copy of its descriptor, if it is online. Any context.
    #[inline(always)]
    pub(crate) fn page(self) -> Option<Page> {
        let mut page = Page::default();
        read::descriptor(self, &mut page).ok().map(|()| page)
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

    /// Whether it is on a list, as a page in a CPU's cache of free ones is.
    pub(crate) fn is_listed(&self) -> bool {
        read::is_listed(self.0.list)
    }
}
