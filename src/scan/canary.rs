// SPDX-License-Identifier: GPL-2.0

//! A leak that is planted on purpose, so that a check can show that it would have found one.

use kernel::prelude::*;

use crate::engine::report::Kind;
use crate::store::Object;
use crate::sys::private::{self, PrivateBox};
use crate::sys::read;

const CONTENTS: [u8; 32] = *b"kmemleak canary, freed on close.";

/// Owns an object that nothing points to, for the pointer is in memory that scans pass over.
pub(crate) struct Canary(PrivateBox<Option<KBox<[u8; 32]>>>);

impl Canary {
    pub(crate) fn new() -> Result<Self> {
        /// Slots that were freed lately may still have pointers to them. These use them up.
        const DECOYS: usize = 512;
        let mut decoys = private::List::with_capacity(DECOYS, GFP_KERNEL)?;
        for _ in 0..DECOYS {
            decoys.push(KBox::new([0u8; 32], GFP_KERNEL)?, GFP_KERNEL)?;
        }
        let mut holder = PrivateBox::new(None, GFP_KERNEL)?;
        *holder = Some(KBox::new(CONTENTS, GFP_KERNEL)?);
        Ok(Self(holder))
    }

    pub(crate) fn address(&self) -> usize {
        (*self.0)
            .as_ref()
            .map_or(0, |canary| canary.as_ptr() as usize)
    }
}

pub(super) fn is_one(object: &Object<'_>) -> bool {
    object.kind == Kind::Slab
        && object.size == CONTENTS.len()
        && read::read_bytes(object.address, &mut [0; 32]) == CONTENTS
}
