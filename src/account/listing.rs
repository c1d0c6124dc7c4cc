// SPDX-License-Identifier: GPL-2.0

//! Lists of objects.

use core::ops::Range;

use kernel::prelude::*;

use super::{Accounts, Catalog, Pointer, TextId, Usage};
use crate::engine::escape::until_nul;
use crate::engine::mark::List as _;
use crate::engine::ranges::{self, Span};
use crate::engine::record::{Flags, StackId, Stamp};
use crate::engine::report::{Heading, Kind};
use crate::engine::request::Filter;
use crate::scan::{Evidence, Leak, Reader};
use crate::store::{Object, Space, Walk};
use crate::sys::clock;
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::{sort, sort_by_key};
use crate::sys::task::{self, Comm};

/// A copy of what is known about an object.
pub(crate) struct Item {
    pub(crate) kind: Kind,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) cache: TextId,
    /// Its number in the catalog.
    pub(crate) stack: u32,
    comm: Comm,
    pid: u32,
    pub(crate) stamp: Stamp,
}

impl Item {
    pub(crate) fn heading(&self) -> Heading<'_> {
        Heading {
            kind: self.kind,
            address: self.address,
            size: self.size,
            comm: until_nul(&self.comm),
            pid: self.pid,
            jiffies: clock::jiffies_at(self.stamp),
        }
    }
}

/// What more is known about a leak.
pub(crate) struct Finding {
    pub(crate) evidence: Evidence,
    points_to: Range<usize>,
}

/// An answer.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) catalog: Catalog,
    pub(crate) items: List<Item>,
    /// The leaks are the first items, and each has one of these.
    pub(crate) findings: List<Finding>,
    targets: List<usize>,
    pub(crate) usages: List<Usage>,
    pub(crate) pointers: List<Pointer>,
}

impl Listing {
    pub(crate) fn add(&mut self, accounts: &Accounts, object: &Object<'_>) -> Result {
        let head = object.entry.head;
        let cache = (object.kind == Kind::Slab)
            .then(|| Cache::of_object(object.address))
            .flatten();
        // Merging may have made the cache's objects larger since their page was first tracked.
        let size = cache
            .filter(|_| object.size < object.span().size())
            .and_then(|cache| Some(cache.shape()?.size));
        let item = Item {
            kind: object.kind,
            address: object.address,
            size: size.unwrap_or(object.size),
            cache: self.catalog.add_cache(cache)?,
            stack: self.catalog.add_stack(accounts, head.stack())?,
            comm: accounts.store.name(head.name()),
            pid: head.pid(),
            stamp: object.entry.stamp,
        };
        self.items.add(item)
    }

    /// These leaks, in this order.
    pub(crate) fn of_leaks(accounts: &Accounts, leaks: &[Leak<'_>]) -> Result<Self> {
        let mut listing = Self::default();
        for leak in leaks {
            listing.add(accounts, &leak.object)?;
            listing.findings.add(Finding {
                evidence: leak.evidence,
                points_to: 0..0,
            })?;
            task::pause()?;
        }
        Ok(listing)
    }

    /// Notes which of `leaks`, the ones that this lists, point to which.
    pub(crate) fn link_leaks(&mut self, walk: &Walk<'_>, leaks: &[Leak<'_>]) -> Result {
        let mut spans: [List<Span>; 2] = Default::default();
        for Leak { object, .. } in leaks {
            spans[usize::from(object.space() == Space::PerCpu)].add(object.span())?;
        }
        spans.iter_mut().for_each(|spans| sort(spans));

        let mut reader = Reader::new(walk)?;
        let mut found = List::new();
        for (finding, Leak { object, .. }) in self.findings.iter_mut().zip(leaks) {
            found.clear();
            reader.for_each_word(object, |_, word| {
                let target = spans
                    .iter()
                    .find_map(|spans| spans.get(ranges::find(spans, word)?));
                match target.map(|span| span.start) {
                    Some(start) if start != object.address && found.last() != Some(&start) => {
                        found.add(start)
                    }
                    _ => Ok(()),
                }
            })?;
            sort(&mut found);
            let first = self.targets.len();
            for same in found.chunk_by(|a, b| a == b) {
                self.targets.extend_from_slice(&same[..1], GFP_KERNEL)?;
            }
            finding.points_to = first..self.targets.len();
        }
        Ok(())
    }

    pub(crate) fn points_to(&self, finding: &Finding) -> &[usize] {
        self.targets
            .get(finding.points_to.clone())
            .unwrap_or_default()
    }

    /// The live allocations that `filter` admits.
    pub(crate) fn of_allocations(accounts: &Accounts, filter: Filter) -> Result<Self> {
        let (walk, now) = (accounts.store.walk()?, clock::now());
        let mut listing = Self::default();
        walk.for_each_allocation(&mut |object| match accounts.counts(&object)
            && admits(&filter, &object, now)
        {
            true => listing.add(accounts, &object),
            false => Ok(()),
        })?;
        Ok(listing)
    }
}

impl Accounts {
    /// Whether the object is in the accounts.
    pub(crate) fn counts(&self, object: &Object<'_>) -> bool {
        !object.has(Flags::UNCHARGED) && self.counts_stack(object.entry.head.stack())
    }

    pub(crate) fn counts_stack(&self, stack: StackId) -> bool {
        (self.store.stacks().get(stack)).is_some_and(|stack| self.charge_of(stack).is_counted)
    }
}

pub(crate) fn admits(filter: &Filter, object: &Object<'_>, now: Stamp) -> bool {
    let stamp = object.entry.stamp;
    filter.admits(object.size, stamp, clock::age_ms(stamp, now))
}

pub(crate) fn sort_by_age(leaks: &mut [Leak<'_>]) {
    Stamp::sort(
        leaks,
        clock::now(),
        |leak| leak.object.entry.stamp,
        |leaks, key| sort_by_key(leaks, key),
    );
}
