// SPDX-License-Identifier: GPL-2.0

//! A hash table in the detector's own memory, whose keys may be addresses.

use core::ops::{Deref, DerefMut};

use kernel::prelude::*;

use crate::engine::mark::List as _;
use crate::sys::private::{self, List};

/// Up to so many values, in the order of their coming, each with a key of `N` words.
pub(super) struct Table<const N: usize, V> {
    /// One more than the index of a value, or zero. At least half are zero.
    slots: List<u32>,
    keys: List<[usize; N]>,
    values: List<V>,
}

impl<const N: usize, V> Table<N, V> {
    pub(super) fn new(most: usize) -> Result<Self> {
        Ok(Self {
            slots: private::zeroed_list(2 * most.max(1))?,
            keys: List::new(),
            values: List::new(),
        })
    }

    /// The index of the key's value, or else the slot that is free for it.
    fn probe(&self, key: [usize; N]) -> Result<usize, usize> {
        const GOLDEN_RATIO: usize = 0x9e37_79b9_7f4a_7c15;
        let mix =
            |hash: usize, word: &usize| (hash.rotate_left(23) ^ word).wrapping_mul(GOLDEN_RATIO);
        let mut slot = key.iter().fold(0, mix) >> u32::BITS;
        loop {
            slot = (slot + 1).checked_rem(self.slots.len()).unwrap_or(0);
            let index = (self.slots[slot] as usize).checked_sub(1).ok_or(slot)?;
            if self.keys[index] == key {
                return Ok(index);
            }
        }
    }

    pub(super) fn find(&self, key: [usize; N]) -> Option<usize> {
        self.probe(key).ok()
    }

    /// The index of the key's value, which is `value` if it had none. `None` if there is no room.
    pub(super) fn find_or_add(&mut self, key: [usize; N], value: V) -> Option<usize> {
        let slot = match self.probe(key) {
            Ok(index) => return Some(index),
            Err(slot) => slot,
        };
        let index = Some(self.values.len()).filter(|&index| index < self.slots.len() / 2)?;
        self.keys.truncate(index);
        self.keys
            .add(key)
            .and_then(|()| self.values.add(value))
            .ok()?;
        self.slots[slot] = index as u32 + 1;
        Some(index)
    }
}

impl<const N: usize, V> Deref for Table<N, V> {
    type Target = [V];

    fn deref(&self) -> &[V] {
        &self.values
    }
}

impl<const N: usize, V> DerefMut for Table<N, V> {
    fn deref_mut(&mut self) -> &mut [V] {
        &mut self.values
    }
}
