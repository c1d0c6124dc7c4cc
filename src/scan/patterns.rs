// SPDX-License-Identifier: GPL-2.0

//! A list of patterns on functions' names, which root can change.

use kernel::prelude::*;

pub(crate) struct Patterns {
    patterns: KVec<KVec<u8>>,
    generation: u32,
}

impl Patterns {
    const MOST: usize = 1024;

    pub(crate) fn new<'a>(built_in: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let mut this = Self {
            patterns: KVec::new(),
            generation: 0,
        };
        (built_in.into_iter()).try_for_each(|pattern| this.add(pattern.as_bytes()))?;
        Ok(this)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.patterns.iter().map(|pattern| &pattern[..])
    }

    /// Changes with the patterns.
    pub(crate) fn generation(&self) -> u32 {
        self.generation
    }

    /// Fails with `ENOSPC` if there are too many.
    pub(crate) fn add(&mut self, pattern: &[u8]) -> Result {
        if self.iter().any(|known| known == pattern) {
            return Ok(());
        } else if self.patterns.len() == Self::MOST {
            return Err(ENOSPC);
        }
        let mut copy = KVec::new();
        copy.extend_from_slice(pattern, GFP_KERNEL)?;
        self.patterns.push(copy, GFP_KERNEL)?;
        self.generation = self.generation.wrapping_add(1);
        Ok(())
    }

    /// Fails with `ENOENT` if it is not there.
    pub(crate) fn remove(&mut self, pattern: &[u8]) -> Result {
        let index = self
            .iter()
            .position(|known| known == pattern)
            .ok_or(ENOENT)?;
        self.patterns.remove(index).map_err(|_| ENOENT)?;
        self.generation = self.generation.wrapping_add(1);
        Ok(())
    }
}
