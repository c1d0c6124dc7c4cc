// SPDX-License-Identifier: GPL-2.0

//! A description of a heap, in the plainest terms.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::ranges::Span;
use crate::engine::record::Flags;
use crate::engine::{PAGE_SIZE, WORD};
use crate::geometry::Slab;

// As on x86-64.
pub const DIRECT_MAP: usize = 0xffff_8880_0000_0000;
pub const SLABS: usize = DIRECT_MAP + (16 << 20);
pub const ROOTS: usize = DIRECT_MAP + (1 << 30);
pub const VMALLOC: usize = 0xffff_c900_0000_0000;
pub const DESCRIPTORS: usize = 0xffff_ea00_0000_0000;
pub const DESCRIPTOR_SIZE: usize = 64;
/// The per-CPU pointers of the first chunk look like kernel variables. Those of others are small.
pub const CHUNKS: [usize; 2] = [0xffff_ffff_83f3_5000, 0x607e_c5f3_5000];
pub const CHUNK_SIZE: usize = 8 * PAGE_SIZE;

pub fn cpu_offset(cpu: usize) -> usize {
    (DIRECT_MAP + (2 << 30) + (cpu << 18)).wrapping_sub(CHUNKS[0])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Home {
    Slab,
    Region,
    Vmalloc,
    PerCpu,
}

#[derive(Clone, Copy, Debug)]
pub struct Object {
    pub home: Home,
    pub span: Span,
    pub flags: Flags,
    pub min_count: u32,
}

#[derive(Debug, Default)]
pub struct Heap {
    pub cpus: usize,
    /// By their addresses.
    pub slabs: BTreeMap<usize, Slab>,
    pub objects: Vec<Object>,
    /// Sorted, with gaps between them.
    pub areas: Vec<Span>,
    pub roots: Vec<Span>,
    /// The words that are not zero, by their addresses.
    pub words: BTreeMap<usize, usize>,
    /// The addresses of the vmalloc allocator's own words.
    pub bookkeeping: BTreeSet<usize>,
    pub unreadable_pages: BTreeSet<usize>,
}

impl Heap {
    /// Gives the object's address.
    pub fn add(&mut self, home: Home, start: usize, size: usize) -> usize {
        self.objects.push(Object {
            home,
            span: Span::new(start, size),
            flags: Flags::NONE,
            min_count: 1,
        });
        start
    }

    /// Adds a root of one word, and gives its address.
    pub fn add_root(&mut self, word: usize) -> usize {
        let at = self
            .roots
            .last()
            .map_or(ROOTS, |last| last.end.next_multiple_of(WORD));
        self.roots.push(Span::new(at, WORD));
        self.words.insert(at, word);
        at
    }

    /// The memory that an object takes up.
    pub fn copies(&self, object: &Object) -> Vec<Span> {
        match object.home {
            Home::PerCpu => (0..self.cpus)
                .map(|cpu| object.span.moved(cpu_offset(cpu)))
                .collect(),
            _ => vec![object.span],
        }
    }
}
