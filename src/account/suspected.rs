// SPDX-License-Identifier: GPL-2.0

//! Answers about suspects: memory that seems lost, on weaker evidence than a leak's.

use kernel::prelude::*;

use super::listing::admits;
use super::{Accounts, CacheName, Catalog, Frame, Listing, TextId};
use crate::engine::backtrace::Ip;
use crate::engine::likeness::{self, Likeness};
use crate::engine::mark::List as _;
use crate::engine::request::Filter;
use crate::scan::{self, Group, Key, Suspected};
use crate::store::Object;
use crate::sys::private::List;
use crate::sys::symbols::Buffer;
use crate::sys::{clock, memory, read, task};

/// A group, and what it takes to describe it.
pub(crate) struct Suspicion {
    pub(crate) group: Group,
    pub(crate) cache: CacheName,
    pub(crate) likeness: Option<Likeness>,
    /// For pages, its stack's number in the catalog.
    pub(crate) stack: Option<u32>,
    /// For vmalloc areas, who asked for them.
    pub(crate) caller: Option<Frame>,
    /// The index of the group that holds some of it.
    pub(crate) holder: Option<usize>,
    /// As in the group, by the stacks' numbers in the catalog.
    pub(crate) newer: [Option<(u32, usize)>; 4],
    /// What the example has near its start: pointers to symbols, by offset, and text.
    pub(crate) symbols: [Option<(u32, Frame)>; 6],
    pub(crate) text: TextId,
}

/// The answer to a census.
pub(crate) struct Suspicions {
    pub(crate) groups: List<Suspicion>,
    pub(crate) unexamined: usize,
}

fn frame_at(catalog: &mut Catalog, ip: Ip) -> Result<Frame> {
    let symbol = catalog.add_text(Buffer::new().describe(ip.address()))?;
    Ok(Frame { ip, symbol })
}

impl Suspicion {
    fn new(
        accounts: &Accounts,
        catalog: &mut Catalog,
        group: Group,
        holder: Option<usize>,
    ) -> Result<Self> {
        let mut this = Self {
            group,
            cache: CacheName::default(),
            likeness: None,
            stack: None,
            caller: None,
            holder,
            newer: [None; 4],
            symbols: [None; 6],
            text: TextId::default(),
        };
        match group.key {
            Key::Slab(cache, likeness) => {
                (this.cache, this.likeness) = (catalog.add_cache(Some(cache))?, Some(likeness));
            }
            Key::Large(likeness) => this.likeness = Some(likeness),
            Key::Vmalloc(caller) => this.caller = Some(frame_at(catalog, caller)?),
            Key::Pages(stack) => this.stack = Some(catalog.add_stack(accounts, stack)?),
        }
        for (place, &(stack, count)) in this.newer.iter_mut().zip(group.newer.iter().flatten()) {
            *place = Some((catalog.add_stack(accounts, stack)?, count));
        }
        // Pages have a backtrace, and may be a user's.
        if this.stack.is_none() {
            this.look_into_example(catalog)?;
        }
        Ok(this)
    }

    #[inline(never)]
    fn look_into_example(&mut self, catalog: &mut Catalog) -> Result {
        const LONGEST_TEXT: usize = 48;
        let mut buffer = [0; likeness::WORDS];
        let words = read::first_words(self.group.example, &mut buffer);
        for (place, mention) in self.symbols.iter_mut().zip(likeness::mentions(words)) {
            *place = Some((mention.offset, frame_at(catalog, mention.target)?));
        }
        let count = words.len();
        likeness::clear_pointers(&mut buffer);
        let text = likeness::text_in(memory::bytes_of(buffer.get(..count).unwrap_or_default()));
        self.text = catalog.add_text(text.get(..LONGEST_TEXT).unwrap_or(text))?;
        Ok(())
    }
}

impl Listing {
    pub(crate) fn suspicions(&self) -> &[Suspicion] {
        self.suspicions.as_ref().map_or(&[], |all| &all.groups)
    }
}

impl Accounts {
    /// The objects that seem lost, and have no record.
    #[inline(never)]
    pub(crate) fn older_suspects(&self) -> Result<Listing> {
        scan::settle()?;
        let session = self.scanner.session()?;
        self.list_suspects(&session.census_of_older()?)
    }

    /// The pages that seem lost, of those that `filter` admits.
    #[inline(never)]
    pub(crate) fn suspected_pages(&self, filter: Filter) -> Result<Listing> {
        scan::settle()?;
        let (session, now) = (self.scanner.session()?, clock::now());
        let wanted = |pages: &Object<'_>| admits(&filter, pages, now) && self.counts(pages);
        self.list_suspects(&session.census_of_pages(&wanted)?)
    }

    /// The caller still has the session, so the stacks are there.
    #[inline(never)]
    fn list_suspects(&self, suspected: &Suspected) -> Result<Listing> {
        let (mut listing, mut groups) = (Listing::default(), List::new());
        for &group in suspected.groups.iter() {
            let holder = group.holder.and_then(|key| suspected.index_of(key));
            groups.add(Suspicion::new(self, &mut listing.catalog, group, holder)?)?;
            task::pause()?;
        }
        let unexamined = suspected.unexamined;
        listing.suspicions = Some(Suspicions { groups, unexamined });
        Ok(listing)
    }
}
