// SPDX-License-Identifier: GPL-2.0

//! Records of objects that are not in a slab.
//!
//! Each hangs from the frame of its first page, so it too is found in O(1) and without a lock.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use super::frames::{Contents, Frame, Tag};
use super::pool::Class;
use super::{Loss, Object, Records, Store};
use crate::engine::record::{Entry, Record};
use crate::engine::report::Kind;
use crate::engine::PAGE_SIZE;
use crate::sys::constants::PCPU_MIN_ALLOC_SIZE;
use crate::sys::cpu;
use crate::sys::memory::{Node, Pfn};

/// A record, with the address and size that a slab object's leaves out.
#[repr(C)]
pub(super) struct Extent {
    record: Record,
    address: AtomicUsize,
    /// From the top: 45 bits of size, 16 of `min_count` and 3 of [`Kind`].
    shape: AtomicU64,
}

/// The per-CPU objects that start in one page of CPU 0's unit: zero or an [`Extent`], by offset.
#[repr(transparent)]
pub(super) struct Pieces([AtomicUsize; PAGE_SIZE / PCPU_MIN_ALLOC_SIZE]);

const _: () = assert!(size_of::<Extent>() == Class::EXTENT.size());
const _: () = assert!(size_of::<Pieces>() == Class::PIECES.size());

impl Extent {
    pub(super) const MAX_SIZE: usize = (1 << 45) - 1;

    fn set_shape(&self, size: usize, min_count: u16, kind: Kind) {
        let shape = ((size as u64) << 19) | (u64::from(min_count) << 3) | kind as u64;
        self.shape.store(shape, Ordering::Relaxed);
    }

    pub(super) fn object(&self) -> Option<Object<'_>> {
        let entry = self.record.entry()?;
        let (address, shape) = (
            self.address.load(Ordering::Acquire),
            self.shape.load(Ordering::Acquire),
        );
        let (kind, size) = (Kind::ALL[shape as usize % 8], (shape >> 19) as usize);
        let (reach, bytes) = match kind {
            Kind::Large => [size.max(PAGE_SIZE).next_power_of_two(); 2].into(),
            Kind::PerCpu => (size, size.saturating_mul(cpu::count())),
            // This is KFENCE's, and a guard page follows it.
            Kind::Slab => (size.min(PAGE_SIZE - address % PAGE_SIZE), size),
            _ => (size, size),
        };
        let object = Object {
            record: &self.record,
            entry,
            kind,
            address,
            size,
            reach,
            bytes,
            min_count: (shape >> 3) as u16,
        };
        // The cell may have gone to another object meanwhile.
        object.is_live().then_some(object)
    }

    pub(super) fn fill(
        &self,
        kind: Kind,
        address: usize,
        size: usize,
        min_count: u16,
        entry: Entry,
    ) {
        self.address.store(address, Ordering::Relaxed);
        self.set_shape(size, min_count, kind);
        self.record.publish(entry);
    }

    pub(super) fn record(&self) -> &Record {
        &self.record
    }
}

impl Pieces {
    fn slot(&self, address: usize) -> &AtomicUsize {
        &self.0[address % PAGE_SIZE / PCPU_MIN_ALLOC_SIZE]
    }

    fn extent(&self, cell: usize) -> Option<&Extent> {
        // SAFETY: A slot holds zero or an extent's cell, which lasts as the table's does.
        // The first slot of a free table holds the pool's link instead, which is to a table.
        // That is a whole block of zeros and such links, and so reads as an empty extent.
        unsafe { (cell as *const Extent).as_ref() }
    }

    pub(super) fn get(&self, address: usize) -> Option<&Extent> {
        self.extent(self.slot(address).load(Ordering::Acquire))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Extent> {
        (self.0.iter()).filter_map(|slot| self.extent(slot.load(Ordering::Acquire)))
    }
}

impl Store {
    pub(super) fn new_extent(
        &self,
        kind: Kind,
        address: usize,
        size: usize,
        min_count: u16,
        entry: Entry,
    ) -> Result<&Extent, Loss> {
        // SAFETY: A cell of this class is an extent, and is the caller's until it is given back.
        let extent = unsafe { &*(self.pool.take(Class::EXTENT, Node::local())? as *const Extent) };
        extent.fill(kind, address, size, min_count, entry);
        (extent.object().iter()).for_each(|object| self.charge(entry.head, object.bytes));
        Ok(extent)
    }

    /// Returns the kind and size of the object that it was.
    ///
    /// # Safety
    ///
    /// The extent is from [`Self::new_extent`], and the caller has the only link to it.
    pub(super) unsafe fn free_extent(&self, extent: &Extent) -> Option<(Kind, usize)> {
        let object = extent.object();
        if let Some((head, object)) = extent.record.retire().zip(object) {
            self.discharge(head, object.bytes);
        }
        // SAFETY: That is what the caller promises, and its record is empty.
        unsafe { self.pool.give(Class::EXTENT, cell_of(extent)) };
        object.map(|object| (object.kind, object.size))
    }

    /// # Safety
    ///
    /// The caller has the only link to the table.
    pub(super) unsafe fn free_pieces(&self, pieces: &Pieces) {
        for slot in (pieces.0.iter()).filter(|slot| slot.load(Ordering::Relaxed) != 0) {
            self.replace_piece(pieces, slot, 0);
        }
        // SAFETY: That is what the caller promises, and the table is empty.
        unsafe {
            self.pool
                .give(Class::PIECES, core::ptr::from_ref(pieces) as usize)
        };
    }

    fn replace_piece(
        &self,
        pieces: &Pieces,
        slot: &AtomicUsize,
        cell: usize,
    ) -> Option<(Kind, usize)> {
        let old = pieces.extent(slot.swap(cell, Ordering::AcqRel))?;
        // SAFETY: The exchange took the only link to it.
        unsafe { self.free_extent(old) }
    }

    fn frame_behind(&self, address: usize) -> Option<&Frame> {
        self.frames.get(Pfn::behind(address)?)
    }

    /// Records an object that has its first page to itself. A second event replaces the first.
    pub(crate) fn add_extent(
        &self,
        kind: Kind,
        address: usize,
        size: usize,
        entry: Entry,
    ) -> Result<(), Loss> {
        let frame = self.frame_for(Pfn::behind(address).ok_or(Loss::NoMemory)?)?;
        let tagged =
            cell_of(self.new_extent(kind, address, size, 1, entry)?) as u64 | Tag::Extent as u64;
        // SAFETY: The word is exchanged out of the frame.
        unsafe { self.release(frame, frame.word().swap(tagged, Ordering::AcqRel)) };
        Ok(())
    }
}

impl Records {
    /// The object from [`Store::add_extent`] whose first page holds `address`.
    pub(super) fn extent_at(&self, address: usize) -> Option<&Extent> {
        match self.frame_behind(address)?.contents(self) {
            // Another mapping of the same page is not that object.
            Contents::Extent(extent)
                if extent.address.load(Ordering::Relaxed) ^ address < PAGE_SIZE =>
            {
                Some(extent)
            }
            _ => None,
        }
    }

    /// Returns the kind and size of the object, if it was tracked.
    pub(crate) fn remove_extent(&self, address: usize) -> Option<(Kind, usize)> {
        let extent = self.extent_at(address)?;
        let tagged = cell_of(extent) as u64 | Tag::Extent as u64;
        let word = self.frame_behind(address)?.word();
        word.compare_exchange(tagged, 0, Ordering::AcqRel, Ordering::Relaxed)
            .ok()?;
        // SAFETY: The exchange took the only link to it.
        unsafe { self.free_extent(extent) }
    }

    /// For the owner of a vmalloc area that has grown or shrunk in place.
    pub(crate) fn resize_extent(&self, address: usize, size: impl FnOnce(usize) -> usize) {
        let Some(extent) = self.extent_at(address) else {
            return;
        };
        let Some(object) = extent.object() else {
            return;
        };
        let size = size(object.size);
        extent.set_shape(size, object.min_count, object.kind);
        self.discharge(object.entry.head, object.bytes);
        self.charge(object.entry.head, size);
    }

    pub(super) fn pieces_of(&self, pointer: usize) -> Option<&Pieces> {
        match self.frame_behind(cpu::first_copy(pointer))?.contents(self) {
            Contents::Pieces(pieces) => Some(pieces),
            _ => None,
        }
    }

    pub(crate) fn add_percpu(&self, pointer: usize, size: usize, entry: Entry) -> Result<(), Loss> {
        let address = cpu::first_copy(pointer);
        let frame = self.frame_for(Pfn::behind(address).ok_or(Loss::NoMemory)?)?;
        let word = frame.word().load(Ordering::Acquire);
        if Frame::cell(word, Tag::Pieces).is_none() {
            let table = self.pool.take(Class::PIECES, Node::local())?;
            let tagged = table as u64 | Tag::Pieces as u64;
            match frame
                .word()
                .compare_exchange(word, tagged, Ordering::AcqRel, Ordering::Acquire)
            {
                // SAFETY: The word was exchanged out of the frame.
                Ok(old) => unsafe { self.release(frame, old) },
                // SAFETY: Another CPU was first, so the table is unused.
                Err(_) => unsafe { self.pool.give(Class::PIECES, table) },
            }
        }
        let pieces = self.pieces_of(pointer).ok_or(Loss::NoMemory)?;
        let extent = self.new_extent(Kind::PerCpu, pointer, size, 1, entry)?;
        self.replace_piece(pieces, pieces.slot(address), cell_of(extent));
        Ok(())
    }

    /// Returns the kind and size of the object, if it was tracked.
    pub(crate) fn remove_percpu(&self, pointer: usize) -> Option<(Kind, usize)> {
        let pieces = self.pieces_of(pointer)?;
        self.replace_piece(pieces, pieces.slot(cpu::first_copy(pointer)), 0)
    }
}

pub(super) fn cell_of(extent: &Extent) -> usize {
    core::ptr::from_ref(extent) as usize
}
