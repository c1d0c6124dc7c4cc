// SPDX-License-Identifier: GPL-2.0

//! What in an answer's leaks points into modules.
//!
//! A driver that loses what others allocated is in no backtrace, but may have left a callback or
//! a table of its own in it.

use kernel::prelude::*;

use super::{Catalog, Listing, TextId};
use crate::engine::backtrace::Ip;
use crate::engine::mark::List as _;
use crate::engine::symbol::Symbol;
use crate::scan::ByStack;
use crate::store::{Object, Walk};
use crate::sys::constants::MODULES_VADDR;
use crate::sys::memory::Pfn;
use crate::sys::private::{List, Text};
use crate::sys::symbols::Buffer;

/// A pointer in a leak.
pub(crate) struct Clue {
    /// The leak's index in the answer.
    leak: u32,
    pub(crate) offset: usize,
    pub(crate) target: Ip,
    /// The symbol as `%pS` prints it, or else the name of the module.
    pub(crate) name: TextId,
    pub(crate) has_departed: bool,
}

/// Gathers clues. The leaks of a stack are mostly alike, so only the first with a pointer gets it.
pub(super) struct Clues<'a> {
    walk: &'a Walk<'a>,
    catalog: &'a mut Catalog,
    clues: &'a mut List<Clue>,
    /// The pointers that each stack has a clue for, ended by zeros.
    known: ByStack<[Ip; Clues::EACH_STACK]>,
    text: Text,
}

impl<'a> Clues<'a> {
    const EACH_STACK: usize = 8;

    pub(super) fn new(
        walk: &'a Walk<'a>,
        catalog: &'a mut Catalog,
        clues: &'a mut List<Clue>,
    ) -> Self {
        Self {
            walk,
            catalog,
            clues,
            known: ByStack::default(),
            text: Text::default(),
        }
    }

    /// Takes the `word` that is `at` some address in `object`, the leak with the index `leak`.
    #[inline(always)]
    pub(super) fn consider(
        &mut self,
        leak: u32,
        object: &Object<'_>,
        at: usize,
        word: usize,
    ) -> Result {
        match word >= MODULES_VADDR {
            true => self.look_up(leak, object, at, Ip::new(word)),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn look_up(&mut self, leak: u32, object: &Object<'_>, at: usize, target: Ip) -> Result {
        let known = self.known.of(object.entry.head.stack())?;
        let place = (known.iter_mut()).find(|known| [target, Ip::default()].contains(known));
        let Some(place) = place.filter(|place| **place != target) else {
            return Ok(());
        };
        let mut buffer = Buffer::new();
        let departed =
            (self.walk.symbols()).describe_departed(target, object.entry.stamp, &mut self.text);
        // Small negative numbers are here too, and a search for their symbols would be slow.
        let name = departed.or_else(|| {
            Pfn::behind(target.address())?;
            let text = buffer.describe(target.address());
            Symbol::parse(text)?.module.map(|_| text)
        });
        let Some(name) = name else {
            return Ok(());
        };
        *place = target;
        self.clues.add(Clue {
            leak,
            offset: object.offset_of(at).unwrap_or(0),
            target,
            name: self.catalog.add_text(name)?,
            has_departed: departed.is_some(),
        })
    }
}

impl Listing {
    /// Those of the leak with this index.
    pub(crate) fn clues_of(&self, leak: usize) -> &[Clue] {
        let before = |leak| (self.clues).partition_point(|clue| (clue.leak as usize) < leak);
        (self.clues.get(before(leak)..before(leak + 1))).unwrap_or_default()
    }
}
