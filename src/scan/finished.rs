// SPDX-License-Identifier: GPL-2.0

//! Objects that wait to be reused or freed. They are no leaks, but their pointers are all stale.
//!
//! The caches hand out their newest first, so under load the same few objects keep leaving them.
//! An object is therefore passed over only if it waits both before and after the roots are marked.

use kernel::prelude::Result;

use super::holes::Holes;
use super::Marker;
use crate::engine::mark::{Holder, List as _};
use crate::engine::ranges::Span;
use crate::engine::WORD;
use crate::store::{Space, Walk};
use crate::sys::finished::{self, Waiting};
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::sort;
use crate::sys::{memory, task};

/// Those that waited during the survey, each with its whole extent.
pub(super) struct Finished(List<(Waiting, Span)>);

impl Finished {
    /// Has those that are tracked reached beforehand, and leaves the others out of the roots.
    pub(super) fn survey(
        walk: &Walk<'_>,
        holes: &mut Holes,
        set_apart: &mut List<usize>,
    ) -> Result<Self> {
        let mut all = List::new();
        for waiting in finished::all(walk.variables()) {
            let object = walk.find(Space::Virtual, waiting.address);
            if let Some(object) = object.filter(|object| object.record.reach().is_some()) {
                set_apart.add(object.address)?;
                all.add((waiting, object.span()))?;
            } else if let Some((_, span)) =
                Cache::locate(waiting.address).filter(|_| !memory::is_kfence(waiting.address))
            {
                holes.add(span)?;
                all.add((waiting, span))?;
            }
            task::pause()?;
        }
        Ok(Self(all))
    }

    /// Marks from those that wait no longer, and from the links of the others: the survey's walk
    /// of a list ends early if an object leaves it meanwhile.
    #[inline(never)]
    pub(super) fn mark(&self, marker: &mut Marker<'_>, walk: &Walk<'_>) -> Result {
        let remaining = addresses(walk)?;
        for &(Waiting { address, link }, whole) in self.0.iter() {
            let live = match remaining.binary_search(&address) {
                Ok(_) => link.map(|link| Span::new(link, WORD)),
                Err(_) => Some(whole),
            };
            live.map_or(Ok(()), |span| marker.root(span, Holder::Unknown))?;
        }
        Ok(())
    }
}

/// Of those that wait now, in order.
#[inline(never)]
fn addresses(walk: &Walk<'_>) -> Result<List<usize>> {
    let mut addresses = List::new();
    for waiting in finished::all(walk.variables()) {
        addresses.add(waiting.address)?;
        task::pause()?;
    }
    sort(&mut addresses);
    Ok(addresses)
}
