// SPDX-License-Identifier: GPL-2.0

//! The names that an answer uses, each looked up and kept once.

use kernel::prelude::*;

use super::Accounts;
use crate::engine::backtrace::Ip;
use crate::engine::mark::List as _;
use crate::engine::record::StackId;
use crate::engine::symbol::Symbol;
use crate::store::StackNode;
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::symbols::Buffer;
use crate::sys::task;

/// Some text in a [`Catalog`]. The default is empty.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct TextId {
    start: u32,
    length: u32,
}

/// The name of a slab cache. The default stands for none.
#[derive(Clone, Copy, Default)]
pub(crate) struct CacheName {
    pub(crate) text: TextId,
    pub(crate) is_shared: bool,
}

/// A return address, and its symbol as `%pS` prints it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Frame {
    pub(crate) ip: Ip,
    pub(crate) symbol: TextId,
}

/// A stack, by its frames' place in the catalog.
struct Stack {
    site: Frame,
    frames: core::ops::Range<usize>,
}

#[derive(Default)]
pub(crate) struct Catalog {
    text: List<u8>,
    frames: List<Frame>,
    stacks: List<Stack>,
    /// For each [`StackId`], one more than its index in `stacks`, or zero.
    known_stacks: List<u32>,
    /// Frames met lately, by address.
    known_frames: List<Frame>,
    known_caches: List<(Cache, CacheName)>,
}

impl Catalog {
    pub(crate) fn add_text(&mut self, text: &[u8]) -> Result<TextId> {
        let id = TextId {
            start: self.text.len().try_into().map_err(|_| ENOMEM)?,
            length: text.len() as u32,
        };
        self.text.extend_from_slice(text, GFP_KERNEL)?;
        Ok(id)
    }

    pub(crate) fn text(&self, id: TextId) -> &[u8] {
        let start = id.start as usize;
        self.text
            .get(start..start + id.length as usize)
            .unwrap_or_default()
    }

    pub(super) fn add_frame(
        &mut self,
        accounts: &Accounts,
        stack: &StackNode,
        ip: Ip,
    ) -> Result<Frame> {
        const PLACES: usize = 1 << 14;
        self.known_frames
            .resize(PLACES, Frame::default(), GFP_KERNEL)?;
        let place = ip.0 as usize % PLACES;
        // In a retired stack, an address may mean something that it does not elsewhere.
        let is_current = !stack.is_retired();
        if is_current && self.known_frames[place].ip == ip {
            return Ok(self.known_frames[place]);
        }
        task::pause()?;
        let symbol = self.add_text(accounts.store.symbols().describe(
            stack,
            ip,
            &mut Buffer::new(),
        ))?;
        let frame = Frame { ip, symbol };
        if is_current {
            self.known_frames[place] = frame;
        }
        Ok(frame)
    }

    /// Gives the stack's number in this catalog.
    pub(super) fn add_stack(&mut self, accounts: &Accounts, id: StackId) -> Result<u32> {
        let place = id.0 as usize;
        if self.known_stacks.len() <= place {
            self.known_stacks.resize(place + 1, 0, GFP_KERNEL)?;
        }
        if self.known_stacks[place] == 0 {
            let stack = accounts.store.stacks().get(id).ok_or(ENOENT)?;
            let first = self.frames.len();
            for ip in stack.backtrace().shown_frames() {
                let frame = self.add_frame(accounts, stack, ip)?;
                if !Symbol::parse(self.text(frame.symbol))
                    .is_some_and(|symbol| symbol.is_tracepoint())
                {
                    self.frames.add(frame)?;
                }
            }
            let site = self.add_frame(accounts, stack, accounts.charge_of(stack).site)?;
            let frames = first..self.frames.len();
            self.stacks.add(Stack { site, frames })?;
            self.known_stacks[place] = self.stacks.len() as u32;
        }
        Ok(self.known_stacks[place] - 1)
    }

    pub(crate) fn stack_count(&self) -> usize {
        self.stacks.len()
    }

    pub(crate) fn frames(&self, stack: u32) -> &[Frame] {
        let frames = self
            .stacks
            .get(stack as usize)
            .and_then(|stack| self.frames.get(stack.frames.clone()));
        frames.unwrap_or_default()
    }

    pub(crate) fn symbols(&self, stack: u32) -> impl Iterator<Item = &[u8]> {
        self.frames(stack)
            .iter()
            .map(|frame| self.text(frame.symbol))
    }

    pub(crate) fn site(&self, stack: u32) -> Frame {
        self.stacks
            .get(stack as usize)
            .map_or_else(Frame::default, |stack| stack.site)
    }

    pub(super) fn add_cache(&mut self, cache: Option<Cache>) -> Result<CacheName> {
        let Some(cache) = cache else {
            return Ok(CacheName::default());
        };
        match self
            .known_caches
            .binary_search_by_key(&cache, |&(known, _)| known)
        {
            Ok(index) => Ok(self.known_caches[index].1),
            Err(index) => {
                let name = CacheName {
                    text: self.add_text(cache.name(&mut [0; 64]).unwrap_or_default())?,
                    is_shared: cache.is_shared(),
                };
                self.known_caches.add((cache, name))?;
                self.known_caches[index..].rotate_right(1);
                Ok(name)
            }
        }
    }
}
