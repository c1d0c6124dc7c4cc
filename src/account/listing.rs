// SPDX-License-Identifier: GPL-2.0

//! Lists of objects.

use core::fmt;
use core::ops::Range;

use kernel::prelude::*;

use super::{Accounts, CacheName, Catalog, Clue, Pointer, Suspicions, TextId, Usage};
use crate::budget::Claim;
use crate::engine::escape::until_nul;
use crate::engine::mark::List as _;
use crate::engine::record::{Flags, StackId, Stamp};
use crate::engine::report::{self, Heading, Kind, SAMPLE_SIZE};
use crate::engine::request::Filter;
use crate::scan::{Evidence, Leak, Leaks, Owner, Sample, Tally};
use crate::store::{Object, Walk};
use crate::sys::clock;
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::task::{self, Comm};

/// A copy of what is known about an object.
pub(crate) struct Item {
    pub(crate) kind: Kind,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) cache: CacheName,
    /// Its number in the catalog.
    pub(crate) stack: u32,
    comm: Comm,
    pid: u32,
    pub(crate) stamp: Stamp,
    origin: StackId,
    /// The objects of its stack that there was no room to list. One item of the stack has them all.
    pub(crate) unlisted: Tally,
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
    pub(super) points_to: Range<usize>,
}

/// An answer.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) catalog: Catalog,
    pub(crate) items: List<Item>,
    /// The leaks are the first items, and each has one of these.
    pub(crate) findings: List<Finding>,
    pub(super) targets: List<usize>,
    pub(crate) usages: List<Usage>,
    pub(crate) pointers: List<Pointer>,
    pub(crate) owners: List<(usize, Owner<TextId>)>,
    /// In the order of the leaks that have them.
    pub(super) clues: List<Clue>,
    /// A search had too little room, or met too much, to follow every pointer.
    pub(crate) is_partial: bool,
    pub(crate) suspicions: Option<Suspicions>,
    pub(super) claim: Claim,
}

impl Listing {
    pub(crate) fn add(&mut self, accounts: &Accounts, object: &Object<'_>) -> Result {
        self.add_with(accounts, object, Tally::default())
    }

    fn add_with(&mut self, accounts: &Accounts, object: &Object<'_>, unlisted: Tally) -> Result {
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
            origin: head.stack(),
            unlisted,
        };
        self.items.add(item)
    }

    /// These leaks, in this order.
    pub(crate) fn of_leaks(accounts: &Accounts, leaks: &[Leak<'_>], claim: Claim) -> Result<Self> {
        let mut listing = Self {
            claim,
            ..Self::default()
        };
        listing.items.reserve(leaks.len(), GFP_KERNEL)?;
        listing.findings.reserve(leaks.len(), GFP_KERNEL)?;
        for leak in leaks {
            listing.add_with(accounts, &leak.object, leak.unlisted)?;
            listing.findings.add(Finding {
                evidence: leak.evidence,
                points_to: 0..0,
            })?;
            task::pause()?;
        }
        Ok(listing)
    }

    /// The `leaks` that `wanted` picks, oldest first. With `is_linked`, also which point to which.
    pub(crate) fn of_verdict(
        accounts: &Accounts,
        leaks: Leaks<'_>,
        wanted: &dyn Fn(&Object<'_>) -> bool,
        is_linked: bool,
    ) -> Result<Self> {
        let selection = leaks.select(wanted)?;
        let mut listing = Self::of_leaks(accounts, &selection.leaks, selection.claim)?;
        if is_linked {
            listing.link(leaks.walk, &selection.leaks, Some((leaks, wanted)))?;
        }
        Ok(listing)
    }

    /// Writes a leak in upstream's format, with or without its first bytes.
    pub(crate) fn write_leak(
        &self,
        out: &mut impl fmt::Write,
        index: usize,
        with_sample: bool,
    ) -> fmt::Result {
        let Some((item, Finding { evidence, .. })) =
            self.items.get(index).zip(self.findings.get(index))
        else {
            return Ok(());
        };
        let mut buffer = [0; SAMPLE_SIZE];
        let sample = with_sample.then_some(evidence.sample(&mut buffer));
        let frames = self.catalog.symbols(item.stack);
        report::write_leak(out, item.heading(), sample, evidence.checksum, frames)?;
        match item.unlisted.count {
            0 => Ok(()),
            more => writeln!(
                out,
                "  ... and {more} more object(s) with the same backtrace"
            ),
        }
    }

    pub(crate) fn points_to(&self, finding: &Finding) -> &[usize] {
        self.targets
            .get(finding.points_to.clone())
            .unwrap_or_default()
    }

    /// Adds the live allocations that `wanted` picks, or as many as there is room for.
    pub(super) fn add_allocations(
        &mut self,
        accounts: &Accounts,
        walk: &Walk<'_>,
        wanted: &dyn Fn(&Object<'_>) -> bool,
    ) -> Result {
        self.add_samples(accounts, walk, usize::MAX, wanted)
    }

    /// Like [`Self::add_allocations`], with at most `each` of any one stack.
    fn add_samples(
        &mut self,
        accounts: &Accounts,
        walk: &Walk<'_>,
        each: usize,
        wanted: &dyn Fn(&Object<'_>) -> bool,
    ) -> Result {
        let mut sample = Sample::default();
        walk.for_each_allocation(&mut |object| match wanted(&object) {
            true => sample.count(&object),
            false => Ok(()),
        })?;
        sample.limit(each.max(1));
        let (claim, most) = sample.ration_by_claim(size_of::<Item>());
        self.claim.join(claim);
        let first = self.items.len();
        self.items.reserve(most, GFP_KERNEL)?;
        walk.for_each_allocation(
            &mut |object| match wanted(&object) && sample.admits(&object)? {
                true => self.add(accounts, &object),
                false => Ok(()),
            },
        )?;
        for item in self.items[first..].iter_mut().rev() {
            item.unlisted = sample.take_rest(item.origin);
        }
        Ok(())
    }

    /// The live allocations that `filter` admits, and at most `each` of any one stack.
    #[inline(never)]
    pub(crate) fn of_allocations(accounts: &Accounts, filter: Filter, each: usize) -> Result<Self> {
        let (walk, now) = (accounts.store.walk()?, clock::now());
        let mut listing = Self::default();
        listing.add_samples(accounts, &walk, each, &|object| {
            admits(&filter, object, now) && accounts.counts(object)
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
