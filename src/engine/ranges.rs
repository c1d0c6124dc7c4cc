// SPDX-License-Identifier: GPL-2.0

//! Sorted sets of address ranges.

use core::ops::Range;

/// The addresses from `start` up to, and not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub(crate) struct Span {
    pub(crate) start: usize,
    pub(crate) end: usize,
}

impl Span {
    #[inline(always)]
    pub(crate) fn new(start: usize, size: usize) -> Self {
        let end = start.saturating_add(size);
        Self { start, end }
    }

    pub(crate) fn size(self) -> usize {
        self.end.saturating_sub(self.start)
    }

    #[inline(always)]
    pub(crate) fn contains(self, address: usize) -> bool {
        self.start <= address && address < self.end
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    pub(crate) fn moved(self, by: usize) -> Self {
        Self::new(self.start.wrapping_add(by), self.size())
    }

    /// The span, cut at each multiple of `unit`, which is a power of two.
    #[inline(always)]
    pub(crate) fn pieces(self, unit: usize) -> impl Iterator<Item = Self> {
        let mut start = self.start;
        core::iter::from_fn(move || {
            let end = (start | unit.wrapping_sub(1))
                .saturating_add(1)
                .min(self.end);
            let piece = (start < end).then_some(Self { start, end });
            start = end;
            piece
        })
    }
}

impl From<Range<usize>> for Span {
    fn from(Range { start, end }: Range<usize>) -> Self {
        Self { start, end }
    }
}

impl AsRef<Span> for Span {
    fn as_ref(&self) -> &Span {
        self
    }
}

/// The index of the item that contains `address`. The items are sorted and disjoint.
#[inline(always)]
pub(crate) fn find<T: AsRef<Span>>(items: &[T], address: usize) -> Option<usize> {
    if address < items.first()?.as_ref().start || address >= items.last()?.as_ref().end {
        return None;
    }
    let index = items.partition_point(|item| item.as_ref().end <= address);
    items
        .get(index)?
        .as_ref()
        .contains(address)
        .then_some(index)
}

/// Joins those of `spans`, which are sorted, that touch. Returns how many are left, at the front.
pub(crate) fn merge(spans: &mut [Span]) -> usize {
    let mut kept = 0;
    for index in 0..spans.len() {
        let span = spans[index];
        match spans[..kept].last_mut() {
            Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
            _ => {
                spans[kept] = span;
                kept += 1;
            }
        }
    }
    kept
}

/// The items, sorted and disjoint, that overlap `span`.
pub(crate) fn overlapping<T: AsRef<Span>>(items: &[T], span: Span) -> &[T] {
    let rest = &items[items.partition_point(|item| item.as_ref().end <= span.start)..];
    &rest[..rest.partition_point(|item| item.as_ref().start < span.end)]
}

/// The parts of `span` that none of `holes`, sorted and disjoint, covers.
pub(crate) fn subtract<T: AsRef<Span>>(span: Span, holes: &[T]) -> impl Iterator<Item = Span> + '_ {
    let mut start = span.start;
    overlapping(holes, span)
        .iter()
        .map(|hole| *hole.as_ref())
        .chain([Span::new(span.end, 0)])
        .filter_map(move |hole| {
            let part = Span::from(start..hole.start);
            start = start.max(hole.end);
            (part.size() > 0).then_some(part)
        })
}
