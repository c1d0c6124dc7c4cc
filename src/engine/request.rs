// SPDX-License-Identifier: GPL-2.0

//! The requests of `kmemleak.d/query`.

use super::command::{number, Fault};
use super::record::Stamp;

/// Which allocations a request is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filter {
    pub(crate) min_age_ms: u64,
    pub(crate) min_size: usize,
    pub(crate) max_size: Option<usize>,
    pub(crate) since: Option<Stamp>,
}

impl Filter {
    fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Self, Fault> {
        let mut filter = Self::default();
        for word in words {
            let mut parts = word.splitn(2, |&byte| byte == b'=');
            let key = parts.next().unwrap_or_default();
            let value = number(parts.next().unwrap_or_default());
            match key {
                b"min_age_ms" => filter.min_age_ms = value?,
                b"min_size" => filter.min_size = value? as usize,
                b"max_size" => filter.max_size = Some(value? as usize),
                b"since" => filter.since = Some(Stamp(value?)),
                _ => return Err(Fault::Unknown),
            }
        }
        Ok(filter)
    }

    pub(crate) fn admits(&self, size: usize, stamp: Stamp, age_ms: u64) -> bool {
        age_ms >= self.min_age_ms
            && size >= self.min_size
            && self.max_size.is_none_or(|most| size <= most)
            && self.since.is_none_or(|since| !stamp.is_before(since))
    }
}

/// The addresses that one search for holders is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Subjects {
    addresses: [usize; Self::MOST],
    count: usize,
}

impl Subjects {
    pub(crate) const MOST: usize = 12;

    fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Self, Fault> {
        let mut subjects = Self::default();
        for word in words {
            let place = subjects.addresses.get_mut(subjects.count);
            *place.ok_or(Fault::Unknown)? = number(word)? as usize;
            subjects.count += 1;
        }
        (subjects.count > 0)
            .then_some(subjects)
            .ok_or(Fault::NotANumber)
    }

    pub(crate) fn addresses(&self) -> &[usize] {
        self.addresses.get(..self.count).unwrap_or_default()
    }
}

/// A request. docs/interface.md says what each one means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request<'a> {
    Leaks,
    Mark,
    Audit(Filter),
    Check(Filter),
    Canary,
    Plug,
    Usage(Filter),
    Objects(Filter),
    Samples(usize, Filter),
    Why(usize),
    Holders(Subjects),
    Module(&'a [u8]),
    Older,
    Pages(Filter),
}

impl<'a> Request<'a> {
    pub(crate) fn parse(text: &'a [u8]) -> Result<Self, Fault> {
        let mut words = (text.split(u8::is_ascii_whitespace)).filter(|word| !word.is_empty());
        let request = match words.next().unwrap_or_default() {
            b"leaks" => Self::Leaks,
            b"mark" => Self::Mark,
            b"canary" => Self::Canary,
            b"plug" => Self::Plug,
            b"older" => Self::Older,
            b"pages" => Self::Pages(Filter::parse(&mut words)?),
            b"check" => Self::Check(Filter::parse(&mut words)?),
            b"audit" => Self::Audit(Filter::parse(&mut words)?),
            b"usage" => Self::Usage(Filter::parse(&mut words)?),
            b"objects" => Self::Objects(Filter::parse(&mut words)?),
            b"samples" => Self::Samples(
                number(words.next().unwrap_or_default())? as usize,
                Filter::parse(&mut words)?,
            ),
            b"why" => Self::Why(number(words.next().unwrap_or_default())? as usize),
            b"holders" => Self::Holders(Subjects::parse(&mut words)?),
            b"module" => Self::Module(words.next().ok_or(Fault::Unknown)?),
            _ => return Err(Fault::Unknown),
        };
        match words.next() {
            None => Ok(request),
            Some(_) => Err(Fault::Unknown),
        }
    }
}
