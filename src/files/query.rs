// SPDX-License-Identifier: GPL-2.0

//! `kmemleak.d/query`: write a request, read the answer.

use core::fmt::{self, Write};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::{json, quote};
use crate::account::{Accounts, Listing};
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
    #[inline(never)]
    fn answer(&mut self, request: Request<'_>) -> Result<Answer> {
        let accounts = || self.detector.accounts();
        let listing = match request {
            Request::Leaks => self.detector.report(true)?,
            Request::Mark => accounts().map(|_| Listing::default())?,
            Request::Audit(filter) => accounts()?.audit(filter)?,
            Request::Check(filter) => accounts()?.check(filter)?,
            Request::Plug => {
                self.plugs = None;
                self.plugs = Some(accounts()?.scanner.session()?.plug()?);
                Listing::default()
            }
            Request::Canary => {
                let accounts = accounts()?;
                let address = self.canary.insert(Canary::new()?).address();
                let walk = accounts.store.walk()?;
                let mut listing = Listing::default();
                listing.add(
                    &accounts,
                    &walk.find(Space::Virtual, address).ok_or(ENOENT)?,
                )?;
                listing
            }
            Request::Usage(filter) => accounts()?.by_stack(filter)?,
            Request::Objects(filter) => Listing::of_allocations(&*accounts()?, filter)?,
            Request::Why(address) => Listing::explaining(&*accounts()?, address)?,
            Request::Module(name) => module(&*accounts()?, name)?,
        };
        Ok(Answer {
            listing,
            time: clock::now(),
            is_mark: request == Request::Mark,
            is_judged: matches!(
                request,
                Request::Why(_) | Request::Module(_) | Request::Check(_)
            ),
            is_accurate: self.detector.is_accurate()?,
        })
    }
}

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
        } else {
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
        self.answer = Some(self.answer(request)?);
        Ok(())
    }
}
