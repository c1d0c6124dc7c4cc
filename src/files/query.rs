// SPDX-License-Identifier: GPL-2.0

//! `kmemleak.d/query`: write a request, read the answer.

use core::fmt::{self, Write};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::{json, quote, suspects};
use crate::account::{Accounts, Listing, Suspicions};
use crate::detector::Detector;
use crate::engine::record::Stamp;
use crate::engine::request::Request;
use crate::scan::{Canary, Plugs};
use crate::store::Space;
use crate::sys::file::{File, Output};
use crate::sys::watch::ModuleName;
use crate::sys::{clock, complain};

struct Answer {
    listing: Listing,
    time: Stamp,
    is_mark: bool,
    is_judged: bool,
    is_accurate: bool,
}

pub(super) struct Query {
    detector: Arc<Detector>,
    answer: Option<Answer>,
    canary: Option<Canary>,
    plugs: Option<Plugs>,
}

impl Query {
    /// No arm keeps a listing in this frame, which stays on the stack while a scan runs.
    #[inline(never)]
    fn list(&mut self, request: Request<'_>) -> Result<Listing> {
        if request == Request::Leaks {
            return self.detector.report(true);
        }
        let accounts = &*self.detector.accounts()?;
        match request {
            Request::Leaks | Request::Mark => Ok(Listing::default()),
            Request::Audit(filter) => accounts.audit(filter),
            Request::Check(filter) => accounts.check(filter),
            Request::Plug => {
                self.plugs = None;
                self.plugs = Some(accounts.scanner.session()?.plug()?);
                Ok(Listing::default())
            }
            Request::Canary => canary(accounts, self.canary.insert(Canary::new()?)),
            Request::Usage(filter) => accounts.by_stack(filter),
            Request::Objects(filter) => Listing::of_allocations(accounts, filter, usize::MAX),
            Request::Samples(each, filter) => Listing::of_allocations(accounts, filter, each),
            Request::Why(address) => Listing::explaining(accounts, address),
            Request::Holders(subjects) => Listing::of_holders(accounts, subjects.addresses()),
            Request::Older => accounts.older_suspects(),
            Request::Pages(filter) => accounts.suspected_pages(filter),
            Request::Module(name) => module(accounts, name),
        }
    }

    #[inline(never)]
    fn keep(&mut self, request: Request<'_>, listing: Result<Listing>) -> Result {
        self.answer = Some(Answer {
            listing: listing?,
            time: clock::now(),
            is_mark: request == Request::Mark,
            is_judged: matches!(
                request,
                Request::Why(_) | Request::Module(_) | Request::Check(_)
            ),
            is_accurate: self.detector.is_accurate()?,
        });
        Ok(())
    }
}

#[inline(never)]
fn canary(accounts: &Accounts, canary: &Canary) -> Result<Listing> {
    let (walk, mut listing) = (accounts.store.walk()?, Listing::default());
    let object = walk.find(Space::Virtual, canary.address()).ok_or(ENOENT)?;
    listing.add(accounts, &object)?;
    Ok(listing)
}

#[inline(never)]
fn module(accounts: &Accounts, name: &[u8]) -> Result<Listing> {
    let name = ModuleName::new(name).ok_or(ENOENT)?;
    if name.is_loaded() {
        return Err(EBUSY);
    }
    let departure = accounts.store.symbols().departure(&name).ok_or(ENOENT)?;
    let mut answer = Listing::default();
    accounts.left_behind(&[departure], |_, listing| answer = listing)?;
    Ok(answer)
}

impl File for Query {
    type Owner = Detector;

    const MAX_WRITE: usize = 256;
    const WRITE_REWINDS: bool = true;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        Ok(Self {
            detector,
            answer: None,
            canary: None,
            plugs: None,
        })
    }

    fn prepare(&mut self, _index: usize, _may_block: bool) -> Result {
        Ok(())
    }

    fn end(&self) -> usize {
        self.answer.as_ref().map_or(0, |Answer { listing, .. }| {
            listing.catalog.stack_count()
                + listing.items.len()
                + listing.usages.len()
                + listing.pointers.len()
                + listing.owners.len()
                + listing.suspicions().len()
                + 1
        })
    }

    fn show(&self, mut index: usize, out: &mut Output<'_>) -> fmt::Result {
        let Some(answer @ Answer { listing, .. }) = &self.answer else {
            return Ok(());
        };
        let catalog = &listing.catalog;
        // The sections follow one another. This gives the index within one, if it is there.
        let mut within = |length: usize| {
            let found = (index < length).then_some(index);
            index = index.saturating_sub(length);
            found
        };
        if let Some(id) = within(catalog.stack_count()) {
            json::stack(out, catalog, id as u32)
        } else if let Some(index) = within(listing.items.len()) {
            json::object(out, listing, index, answer.time, answer.is_judged)
        } else if let Some(index) = within(listing.usages.len()) {
            json::usage(out, catalog, &listing.usages[index])
        } else if let Some(index) = within(listing.pointers.len()) {
            json::link(out, catalog, &listing.pointers[index])
        } else if let Some(index) = within(listing.owners.len()) {
            json::owner(out, catalog, listing.owners[index])
        } else if let Some(index) = within(listing.suspicions().len()) {
            suspects::group(out, catalog, index, &listing.suspicions()[index])
        } else {
            if let Some(Suspicions { unexamined, .. }) = listing.suspicions {
                writeln!(out, r#"{{"type":"census","unexamined":{unexamined}}}"#)?;
            }
            if listing.is_partial {
                writeln!(out, r#"{{"type":"partial"}}"#)?;
            }
            if answer.is_mark {
                writeln!(out, r#"{{"type":"mark","value":{}}}"#, answer.time.0)?;
            }
            writeln!(out, r#"{{"type":"end","accurate":{}}}"#, answer.is_accurate)
        }
    }

    fn write(&mut self, text: &[u8], length: usize) -> Result {
        self.answer = None;
        if length > text.len() {
            complain!(
                "query: refused {length} bytes: a request has at most {}",
                Self::MAX_WRITE
            );
            return Err(EINVAL);
        }
        let request = Request::parse(text).map_err(|fault| {
            complain!("query: refused \"{}\": {fault}", quote(text));
            EINVAL
        })?;
        let listing = self.list(request);
        self.keep(request, listing)
    }
}
