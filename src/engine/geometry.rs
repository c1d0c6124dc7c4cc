// SPDX-License-Identifier: GPL-2.0

//! How the objects of a slab lie across one of its pages.

use super::PAGE_SIZE;

/// The layout of one slab page, in a word.
///
/// Each page has an array of records for the objects that *start* in it. An object's index there
/// is its offset in the page over the stride, so a hook needs nothing from the slab itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry(pub(crate) u64);

impl Geometry {
    /// The word holds the excess over this, so that no word at all stands for a stride of zero.
    const MIN_STRIDE: usize = 8;
    const FIELD: u64 = (1 << 23) - 1;
    const LEAD_SHIFT: u32 = 23;
    const SLACK_SHIFT: u32 = 46;
    const SLACK: u64 = (1 << 17) - 1;
    const CAN_GROW: u64 = 1 << 63;

    /// For the page `offset` bytes into a slab whose objects of `size` bytes lie `stride` apart,
    /// the first at `padding`. `None` if no slab can look like that.
    pub(crate) fn new(stride: usize, size: usize, padding: usize, offset: usize) -> Option<Self> {
        let slack = stride.checked_sub(size)?;
        if stride < Self::MIN_STRIDE
            || stride as u64 > Self::FIELD
            || slack as u64 > Self::SLACK
            || padding > slack
        {
            return None;
        }
        let lead = (offset % stride + 2 * stride - padding - 1) % stride + 1;
        Some(Self(
            (stride - Self::MIN_STRIDE) as u64
                | ((lead as u64) << Self::LEAD_SHIFT)
                | ((slack as u64) << Self::SLACK_SHIFT),
        ))
    }

    #[inline(always)]
    pub(crate) fn stride(self) -> usize {
        (self.0 & Self::FIELD) as usize + Self::MIN_STRIDE
    }

    /// For a cache whose objects may come to fill their stride, as when another is merged into it.
    pub(crate) fn growable(self) -> Self {
        Self(self.0 | Self::CAN_GROW)
    }

    /// The bytes that the object's owner may use.
    #[inline(always)]
    pub(crate) fn reach(self) -> usize {
        match self.0 & Self::CAN_GROW {
            0 => self.size(),
            _ => self.stride(),
        }
    }

    /// The size of an object when the page was first tracked.
    #[inline(always)]
    pub(crate) fn size(self) -> usize {
        self.stride()
            .wrapping_sub(((self.0 >> Self::SLACK_SHIFT) & Self::SLACK) as usize)
    }

    /// How far the page begins after the start of the last object before it: from 1 to the stride.
    #[inline(always)]
    fn lead(self) -> usize {
        ((self.0 >> Self::LEAD_SHIFT) & Self::FIELD) as usize
    }

    /// The length of the page's record array.
    pub(crate) fn slots(self) -> usize {
        PAGE_SIZE.div_ceil(self.stride())
    }

    /// The index of the object at `start`, which is less than [`Self::slots`].
    #[inline(always)]
    pub(crate) fn index(self, start: usize) -> usize {
        ((start % PAGE_SIZE) as u32 / self.stride() as u32) as usize
    }

    /// The start of the object with that index in `page`.
    #[inline(always)]
    pub(crate) fn start(self, page: usize, index: usize) -> usize {
        page.wrapping_add(self.stride().wrapping_sub(self.lead()))
            .wrapping_add(index.wrapping_mul(self.stride()))
    }

    /// The index of the object whose stride `address` lies in, if that starts in this page, and how
    /// far into it the address is.
    #[inline(always)]
    pub(crate) fn locate(self, address: usize) -> (Option<usize>, usize) {
        let (offset, stride) = (
            (address % PAGE_SIZE + self.lead()) as u32,
            self.stride() as u32,
        );
        (
            ((offset / stride) as usize).checked_sub(1),
            (offset % stride) as usize,
        )
    }

    /// The start of the object that `address`, in this page, points into.
    #[inline(always)]
    pub(crate) fn containing(self, address: usize) -> Option<usize> {
        let (_, within) = self.locate(address);
        (within < self.reach()).then(|| address.wrapping_sub(within))
    }
}
