// SPDX-License-Identifier: GPL-2.0

//! Records of ioremap mappings, which have no page of RAM to hang from.

use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::prelude::*;

use super::extents::Extent;
use super::{Loss, Object, Store};
use crate::engine::record::Entry;
use crate::engine::report::Kind;
use crate::engine::PAGE_SHIFT;
use crate::sys::private::{self, PrivateBox};

struct Slot {
    /// Zero while the slot is free. Whoever sets it owns the extent.
    address: AtomicUsize,
    extent: Extent,
}

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Slot {}

/// A hash table in which an address has a few slots to choose from.
pub(super) struct Mappings(PrivateBox<[Slot; Self::SLOTS]>);

impl Mappings {
    const SLOTS: usize = 2048;
    const CHOICES: usize = 16;

    pub(super) fn new() -> Result<Self> {
        private::zeroed().map(Self)
    }

    fn choices(&self, address: usize) -> impl Iterator<Item = &Slot> {
        let hash = ((address >> PAGE_SHIFT) as u32).wrapping_mul(0x9e37_79b9) >> 16;
        (0..Self::CHOICES).map(move |step| &self.0[(hash as usize + step) % Self::SLOTS])
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = Object<'_>> {
        self.0.iter().filter_map(|slot| slot.extent.object())
    }
}

impl Store {
    pub(crate) fn add_mapping(
        &self,
        address: usize,
        size: usize,
        entry: Entry,
    ) -> Result<(), Loss> {
        let claim = |slot: &&Slot| {
            (slot
                .address
                .compare_exchange(0, address, Ordering::Acquire, Ordering::Relaxed))
            .is_ok()
        };
        let slot = self
            .mappings
            .choices(address)
            .find(claim)
            .ok_or(Loss::NoMemory)?;
        slot.extent.fill(Kind::Ioremap, address, size, 0, entry);
        self.charge(entry.head, size);
        Ok(())
    }

    /// Returns the kind and size of the mapping, if it was tracked.
    pub(crate) fn remove_mapping(&self, address: usize) -> Option<(Kind, usize)> {
        let is_it = |slot: &&Slot| slot.address.load(Ordering::Relaxed) == address;
        let slot = self.mappings.choices(address).find(is_it)?;
        let object = slot.extent.object()?;
        self.discharge(slot.extent.record().retire()?, object.bytes);
        slot.address.store(0, Ordering::Release);
        Some((object.kind, object.size))
    }
}
