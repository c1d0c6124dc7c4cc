// SPDX-License-Identifier: GPL-2.0

//! From an address in a slab to the record of the object there.

use super::geometry::Geometry;
use super::ranges::Span;
use super::record::Record;

/// A slab page in which a tracked object may lie.
pub(crate) trait SlabPage<'a>: Copy {
    fn geometry(self) -> Geometry;
    /// The place for the record of the object with this [`Geometry::index`].
    fn record(self, index: usize) -> Option<&'a Record>;
}

/// The place of one object in a slab, and of its record.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(crate) record: &'a Record,
    pub(crate) geometry: Geometry,
    pub(crate) start: usize,
}

impl<'a> Place<'a> {
    /// The place whose stride `address` lies in. `page_at` gives the page that holds an address.
    #[inline(always)]
    pub(crate) fn find<P: SlabPage<'a>>(
        address: usize,
        page_at: impl Fn(usize) -> Option<P>,
    ) -> Option<Self> {
        let page = page_at(address)?;
        Self::in_page(address, page).or_else(|| {
            let geometry = page.geometry();
            let start = address.wrapping_sub(geometry.locate(address).1);
            Some(Self {
                record: page_at(start)?.record(geometry.index(start))?,
                geometry,
                start,
            })
        })
    }

    /// Like [`Self::find`], if the object starts in `page`, which holds `address`.
    #[inline(always)]
    pub(crate) fn in_page(address: usize, page: impl SlabPage<'a>) -> Option<Self> {
        let geometry = page.geometry();
        let (index, within) = geometry.locate(address);
        Some(Self {
            record: page.record(index?)?,
            geometry,
            start: address.wrapping_sub(within),
        })
    }

    /// The memory that the object's owner may use.
    #[inline(always)]
    pub(crate) fn span(self) -> Span {
        Span::from(self.start..self.start.wrapping_add(self.geometry.reach()))
    }
}
