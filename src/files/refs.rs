// SPDX-License-Identifier: GPL-2.0

//! `kmemleak.d/refs`: watch reference counts, then read what happened to them.

use core::fmt::{self, Write};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::json::Address;
use super::quote;
use crate::detector::Detector;
use crate::engine::escape::Json;
use crate::engine::refs::{Event, Request};
use crate::engine::symbol::Symbol;
use crate::refs::{self, Coverage, Journal, Session, Target};
use crate::sys::complain;
use crate::sys::file::{File, Output};

pub(super) struct Refs {
    detector: Arc<Detector>,
    session: Option<Session>,
    answer: Option<(Arc<Journal>, Coverage)>,
}

impl Refs {
    fn start(&mut self, target: &Target) -> Result {
        let session = Session::start(self.detector.accounts()?.store.clone(), target)?;
        // An `off` that came before the session was in place has not told it.
        self.detector.accounts()?;
        self.session = Some(session);
        Ok(())
    }

    #[inline(never)]
    fn obey(&mut self, request: Request) -> Result {
        match request {
            Request::Stop { wait_ms } => {
                let answer = self.session.take().ok_or(ENOENT)?.finish(wait_ms)?;
                self.detector.accounts()?;
                self.answer = Some(answer);
                Ok(())
            }
            _ if self.session.is_some() => Err(EBUSY),
            Request::Sample(selection) => {
                self.answer = Some(refs::sample(&self.detector.accounts()?.store, &selection)?);
                Ok(())
            }
            Request::Objects(selection) => self.start(&Target::Objects(selection)),
            Request::Device(name) => self.start(&Target::Device(name)),
        }
    }
}

fn stack(out: &mut impl Write, journal: &Journal, id: u32) -> fmt::Result {
    write!(out, r#"{{"type":"stack","id":{id},"frames":["#)?;
    let mut separator = "";
    journal.try_for_each_frame(id, |ip, text| {
        write!(out, r#"{separator}{{"address":{}"#, Address(ip.address()))?;
        separator = ",";
        if let Some(symbol) = Symbol::parse(text) {
            let (name, Symbol { offset, size, .. }) = (Json(symbol.name), symbol);
            write!(out, r#","symbol":{name},"offset":{offset},"size":{size}"#)?;
            if let Some(module) = symbol.module {
                write!(out, r#","module":{}"#, Json(module))?;
            }
        }
        out.write_char('}')
    })?;
    out.write_str("]}\n")
}

fn event(out: &mut impl Write, (watch, event): (u32, Event)) -> fmt::Result {
    write!(out, r#"{{"watch":{watch},"type":"#)?;
    match event {
        Event::Begin {
            object,
            offset,
            value,
        } => write!(
            out,
            r#""begin","object":{},"offset":{offset},"value":{value}"#,
            Address(object)
        ),
        Event::Write {
            change,
            stack,
            pid,
            cpu,
        } => write!(
            out,
            r#""write","change":{change},"stack":{stack},"pid":{pid},"cpu":{cpu}"#
        ),
        Event::Unregistered => out.write_str(r#""unregistered""#),
        Event::Freed => out.write_str(r#""freed""#),
        Event::Left { .. } => out.write_str(r#""left""#),
        Event::Kept { value } => write!(out, r#""kept","value":{value}"#),
    }?;
    out.write_str("}\n")
}

fn end(out: &mut impl Write, coverage: &Coverage, lost: u64) -> fmt::Result {
    let Coverage {
        registers,
        matched,
        too_small,
        blind_cpus,
    } = coverage;
    writeln!(
        out,
        r#"{{"type":"end","registers":{registers},"matched":{matched},"too_small":{too_small},"lost":{lost},"blind_cpus":{blind_cpus}}}"#
    )
}

impl File for Refs {
    type Owner = Detector;

    const MAX_WRITE: usize = 8192;
    const WRITE_REWINDS: bool = true;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        Ok(Self {
            detector,
            session: None,
            answer: None,
        })
    }

    fn prepare(&mut self, _index: usize, _may_block: bool) -> Result {
        Ok(())
    }

    fn end(&self) -> usize {
        (self.answer.as_ref()).map_or(0, |(journal, _)| {
            journal.last_stack() as usize + journal.len() + 1
        })
    }

    fn show(&self, index: usize, out: &mut Output<'_>) -> fmt::Result {
        let Some((journal, coverage)) = &self.answer else {
            return Ok(());
        };
        match index.checked_sub(journal.last_stack() as usize) {
            None => stack(out, journal, index as u32 + 1),
            Some(index) if index < journal.len() => {
                (journal.event(index)).map_or(Ok(()), |found| event(out, found))
            }
            Some(_) => end(out, coverage, journal.lost()),
        }
    }

    fn write(&mut self, text: &[u8], length: usize) -> Result {
        self.answer = None;
        if length > text.len() {
            complain!(
                "refs: refused {length} bytes: a request has at most {}",
                Self::MAX_WRITE
            );
            return Err(EINVAL);
        }
        self.obey(Request::parse(text).map_err(|fault| {
            complain!("refs: refused \"{}\": {fault}", quote(text));
            EINVAL
        })?)
    }
}
