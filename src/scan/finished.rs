// SPDX-License-Identifier: GPL-2.0

//! Objects that wait to be reused or freed. They are no leaks, but their pointers are all stale.
//!
//! One that is handed out again goes unscanned for the rest of that pass. That is no worse than a
//! pointer that moves, and a verdict takes several passes.

use kernel::prelude::Result;

use super::holes::Holes;
use crate::engine::mark::List as _;
use crate::store::{Space, Walk};
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::{finished, memory, task};

/// Has those that are tracked reached beforehand, and leaves the others out of the roots.
pub(super) fn survey(walk: &Walk<'_>, holes: &mut Holes, set_apart: &mut List<usize>) -> Result {
    for address in finished::all(walk.variables()) {
        let object = walk.find(Space::Virtual, address);
        if let Some(object) = object.filter(|object| object.record.reach().is_some()) {
            set_apart.add(object.address)?;
        } else if let Some((_, span)) =
            Cache::locate(address).filter(|_| !memory::is_kfence(address))
        {
            holes.add(span)?;
        }
        task::pause()?;
    }
    Ok(())
}
