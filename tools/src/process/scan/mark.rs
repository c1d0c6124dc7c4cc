// SPDX-License-Identifier: GPL-2.0

//! Runs the detector's marker over a process's pointers.

use crate::engine::geometry::Geometry;
use crate::engine::mark::{Found, Holder, Index, List, Marker, Memory, Region};
use crate::engine::ranges::{self, Span};
use crate::engine::record::{Entry, Flags, Head, NameId, Record, StackId, Stamp};
use crate::engine::slots::SlabPage;
use crate::engine::{PAGE_WORDS, WORD};
use std::convert::Infallible;

impl<T> List<T, Infallible> for Vec<T> {
    fn add(&mut self, item: T) -> Result<(), Infallible> {
        self.push(item);
        Ok(())
    }

    fn take_last(&mut self) -> Option<T> {
        self.pop()
    }
}

#[derive(Clone, Copy)]
enum NoSlab {}

impl<'a> SlabPage<'a> for NoSlab {
    fn geometry(self) -> Geometry {
        match self {}
    }

    fn record(self, _: usize) -> Option<&'a Record> {
        match self {}
    }
}

/// A process's live pointers, sorted by where they are. To the marker, all its other words are zero.
pub struct Sparse(pub Vec<Found>);

impl Sparse {
    pub fn within(&self, span: Span) -> &[Found] {
        let rest = &self.0[self.0.partition_point(|found| found.at < span.start)..];
        &rest[..rest.partition_point(|found| found.at < span.end)]
    }
}

impl Memory for Sparse {
    type Error = Infallible;
    type List<T: Copy> = Vec<T>;

    fn list<T: Copy>(&self) -> Vec<T> {
        Vec::new()
    }

    fn overflow(&self, _: Span) {}

    fn slab_page(&self, _: usize) -> Option<impl SlabPage<'_>> {
        None::<NoSlab>
    }

    fn sift(
        &self,
        address: usize,
        count: usize,
        _: usize,
        found: &mut [Found; PAGE_WORDS],
    ) -> usize {
        let words = self.within(Span::new(address, count * WORD));
        found[..words.len()].copy_from_slice(words);
        words.len()
    }

    fn word(&self, _: usize) -> Option<usize> {
        None
    }

    fn described_page(&self, _: usize) -> Option<usize> {
        None
    }

    fn is_in_descriptor(&self, _: usize) -> bool {
        false
    }

    fn is_bookkeeping(&self, _: usize, _: Span) -> bool {
        false
    }

    fn pause(&self) -> Result<(), Infallible> {
        Ok(())
    }
}

/// Which of `blocks`, sorted and disjoint, stay white. All memory outside them is a root, and so are
/// those that `is_root` picks, though not for themselves.
pub fn unreferenced(
    memory: &Sparse,
    registers: &[usize],
    blocks: &[Span],
    is_root: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let white = Entry {
        head: Head::new(StackId(0), NameId::UNKNOWN, 0, Flags::NONE),
        stamp: Stamp(0),
    };
    let records: Vec<_> = blocks.iter().map(|_| Record::default()).collect();
    records.iter().for_each(|record| record.publish(white));
    let region = |(&span, record)| Region {
        span,
        record,
        wanted: 1.into(),
        is_vmalloc: false,
    };
    let regions: Vec<_> = blocks.iter().zip(&records).map(region).collect();
    let index = Index {
        regions: &regions,
        slab_floor: usize::MAX,
        ..Index::default()
    };
    let mut buffer = [Found::default(); PAGE_WORDS];
    let mut marker = Marker::new(memory, index, &mut buffer, false);
    let Ok(()) = marker.root_words(registers, 0, Holder::Unknown);
    for &Found { word, at } in &memory.0 {
        let holder = ranges::find(blocks, at);
        if holder.is_none_or(|holder| is_root(holder) && !blocks[holder].contains(word)) {
            let Ok(()) = marker.root_words(&[word], at, Holder::Unknown);
        }
    }
    (0..blocks.len())
        .filter(|&index| records[index].is_white())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_held_through_others_and_by_lost_mappings() {
        let blocks: Vec<_> = (1..=7).map(|n| Span::new(n * 0x100, 0x20)).collect();
        let links = [
            (0x010, 0x118),
            (0x108, 0x200),
            (0x300, 0x400),
            (0x400, 0x300),
            (0x500, 0x500),
            (0x508, 0x600),
        ];
        let memory = Sparse(links.map(|(at, word)| Found { word, at }).into());
        assert_eq!(
            unreferenced(&memory, &[0x700], &blocks, |index| index == 4),
            [2, 3, 4]
        );
    }
}
