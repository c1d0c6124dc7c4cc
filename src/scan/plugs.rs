// SPDX-License-Identifier: GPL-2.0

//! A defence against stale pointers, wherever they are.
//!
//! A leak is missed if it gets a slot that some old word still points to. So the slots that
//! `kmalloc` would give out next are allocated, and one pass shows which of them are pointed to.
//! Those are kept, and the others freed again, to be the next that are given out. No verdict is
//! changed, so no leak can be invented.

use core::ops::Range;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};
use pin_init::stack_pin_init;

use super::pass::{self, is_white, Options};
use crate::budget::{self, Claim};
use crate::engine::mark::List as _;
use crate::engine::record::Record;
use crate::store::{Marking, Object, Space, Walk};
use crate::sys::crew::{self, Seat};
use crate::sys::plug::{LastingCache, Plug};
use crate::sys::private::List;
use crate::sys::task;

/// The bytes of all the slots that are tried.
const ROOM: usize = 128 << 20;
/// The slots that are tried in one cache, on one CPU, and their bytes.
const MOST: usize = 1024;
const MOST_BYTES: usize = 320 << 10;

type Slots = List<Option<Plug>>;

/// The slots that are out of use, for as long as this lives.
#[derive(Default)]
pub(crate) struct Plugs {
    _slots: Slots,
    _claim: Claim,
}

impl Plugs {
    /// Slots for which there is no room or no memory stay untried. Fails as a pass does.
    pub(super) fn new(walk: &Marking<'_>, options: Options<'_>) -> Result<Self> {
        // KASAN keeps freed slots in quarantine. What is freed here would only push them out.
        if cfg!(CONFIG_KASAN_GENERIC) {
            return Ok(Self::default());
        }
        let seats = crew::seats().count();
        let shares = (seats * LastingCache::all().count()).max(1);
        let claim = Claim::up_to((shares * MOST_BYTES).min(ROOM).min(3 * budget::eighth()));
        let share = claim.bytes() / shares;
        let wanted = |cache: LastingCache| {
            let overhead = size_of::<Record>() + size_of::<Plug>();
            (cache.stride()).map_or(0, |stride| {
                (share / stride.saturating_add(overhead)).min(MOST)
            })
        };
        let most = seats * LastingCache::all().map(wanted).sum::<usize>();
        let slots = Slots::with_capacity(most, GFP_KERNEL)?;
        stack_pin_init!(let slots = new_mutex!(slots));
        let slots: &Mutex<Slots> = &slots;

        // A CPU gives out first what was freed on it, so each takes and frees its own.
        let mut stocks: List<(Seat, Range<usize>)> = List::new();
        for seat in crew::seats() {
            let first = slots.lock().len();
            crew::visit(seat, &|| {
                LastingCache::all()
                    .try_for_each(|cache| take(cache, wanted(cache), &mut slots.lock()))
            })?;
            stocks.add((seat, first..slots.lock().len()))?;
        }
        pass::run(walk, options, |_| Ok(()))?;
        for (seat, stock) in stocks.iter() {
            crew::visit(*seat, &|| {
                free_clean(
                    walk,
                    slots.lock().get_mut(stock.clone()).unwrap_or_default(),
                )
            })?;
        }

        drop(claim);
        let slots = core::mem::take(&mut *slots.lock());
        let kept = (slots.iter().flatten()).filter_map(|plug| Some(object_of(walk, plug)?.size));
        Ok(Self {
            _claim: Claim::up_to(kept.sum::<usize>() + size_of_val(&*slots)),
            _slots: slots,
        })
    }
}

fn take(cache: LastingCache, count: usize, slots: &mut Slots) -> Result {
    for _ in 0..count {
        let plug = budget::has_room_for_records()
            .then(|| cache.plug())
            .flatten();
        if plug.is_none() || slots.push_within_capacity(plug).is_err() {
            break;
        }
    }
    task::pause()
}

/// Frees all but those that the pass reached.
fn free_clean(walk: &Walk<'_>, slots: &mut [Option<Plug>]) -> Result {
    for some in slots.chunks_mut(MOST) {
        for slot in some {
            slot.take_if(|plug| object_of(walk, plug).is_none_or(|object| is_white(&object)));
        }
        task::pause()?;
    }
    Ok(())
}

fn object_of<'a>(walk: &'a Walk<'_>, plug: &Plug) -> Option<Object<'a>> {
    walk.find(Space::Virtual, plug.address())
}
