// SPDX-License-Identifier: GPL-2.0

//! A heap as marking sees it, with its records kept as the store keeps them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Deref;

use super::heap::*;
use super::model::has;
use crate::engine::geometry::Geometry;
use crate::engine::mark::{
    Batch, Found, Gray, Holder, Index, Link, List, Marker, Memory, Region, Unit,
};
use crate::engine::ranges::Span;
use crate::engine::record::{Flags, Record};
use crate::engine::slots::SlabPage;
use crate::engine::{PAGE_SIZE, PAGE_WORDS, WORD};
use crate::record::live;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Interrupted,
    NoMemory,
}

/// The most items that a list has memory for, unless a test says otherwise.
pub const CAPACITY: usize = 10_000;

pub struct Bounded<T>(Vec<T>, usize);

impl<T> Deref for Bounded<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> List<T, Stop> for Bounded<T> {
    fn add(&mut self, item: T) -> Result<(), Stop> {
        if self.0.len() == self.1 {
            return Err(Stop::NoMemory);
        }
        self.0.push(item);
        Ok(())
    }

    fn take_last(&mut self) -> Option<T> {
        self.0.pop()
    }
}

pub struct Machine<'a> {
    heap: &'a Heap,
    /// One for each of the heap's objects.
    pub records: Vec<Record>,
    geometries: BTreeMap<usize, Geometry>,
    /// The number of the object for a page and an index in it.
    slots: BTreeMap<(usize, usize), usize>,
    /// The most objects that are read at a time.
    pub batch: usize,
    pub reads: RefCell<Vec<Span>>,
    /// A signal comes after this many pauses.
    pub pauses_left: Cell<usize>,
    /// The read at the first address finds this object freed.
    pub freed_on_read: Option<(usize, usize)>,
    pub capacity: usize,
    pub overflows: Cell<usize>,
    backlog: RefCell<Vec<Span>>,
}

#[derive(Clone, Copy)]
struct Page<'a>(&'a Machine<'a>, usize);

impl<'a> SlabPage<'a> for Page<'a> {
    fn geometry(self) -> Geometry {
        self.0.geometries[&self.1]
    }

    fn record(self, index: usize) -> Option<&'a Record> {
        Some(&self.0.records[*self.0.slots.get(&(self.1, index))?])
    }
}

impl Memory for Machine<'_> {
    type Error = Stop;
    type List<T: Copy> = Bounded<T>;

    fn list<T: Copy>(&self) -> Bounded<T> {
        Bounded(Vec::new(), self.capacity)
    }

    fn overflow(&self, part: Span) {
        self.backlog.borrow_mut().push(part);
        self.overflows.set(self.overflows.get() + 1);
    }

    fn slab_page(&self, address: usize) -> Option<impl SlabPage<'_>> {
        let number = address / PAGE_SIZE;
        (self.geometries.contains_key(&number)).then_some(Page(self, number))
    }

    fn sift(
        &self,
        address: usize,
        count: usize,
        least: usize,
        found: &mut [Found; PAGE_WORDS],
    ) -> usize {
        let span = Span::new(address, count * WORD);
        assert!(
            address % WORD == 0 && address % PAGE_SIZE + span.size() <= PAGE_SIZE,
            "{span:x?}"
        );
        self.reads.borrow_mut().push(span);
        if let Some((_, object)) = self.freed_on_read.filter(|&(at, _)| at == address) {
            self.records[object].retire();
        }
        // Even a read that fails fills the buffer, so that any use of it shows.
        let words = (span.start..span.end).step_by(WORD).map(|at| Found {
            word: self.heap.words.get(&at).copied().unwrap_or(0),
            at,
        });
        let kept = (found
            .iter_mut()
            .zip(words.filter(|found| found.word >= least)))
        .map(|(place, found)| *place = found)
        .count();
        match self.heap.unreadable_pages.contains(&(address / PAGE_SIZE)) {
            true => 0,
            false => kept,
        }
    }

    fn sift_many(&self, objects: &[Span], least: usize, found: &mut [Found; PAGE_WORDS]) -> Batch {
        let (mut batch, mut buffer) = (Batch::default(), [Found::default(); PAGE_WORDS]);
        for object in objects.iter().rev().take(self.batch) {
            let (start, size) = (object.start, object.size());
            if (start | size) % WORD != 0
                || start % PAGE_SIZE + size > PAGE_SIZE
                || batch.bytes + size > PAGE_SIZE
            {
                break;
            }
            let kept = self.sift(start, size / WORD, least, &mut buffer);
            found[batch.kept..][..kept].copy_from_slice(&buffer[..kept]);
            batch = Batch {
                objects: batch.objects + 1,
                bytes: batch.bytes + size,
                kept: batch.kept + kept,
            };
        }
        batch
    }

    fn word(&self, address: usize) -> Option<usize> {
        Some(self.heap.words.get(&address).copied().unwrap_or(0))
    }

    fn described_page(&self, pointer: usize) -> Option<usize> {
        let offset = pointer.checked_sub(DESCRIPTORS)?;
        (offset % DESCRIPTOR_SIZE == 0 && offset < 1 << 30)
            .then(|| DIRECT_MAP + offset / DESCRIPTOR_SIZE * PAGE_SIZE)
    }

    fn is_in_descriptor(&self, at: usize) -> bool {
        self.described_page(at & !(DESCRIPTOR_SIZE - 1)).is_some()
    }

    fn is_bookkeeping(&self, at: usize, _area: Span) -> bool {
        self.heap.bookkeeping.contains(&at)
    }

    fn pause(&self) -> Result<(), Stop> {
        let left = self.pauses_left.get().checked_sub(1);
        self.pauses_left.set(left.ok_or(Stop::Interrupted)?);
        Ok(())
    }
}

impl<'a> Machine<'a> {
    pub fn new(heap: &'a Heap) -> Self {
        let mut geometries = BTreeMap::new();
        for (base, slab) in &heap.slabs {
            geometries
                .extend((0..slab.pages).map(|page| (base / PAGE_SIZE + page, slab.geometry(page))));
        }
        let slots = (heap.objects.iter().enumerate())
            .filter(|(_, object)| object.home == Home::Slab)
            .map(|(number, object)| {
                let page = object.span.start / PAGE_SIZE;
                ((page, geometries[&page].index(object.span.start)), number)
            })
            .collect();
        Self {
            heap,
            records: heap
                .objects
                .iter()
                .map(|object| live(object.flags))
                .collect(),
            geometries,
            slots,
            batch: 3,
            reads: RefCell::default(),
            pauses_left: Cell::new(usize::MAX),
            freed_on_read: None,
            capacity: CAPACITY,
            overflows: Cell::new(0),
            backlog: RefCell::default(),
        }
    }

    fn regions(&self, homes: &[Home]) -> Vec<Region<'_>> {
        let mut regions: Vec<_> = (self.heap.objects.iter().zip(&self.records))
            .filter(|(object, _)| homes.contains(&object.home))
            .map(|(object, record)| Region {
                span: object.span,
                record,
                wanted: object.min_count.into(),
                is_vmalloc: object.home == Home::Vmalloc,
            })
            .collect();
        regions.sort_by_key(|region| region.span);
        regions
    }

    fn with_index<R>(&self, work: impl FnOnce(Index<'_>) -> R) -> R {
        let cpu_offsets: Vec<usize> = (0..self.heap.cpus).map(cpu_offset).collect();
        let unit = |chunk, offset| Unit {
            span: Span::new(chunk, CHUNK_SIZE).moved(offset),
            offset,
        };
        let mut units: Vec<Unit> = (cpu_offsets.iter())
            .flat_map(|&offset| CHUNKS.map(|chunk| unit(chunk, offset)))
            .collect();
        units.sort_by_key(|unit| unit.span);
        let index = Index {
            regions: &self.regions(&[Home::Region, Home::Vmalloc]),
            percpu: &self.regions(&[Home::PerCpu]),
            units: &units,
            cpu_offsets: &cpu_offsets,
            areas: &self.heap.areas,
            slab_floor: SLABS,
        };
        work(index)
    }

    /// Hands `work` a marker that has seen nothing yet.
    pub fn with_marker<R>(&self, explain: bool, work: impl FnOnce(Marker<'_, Self>) -> R) -> R {
        self.with_index(|index| {
            work(Marker::new(
                self,
                index,
                &mut [Found::default(); PAGE_WORDS],
                explain,
            ))
        })
    }

    fn keep_all(&self, marker: &mut Marker<'_, Self>) -> Result<(), Stop> {
        (self.heap.objects.iter().zip(&self.records))
            .filter(|(object, _)| has(object, Flags::NOT_LEAK))
            .try_for_each(|(object, record)| {
                marker.keep(object.span, record, object.home == Home::PerCpu)
            })
    }

    /// One whole pass, as `cpus` would make it. Gives what was put off.
    pub fn mark_in_shares(&self, cpus: usize) -> Result<Vec<Span>, Stop> {
        self.with_index(|index| {
            let mut large = Vec::new();
            for cpu in 0..cpus {
                let buffer = &mut [Found::default(); PAGE_WORDS];
                let mut marker = Marker::new(self, index, buffer, false);
                marker.put_off_large();
                self.keep_all(&mut marker)?;
                for &root in self.heap.roots.iter().skip(cpu).step_by(cpus) {
                    marker.root(root, Holder::Unknown)?;
                }
                large.extend(marker.take_large().0);
            }
            for &span in &large {
                Marker::new(self, index, &mut [Found::default(); PAGE_WORDS], false)
                    .root(span, Holder::Unknown)?;
            }
            Ok(large)
        })
    }

    /// One whole pass. Each root is held by the task with its number.
    pub fn mark(&self, explain: bool) -> Result<Vec<Link>, Stop> {
        self.with_marker(explain, |mut marker| {
            self.keep_all(&mut marker)?;
            for (pid, &root) in (0..).zip(&self.heap.roots) {
                marker.root(root, Holder::Task { pid })?;
            }
            let next = || self.backlog.borrow_mut().pop();
            while let Some(part) = next() {
                for (object, record) in self.heap.objects.iter().zip(&self.records) {
                    let is_percpu = object.home == Home::PerCpu;
                    let is_its = is_percpu || object.span.contains(part.start);
                    if let Some(head) = record.head().filter(|_| is_its && record.is_reached()) {
                        marker.rescan(Gray::new(object.span, head, is_percpu))?;
                    }
                }
            }
            Ok(marker.into_links(|| false)?.0)
        })
    }

    /// For each of the heap's objects.
    pub fn reached(&self) -> Vec<bool> {
        let is_reached =
            |record: &Record| record.head().is_some_and(|head| head.has(Flags::REACHED));
        self.records.iter().map(is_reached).collect()
    }
}
