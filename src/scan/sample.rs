// SPDX-License-Identifier: GPL-2.0

//! When objects are too many to list: a sample of each stack's, and a count of the rest.

use core::ops::AddAssign;

use kernel::prelude::*;

use super::contents::{Evidence, Reader};
use crate::budget::Claim;
use crate::engine::mark::List as _;
use crate::engine::ration;
use crate::engine::record::{StackId, Stamp};
use crate::store::{Object, Walk};
use crate::sys::clock;
use crate::sys::private::List;
use crate::sys::sort::sort_by_key;

/// So many objects, and the sum of their sizes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) count: usize,
    pub(crate) bytes: usize,
}

impl Tally {
    pub(crate) fn one(size: usize) -> Self {
        Self {
            count: 1,
            bytes: size,
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

/// A `T` for each stack, which is the default at first.
#[derive(Default)]
pub(crate) struct ByStack<T>(List<T>);

impl<T: Clone + Default> ByStack<T> {
    pub(crate) fn of(&mut self, stack: StackId) -> Result<&mut T> {
        let place = stack.0 as usize;
        if self.0.len() <= place {
            self.0.resize(place + 1, T::default(), GFP_KERNEL)?;
        }
        self.0.get_mut(place).ok_or(ENOMEM)
    }
}

#[derive(Clone, Copy, Default)]
struct Share {
    seen: usize,
    taken: usize,
    rest: Tally,
}

/// Goes through objects twice: to [`count`](Self::count) them, and to say which it
/// [`admits`](Self::admits). The first of each stack always is.
#[derive(Default)]
pub(crate) struct Sample {
    shares: ByStack<Share>,
    seen: usize,
    limit: Option<usize>,
    quota: usize,
    /// For the objects after the first of each stack.
    room: usize,
}

impl Sample {
    /// Objects, or stacks, that may have come by the second time.
    const NEWCOMERS: usize = 256;

    pub(crate) fn count(&mut self, object: &Object<'_>) -> Result {
        self.shares.of(object.entry.head.stack())?.seen += 1;
        self.seen += 1;
        Ok(())
    }

    /// Has it admit no more than `most` of any stack. This comes between counting and rationing.
    pub(crate) fn limit(&mut self, most: usize) {
        self.seen = 0;
        for share in self.shares.0.iter_mut() {
            share.seen = share.seen.min(most);
            self.seen += share.seen;
        }
        self.limit = Some(most);
    }

    /// Ends the counting, with room for so many. Gives how many it may admit.
    pub(super) fn ration(&mut self, room: usize) -> usize {
        let counts = (self.shares.0.iter().map(|share| share.seen)).filter(|&seen| seen > 0);
        self.quota = ration::quota(counts.clone(), room).min(self.limit.unwrap_or(usize::MAX));
        let stacks = counts.count();
        self.room = room.saturating_sub(stacks);
        self.room + stacks + Self::NEWCOMERS
    }

    /// Like [`Self::ration`], with the room that can be claimed for objects of this many bytes.
    pub(crate) fn ration_by_claim(&mut self, bytes_each: usize) -> (Claim, usize) {
        let wanted = self.seen + self.seen / 16 + Self::NEWCOMERS;
        let claim = Claim::up_to(wanted.saturating_mul(bytes_each));
        let most = self.ration(claim.bytes() / bytes_each);
        (claim, most)
    }

    /// Whether `object` is in the sample. If not, it is added to the rest of its stack.
    pub(crate) fn admits(&mut self, object: &Object<'_>) -> Result<bool> {
        self.admits_up_to(self.quota, object)
    }

    fn admits_up_to(&mut self, quota: usize, object: &Object<'_>) -> Result<bool> {
        let share = self.shares.of(object.entry.head.stack())?;
        let is_admitted = share.taken == 0 || share.taken < quota && self.room > 0;
        if is_admitted {
            self.room -= usize::from(share.taken > 0);
            share.taken += 1;
        } else {
            share.rest += Tally::one(object.size);
        }
        Ok(is_admitted)
    }

    /// The objects of `stack` that were not admitted. Only the first to ask is given them.
    pub(crate) fn take_rest(&mut self, stack: StackId) -> Tally {
        let share = self.shares.0.get_mut(stack.0 as usize);
        share
            .map(|share| core::mem::take(&mut share.rest))
            .unwrap_or_default()
    }
}

/// An object that has been judged a leak.
#[derive(Clone, Copy)]
pub(crate) struct Leak<'a> {
    pub(crate) object: Object<'a>,
    pub(crate) evidence: Evidence,
    /// The leaks of its stack that it stands for, besides itself.
    pub(crate) unlisted: Tally,
}

/// Sees a leak, with what a scan has kept of its contents.
pub(super) type Visitor<'v, 'a> = dyn FnMut(Object<'a>, Option<Evidence>) -> Result + 'v;

/// The leaks that an answer lists, and the room for that answer.
pub(crate) struct Selection<'a> {
    pub(crate) leaks: List<Leak<'a>>,
    pub(crate) claim: Claim,
}

impl<'a> Selection<'a> {
    /// What a leak takes here, in the answer, and while the links between leaks are found.
    const BYTES_EACH: usize = 360;

    /// `for_each` is called twice, and visits the same leaks but for those freed meanwhile.
    pub(super) fn new(
        walk: &Walk<'_>,
        for_each: &dyn Fn(&mut Visitor<'_, 'a>) -> Result,
    ) -> Result<Self> {
        let mut sample = Sample::default();
        for_each(&mut |object, _| sample.count(&object))?;
        let (claim, most) = sample.ration_by_claim(Self::BYTES_EACH);
        let mut leaks = List::with_capacity(most, GFP_KERNEL)?;
        let mut reader = Reader::new(walk)?;
        for_each(&mut |object, evidence| {
            // One that has only a note has lost its task, so it is listed only for want of another.
            let has_note = evidence.is_none() && object.entry.head.note().is_some();
            if sample.admits_up_to(if has_note { 1 } else { sample.quota }, &object)? {
                let evidence = evidence.map_or_else(|| reader.evidence(&object), Ok)?;
                let unlisted = Tally::default();
                leaks.add(Leak {
                    object,
                    evidence,
                    unlisted,
                })?;
            }
            Ok(())
        })?;
        for leak in leaks.iter_mut().rev() {
            leak.unlisted = sample.take_rest(leak.object.entry.head.stack());
        }
        Ok(Self { leaks, claim })
    }

    pub(crate) fn sort_by_age(&mut self) {
        Stamp::sort(
            &mut self.leaks,
            clock::now(),
            |leak| leak.object.entry.stamp,
            |leaks, key| sort_by_key(leaks, key),
        );
    }
}
