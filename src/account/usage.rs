// SPDX-License-Identifier: GPL-2.0

//! Totals by stack, call site and module, counted from the records when they are asked for.

use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::{Result, GFP_KERNEL};

use super::listing::admits;
use super::{Accounts, CacheName, Catalog, Frame, Listing};
use crate::engine::mark::List as _;
use crate::engine::record::{Flags, StackId};
use crate::engine::report::Kind;
use crate::engine::request::Filter;
use crate::engine::PAGE_SIZE;
use crate::store::{Object, StackNode, Walk};
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::sort_by_key;
use crate::sys::{clock, task};

/// The live memory of one stack in one cache.
pub(crate) struct Usage {
    /// Its number in the catalog.
    pub(crate) stack: u32,
    pub(crate) kind: Kind,
    pub(crate) cache: CacheName,
    pub(crate) bytes: u64,
    pub(crate) count: u64,
    /// Of the stack, its call site and its module.
    pub(crate) peaks: [u64; 3],
}

/// The live memory of one call site.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    pub(crate) frame: Frame,
    pub(crate) bytes: u64,
    pub(crate) count: u64,
}

#[derive(Clone, Copy, Default)]
struct Total {
    bytes: u64,
    count: u64,
}

impl Total {
    fn add(&mut self, object: &Object<'_>) {
        self.bytes = self.bytes.saturating_add(object.bytes as u64);
        self.count += 1;
    }
}

/// A stack that is in the accounts.
struct Line<'a> {
    id: StackId,
    stack: &'a StackNode,
    site: Frame,
    total: Total,
}

impl Accounts {
    /// Totals up each stack, and raises the peaks of sites and modules to what is seen now.
    /// `also` sees each allocation. The lines are sorted by module and call site.
    fn total_up<'a>(
        &self,
        walk: &'a Walk<'_>,
        catalog: &mut Catalog,
        also: &mut dyn FnMut(&Object<'_>) -> Result,
    ) -> Result<List<Line<'a>>> {
        let mut totals = List::<Total>::new();
        walk.for_each_allocation(&mut |object| {
            if object.has(Flags::UNCHARGED) {
                return Ok(());
            }
            let place = object.entry.head.stack().0 as usize;
            if totals.len() <= place {
                totals.resize(place + 1, Total::default(), GFP_KERNEL)?;
            }
            totals[place].add(&object);
            also(&object)
        })?;

        walk.stacks().settle_all();
        let mut lines = List::new();
        for (id, stack) in walk.stacks().iter() {
            let total = totals.get(id.0 as usize).copied().unwrap_or_default();
            // A site that holds nothing stays in view for as long as its code is there.
            if total.count > 0 || !stack.is_retired() && stack.data.peak.bytes() > 0 {
                let charge = self.charge_of(stack);
                if charge.is_counted {
                    let site = catalog.add_frame(self, stack, charge.site)?;
                    lines.add(Line {
                        id,
                        stack,
                        site,
                        total,
                    })?;
                }
            }
            task::pause()?;
        }

        let site = |line: &Line<'_>| catalog.text(line.site.symbol);
        let module = |line: &Line<'_>| site(line).split(|&byte| byte == b' ').nth(1);
        sort_by_key(&mut lines, |line| (module(line), site(line)));
        for line in lines.iter() {
            line.stack.data.peak.raise_to(line.total.bytes);
        }
        for same in lines.chunk_by(|a, b| site(a) == site(b)) {
            raise_peak(
                same,
                |stack| stack.data.peak.bytes(),
                |stack| &stack.data.site_peak,
            );
        }
        for same in lines.chunk_by(|a, b| module(a) == module(b)) {
            raise_peak(
                same,
                |stack| stack.data.site_peak.load(Ordering::Relaxed),
                |stack| &stack.data.module_peak,
            );
        }
        Ok(lines)
    }

    pub(crate) fn by_site(&self) -> Result<(Catalog, List<Site>)> {
        let walk = self.store.walk()?;
        let (mut catalog, mut sites) = (Catalog::default(), List::new());
        let lines = self.total_up(&walk, &mut catalog, &mut |_| Ok(()))?;
        for same in
            lines.chunk_by(|a, b| catalog.text(a.site.symbol) == catalog.text(b.site.symbol))
        {
            sites.add(Site {
                frame: same[0].site,
                bytes: same.iter().map(|line| line.total.bytes).sum(),
                count: same.iter().map(|line| line.total.count).sum(),
            })?;
        }
        Ok((catalog, sites))
    }

    #[inline(never)]
    pub(crate) fn by_stack(&self, filter: Filter) -> Result<Listing> {
        let (walk, now) = (self.store.walk()?, clock::now());
        let mut listing = Listing::default();
        let mut shares = Shares::default();
        let lines = self.total_up(&walk, &mut listing.catalog, &mut |object| {
            if admits(&filter, object, now) {
                shares.add(object)
            } else {
                Ok(())
            }
        })?;

        for Line { id, stack, .. } in lines.iter() {
            let data = &stack.data;
            let nothing = [(stack.kind(), None, Total::default())];
            let is_idle = shares.of(*id).next().is_none() && filter == Filter::default();
            for (kind, cache, total) in shares
                .of(*id)
                .chain(nothing.into_iter().filter(|_| is_idle))
            {
                let usage = Usage {
                    stack: listing.catalog.add_stack(self, *id)?,
                    kind,
                    cache: listing.catalog.add_cache(cache)?,
                    bytes: total.bytes,
                    count: total.count,
                    peaks: [
                        data.peak.bytes(),
                        data.site_peak.load(Ordering::Relaxed),
                        data.module_peak.load(Ordering::Relaxed),
                    ],
                };
                listing.usages.add(usage)?;
            }
        }
        Ok(listing)
    }
}

/// A group's peak is at least its earlier one, that of any part, and what it holds now.
fn raise_peak(
    group: &[Line<'_>],
    of_part: fn(&StackNode) -> u64,
    of_group: fn(&StackNode) -> &AtomicU64,
) {
    let known = group.iter().flat_map(|line| {
        [
            of_part(line.stack),
            of_group(line.stack).load(Ordering::Relaxed),
        ]
    });
    let now = group.iter().map(|line| line.total.bytes).sum();
    let peak = known.fold(now, u64::max);
    group
        .iter()
        .for_each(|line| of_group(line.stack).store(peak, Ordering::Relaxed));
}

struct Share {
    source: (Kind, Option<Cache>),
    total: Total,
    /// The stack's share before this one, as in [`Shares::latest`].
    earlier: u32,
}

/// Each stack's totals, kind by kind and cache by cache.
#[derive(Default)]
struct Shares {
    /// For each [`StackId`], one more than the index of its latest share, or zero.
    latest: List<u32>,
    shares: List<Share>,
    /// Objects come page by page, so this saves looking up most of their caches.
    last_page: (usize, Option<Cache>),
}

impl Shares {
    fn indices(&self, stack: StackId) -> impl Iterator<Item = usize> + '_ {
        let index = |link: u32| (link as usize).checked_sub(1);
        let first = self.latest.get(stack.0 as usize).copied().and_then(index);
        core::iter::successors(first, move |&at| index(self.shares[at].earlier))
    }

    fn of(&self, stack: StackId) -> impl Iterator<Item = (Kind, Option<Cache>, Total)> + '_ {
        (self.indices(stack).map(|at| &self.shares[at]))
            .map(|share| (share.source.0, share.source.1, share.total))
    }

    fn add(&mut self, object: &Object<'_>) -> Result {
        let page = object.address / PAGE_SIZE;
        if object.kind == Kind::Slab && self.last_page.0 != page {
            self.last_page = (page, Cache::of_object(object.address));
        }
        let source = (
            object.kind,
            self.last_page.1.filter(|_| object.kind == Kind::Slab),
        );
        let stack = object.entry.head.stack();
        let known = self
            .indices(stack)
            .find(|&at| self.shares[at].source == source);
        if known.is_none() {
            let place = stack.0 as usize;
            self.latest
                .resize(self.latest.len().max(place + 1), 0, GFP_KERNEL)?;
            let (total, earlier) = (Total::default(), self.latest[place]);
            self.shares.add(Share {
                source,
                total,
                earlier,
            })?;
            self.latest[place] = self.shares.len() as u32;
        }
        let index = known.unwrap_or(self.shares.len() - 1);
        self.shares[index].total.add(object);
        Ok(())
    }
}
