// SPDX-License-Identifier: GPL-2.0

//! The parts of the direct map that are no roots: they are dead, or scanned in another way.

use kernel::prelude::*;

use super::pageset::PageSet;
use crate::engine::mark::List as _;
use crate::engine::ranges::{self, Span};
use crate::engine::PAGE_SIZE;
use crate::sys::memory::{self, Pfn};
use crate::sys::private::List;
use crate::sys::sort::sort;
use crate::sys::task;

pub(super) struct Holes {
    spans: List<Span>,
    pages: PageSet,
}

impl Holes {
    pub(super) fn new(ram: &[Span]) -> Result<Self> {
        Ok(Self {
            spans: List::new(),
            pages: PageSet::new(ram)?,
        })
    }

    /// Adds the memory behind any kernel addresses.
    pub(super) fn add(&mut self, span: Span) -> Result {
        match memory::direct_map().contains(span.start) {
            true => self.spans.add(span),
            false => self.add_by_page(span),
        }
    }

    /// Like [`Self::add`], for what there may be a great many of.
    pub(super) fn add_by_page(&mut self, span: Span) -> Result {
        for (index, piece) in span.pieces(PAGE_SIZE).enumerate() {
            match Pfn::behind(piece.start) {
                Some(pfn) if piece.size() < PAGE_SIZE => {
                    let start = pfn.address().wrapping_add(piece.start % PAGE_SIZE);
                    self.spans.add(Span::new(start, piece.size()))?
                }
                Some(pfn) => _ = self.pages.insert(pfn),
                None => {}
            }
            if index % 256 == 0 {
                task::pause()?;
            }
        }
        Ok(())
    }

    pub(super) fn has_page(&self, pfn: Pfn) -> bool {
        self.pages.contains(pfn)
    }

    /// Ends the adding, as [`Self::around`] needs.
    pub(super) fn close(&mut self) {
        merge(&mut self.spans);
    }

    /// Visits the parts of `span` that are in no hole, each within a page.
    #[inline(always)]
    pub(super) fn around(&self, span: Span, mut visit: impl FnMut(Span) -> Result) -> Result {
        for part in ranges::subtract(span, &self.spans) {
            for piece in part.pieces(PAGE_SIZE) {
                if !self.pages.contains(Pfn::at(piece.start)) {
                    visit(piece)?;
                }
            }
        }
        Ok(())
    }
}

/// Sorts `spans`, and joins those that touch.
pub(super) fn merge(spans: &mut List<Span>) {
    sort(spans);
    let kept = ranges::merge(spans);
    spans.truncate(kept);
}
