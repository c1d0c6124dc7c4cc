// SPDX-License-Identifier: GPL-2.0

//! The events of one session, and their backtraces.
//!
//! All of its memory is there from the start, and adding to it takes no lock, so a debug exception
//! can. It is read only once nothing adds to it any longer.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::budget::Claim;
use crate::engine::backtrace::{Backtrace, Ip};
use crate::engine::intern::{Node, Nodes, Table};
use crate::engine::mark::List as _;
use crate::engine::ranges::Span;
use crate::engine::refs::Event;
use crate::sys::private::{self, List, PrivateBox};
use crate::sys::symbols::Buffer;
use crate::sys::{random, task, watch};

const WORDS: usize = Backtrace::WORDS;

struct Entry([AtomicU64; 3]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Entry {}

struct Stacks([Node<WORDS, ()>; 4096]);

// SAFETY: Its nodes are.
unsafe impl Zeroable for Stacks {}

impl Nodes<WORDS> for Stacks {
    type Data = ();

    fn get(&self, id: u32) -> Option<&Node<WORDS, ()>> {
        self.0.get(id as usize)
    }

    fn limit(&self) -> u32 {
        self.0.len() as u32 - 1
    }
}

/// The symbols of the stacks, each a line of `text`.
#[derive(Default)]
struct Names {
    text: List<u8>,
    /// By the number of the stack. Empty until it has been named.
    lines: List<Range<usize>>,
}

impl Names {
    fn add(&mut self, id: usize, backtrace: &Backtrace) -> Result {
        while self.lines.len() <= id {
            self.lines.add(0..0)?;
        }
        if self.lines[id].is_empty() {
            let (start, mut buffer) = (self.text.len(), Buffer::new());
            for ip in backtrace.frames() {
                (self.text).extend_from_slice(buffer.describe(ip.address()), GFP_KERNEL)?;
                self.text.add(b'\n')?;
            }
            self.lines[id] = start..self.text.len();
        }
        Ok(())
    }
}

#[pin_data]
pub(crate) struct Journal {
    entries: List<Entry>,
    /// How many entries have been taken.
    length: AtomicUsize,
    watches: AtomicU32,
    lost: AtomicU64,
    table: PrivateBox<Table<WORDS, 1024>>,
    stacks: PrivateBox<Stacks>,
    /// Its lock also makes its holder the table's one collector.
    #[pin]
    names: Mutex<Names>,
    _claim: Claim,
}

impl Journal {
    pub(super) const MOST_EVENTS: usize = 1 << 18;

    /// With room for so many events, or for as many as the budget allows.
    pub(super) fn new(events: usize) -> Result<Arc<Self>> {
        let claim = Claim::up_to(events * size_of::<Entry>());
        let entries = private::zeroed_list(claim.bytes() / size_of::<Entry>())?;
        let mut table = private::zeroed::<Table<WORDS, 1024>>()?;
        table.salt(random());
        let stacks = private::zeroed()?;
        let journal = pin_init!(Self {
            entries,
            length: AtomicUsize::new(0),
            watches: AtomicU32::new(0),
            lost: AtomicU64::new(0),
            table,
            stacks,
            names <- new_mutex!(Names::default()),
            _claim: claim,
        });
        Arc::pin_init(journal, GFP_KERNEL)
    }

    /// Whether to begin another watch. The rest of the room is for those that have begun.
    pub(super) fn has_room(&self) -> bool {
        self.len() < self.entries.len() / 2
    }

    /// Gives the number of a new watch, which is never zero. Any context.
    pub(super) fn begin(&self, object: usize, offset: u32, value: i32) -> u32 {
        let watch = self.watches.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        let event = Event::Begin {
            object,
            offset,
            value,
        };
        self.conclude(watch, event);
        watch
    }

    /// Adds a write. They leave an eighth of the room, so that each watch can be given its end.
    /// Any context.
    pub(super) fn note(&self, watch: u32, event: impl FnOnce() -> Event) {
        self.add(self.entries.len() / 8 * 7, watch, event);
    }

    /// Whether something has found no room. Any context.
    pub(super) fn has_overflowed(&self) -> bool {
        self.lost() > 0
    }

    /// Adds any other event. Any context.
    pub(super) fn conclude(&self, watch: u32, event: Event) {
        self.add(self.entries.len(), watch, || event);
    }

    fn add(&self, limit: usize, watch: u32, event: impl FnOnce() -> Event) {
        let next = |length: usize| (length < limit).then_some(length + 1);
        let index = (self.length).fetch_update(Ordering::Relaxed, Ordering::Relaxed, next);
        let Some(entry) = index.ok().and_then(|index| self.entries.get(index)) else {
            self.lost.fetch_add(1, Ordering::Relaxed);
            return;
        };
        for (word, value) in entry.0.iter().zip(event().to_words(watch)) {
            word.store(value, Ordering::Relaxed);
        }
    }

    /// The number of a backtrace, or zero if there is no room for it. Any context.
    pub(super) fn intern(&self, backtrace: &Backtrace) -> u32 {
        let (stacks, key) = (&*self.stacks, backtrace.to_words());
        (self.table.find(stacks, &key))
            .or_else(|| self.table.insert(stacks, &key, |_| true, |()| {}).ok())
            .unwrap_or(0)
    }

    /// Looks up the symbols of the stacks that are new. May sleep.
    pub(super) fn name_stacks(&self) {
        self.seal([Span::default(); 2]);
    }

    /// Prepares for `code` to be freed: its frames keep their names, and later code at the same
    /// addresses gets stacks of its own.
    fn seal(&self, code: [Span; 2]) {
        let is_going = |ip: Ip| code.iter().any(|code| code.contains(ip.address()));
        let mut names = self.names.lock();
        for (id, stack) in self.table.iter(&*self.stacks) {
            let backtrace = Backtrace::from_words(stack.key());
            // Without memory the frames have no names, and nothing worse.
            let _ = names.add(id as usize, &backtrace);
            if backtrace.frames().any(is_going) {
                self.table.retire(&*self.stacks, id);
            }
            task::give_way();
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.length.load(Ordering::Relaxed)
    }

    /// With the number of its watch.
    pub(crate) fn event(&self, index: usize) -> Option<(u32, Event)> {
        let words = self.entries.get(index)?.0.each_ref();
        Event::from_words(words.map(|word| word.load(Ordering::Relaxed)))
    }

    /// How many events found no room.
    pub(crate) fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    /// The highest number of a stack.
    pub(crate) fn last_stack(&self) -> u32 {
        self.table.highest()
    }

    /// Visits a stack's frames, each with its symbol as `%pS` printed it. May sleep.
    pub(crate) fn try_for_each_frame<E>(
        &self,
        id: u32,
        mut visit: impl FnMut(Ip, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(stack) = self.stacks.get(id).filter(|stack| stack.is_used()) else {
            return Ok(());
        };
        let (names, backtrace) = (self.names.lock(), Backtrace::from_words(stack.key()));
        let text = (names.lines.get(id as usize)).and_then(|lines| names.text.get(lines.clone()));
        let mut symbols = text.unwrap_or_default().split(|&byte| byte == b'\n');
        for ip in backtrace.frames() {
            visit(ip, symbols.next().unwrap_or_default())?;
        }
        Ok(())
    }
}

impl watch::Observer for Journal {
    fn notify(&self, event: watch::Event) {
        match event {
            watch::Event::ModuleLive(module) => self.seal([module.init_text, Span::default()]),
            watch::Event::ModuleGoing(module) => self.seal([module.init_text, module.text]),
            _ => {}
        }
    }
}
