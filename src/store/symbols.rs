// SPDX-License-Identifier: GPL-2.0

//! Names for code that is gone.
//!
//! Just before a module's code is freed, the symbols of the frames in it are saved, and the stacks
//! that have those frames are retired, so that new code at the same addresses gets stacks of its
//! own. Each such event ends an *epoch*. A stack notes the epoch in which it was made, and a saved
//! symbol the one in which it stopped being true.

use core::fmt::Write;
use core::sync::atomic::{AtomicU32, Ordering};

use kernel::prelude::*;
use kernel::rbtree::RBTree;
use kernel::sync::{new_mutex, Mutex, MutexGuard};

use super::{StackNode, Store};
use crate::engine::backtrace::Ip;
use crate::engine::ranges::Span;
use crate::engine::record::Stamp;
use crate::engine::symbol::Symbol;
use crate::sys::private::{List, Text};
use crate::sys::symbols::Buffer;
use crate::sys::watch::{Module, ModuleName};
use crate::sys::{clock, compat, task};

/// The latest unloading of a module.
#[derive(Clone, Copy)]
pub(crate) struct Departure {
    pub(crate) name: ModuleName,
    /// Its code was freed in the epochs after the first of these, up to the second.
    epochs: (u32, u32),
    /// Where its code and data began and ended.
    parts: [(Ip, Ip); 4],
    time: Stamp,
}

struct Saved {
    text: KVec<u8>,
    is_used: bool,
}

/// What has been saved. Its lock also makes its holder the stack table's one collector.
#[derive(Default)]
pub(super) struct History {
    saved: RBTree<(Ip, u32), Saved>,
    /// Oldest first, each with whether it still awaits its verdict.
    departures: KVec<(Departure, bool)>,
    /// Stacks retired since the last collection.
    pub(super) retired: usize,
}

impl History {
    const MAX_DEPARTURES: usize = 256;
    /// Beyond about this many that wait for a verdict, one module's oldest departures share one.
    const MAX_REPEATS: usize = 8;

    /// The symbol that was saved for a frame of `stack`, and the epoch that ended it.
    fn find(&mut self, stack: &StackNode, ip: Ip) -> Option<(&[u8], u32)> {
        let key = (
            ip,
            stack.data.epoch.load(Ordering::Relaxed).saturating_add(1),
        );
        let &key = compat::first_from(&mut self.saved, &key)?.current().0;
        (key.0 == ip).then_some((&self.saved.get(&key)?.text, key.1))
    }

    /// Drops the symbols that none of `stacks` needs.
    pub(super) fn keep_only<'a>(&mut self, stacks: impl Iterator<Item = &'a StackNode>) {
        for stack in stacks {
            for ip in stack.backtrace().addresses() {
                let epoch = self.find(stack, ip).map(|(_, epoch)| epoch);
                if let Some(saved) = epoch.and_then(|epoch| self.saved.get_mut(&(ip, epoch))) {
                    saved.is_used = true;
                }
            }
            task::give_way();
        }
        let mut cursor = compat::first(&mut self.saved);
        while let Some(mut at) = cursor {
            cursor = if core::mem::take(&mut at.current_mut().1.is_used) {
                at.move_next()
            } else if at.peek_next().is_some() {
                at.remove_current().0
            } else {
                at.remove_current();
                None
            };
        }
    }
}

/// The symbols of the frames in the stack table.
#[pin_data]
pub(crate) struct Symbols {
    epoch: AtomicU32,
    #[pin]
    history: Mutex<History>,
}

impl Symbols {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            epoch: AtomicU32::new(0),
            history <- new_mutex!(History::default()),
        })
    }

    /// Changes whenever a module is loaded or unloaded.
    pub(crate) fn epoch(&self) -> u32 {
        self.epoch.load(Ordering::Relaxed)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    /// A frame of `stack` as `%pS` printed it when the stack was taken. May sleep.
    pub(crate) fn describe<'a>(
        &self,
        stack: &StackNode,
        ip: Ip,
        buffer: &'a mut Buffer,
    ) -> &'a [u8] {
        let mut history = self.lock();
        match history.find(stack, ip) {
            Some((text, _)) => buffer.hold(text),
            None => buffer.describe(ip.address()),
        }
    }

    /// Whether a frame of `stack` was in the module that left.
    pub(crate) fn was_in(&self, departure: &Departure, stack: &StackNode, ip: Ip) -> bool {
        let (after, until) = departure.epochs;
        stack.is_retired()
            && self.lock().find(stack, ip).is_some_and(|(text, epoch)| {
                let module = Symbol::parse(text).and_then(|symbol| symbol.module);
                after < epoch && epoch <= until && module == Some(departure.name.as_bytes())
            })
    }

    /// Whether a frame of `stack` was in a module that has been unloaded since.
    pub(crate) fn has_departed(&self, stack: &StackNode, ip: Ip) -> bool {
        let mut history = self.lock();
        let Some((name, epoch)) = history.find(stack, ip).and_then(|(text, epoch)| {
            Some((ModuleName::new(Symbol::parse(text)?.module?)?, epoch))
        }) else {
            return false;
        };
        // The code that starts a module is freed while the module stays.
        history.departures.iter().any(|(departure, _)| {
            departure.name.as_bytes() == name.as_bytes() && epoch <= departure.epochs.1
        })
    }

    /// What a pointer from the time `since` meant, if a module that was at `target` then has been
    /// unloaded: its symbol if one was saved, and otherwise the module's name. May sleep.
    pub(crate) fn describe_departed<'a>(
        &self,
        target: Ip,
        since: Stamp,
        buffer: &'a mut Text,
    ) -> Option<&'a [u8]> {
        let mut history = self.lock();
        let &(departure, _) = history.departures.iter().find(|(departure, _)| {
            since.is_before(departure.time)
                && (departure.parts.iter()).any(|&(start, end)| (start..end).contains(&target))
        })?;
        // Only return addresses are saved. The next one may be in the same function.
        let key = compat::first_from(&mut history.saved, &(target, 0)).map(|at| *at.current().0);
        let symbol = key.and_then(|key @ (ip, epoch)| {
            let symbol = Symbol::parse(&history.saved.get(&key)?.text)?;
            let offset = symbol.offset.checked_sub((ip.0 - target.0) as usize)?;
            (departure.epochs.0 < epoch && symbol.module == Some(departure.name.as_bytes()))
                .then_some(Symbol { offset, ..symbol })
        });
        buffer.0.clear();
        let mut add = |text: &[u8]| buffer.0.extend_from_slice(text, GFP_KERNEL).ok();
        add(symbol.map_or(departure.name.as_bytes(), |symbol| symbol.name))?;
        if let Some(Symbol { offset, size, .. }) = symbol {
            write!(buffer, "+{offset:#x}/{size:#x} [").ok()?;
            for text in [departure.name.as_bytes(), b"]"] {
                buffer.0.extend_from_slice(text, GFP_KERNEL).ok()?;
            }
        }
        Some(&buffer.0)
    }

    pub(crate) fn departure(&self, name: &ModuleName) -> Option<Departure> {
        let history = self.lock();
        let mut departures = history.departures.iter().map(|&(departure, _)| departure);
        departures.rfind(|departure| departure.name.as_bytes() == name.as_bytes())
    }

    /// The departures that have had no verdict yet. Each is given once.
    pub(crate) fn take_pending(&self) -> Result<List<Departure>> {
        let mut pending = List::new();
        for (departure, is_pending) in self.lock().departures.iter_mut() {
            if core::mem::take(is_pending) {
                pending.push(*departure, GFP_KERNEL)?;
            }
        }
        Ok(pending)
    }
}

impl Store {
    /// Prepares for `code`, which no longer runs, to be freed. May sleep.
    pub(super) fn seal(&self, code: [Span; 2]) {
        let mut history = self.symbols.lock();
        let epoch = self.symbols.epoch().saturating_add(1);
        let mut buffer = Buffer::new();
        for (id, stack) in self.stacks.iter() {
            let is_going = |ip: &Ip| code.iter().any(|code| code.contains(ip.address()));
            for ip in stack.backtrace().addresses().filter(is_going) {
                if !stack.is_retired() {
                    self.stacks
                        .interner
                        .table
                        .retire(&self.stacks.interner.nodes, id.0);
                    history.retired += 1;
                }
                if history.find(stack, ip).is_none() {
                    // Without memory the frame loses its name, and nothing worse.
                    let _ = save(&mut history, (ip, epoch), buffer.describe(ip.address()));
                }
            }
            task::give_way();
        }
        self.forget_short_cuts();
        code.into_iter()
            .filter(|code| code.size() > 0)
            .for_each(|code| self.unwinder.forget(code));
        self.symbols.epoch.store(epoch, Ordering::Relaxed);
    }

    /// Notes that `module`, whose code has been sealed, is being unloaded. May sleep.
    pub(super) fn note_departure(&self, module: &Module, wants_verdict: bool) {
        let after = self
            .symbols
            .departure(&module.name)
            .map_or(0, |last| last.epochs.1);
        let departure = Departure {
            name: module.name,
            epochs: (after, self.symbols.epoch()),
            parts: (module.parts()).map(|part| (Ip::new(part.start), Ip::new(part.end))),
            time: clock::now(),
        };
        let departures = &mut self.symbols.lock().departures;
        departures.retain(|(old, is_pending)| {
            *is_pending || old.name.as_bytes() != module.name.as_bytes()
        });
        // One module that fails to start over and over must not push out all the others.
        let mut repeats = (0..departures.len())
            .filter(|&index| departures[index].0.name.as_bytes() == module.name.as_bytes());
        if let (Some(first), Some(second), Some(_)) = (
            repeats.next(),
            repeats.next(),
            repeats.nth(History::MAX_REPEATS),
        ) {
            departures[second].0.epochs.0 = departures[first].0.epochs.0;
            let _ = departures.remove(first);
        }
        if departures.len() == History::MAX_DEPARTURES {
            let _ = departures.remove(0);
        }
        let _ = departures.push((departure, wants_verdict), GFP_KERNEL);
    }
}

fn save(history: &mut History, key: (Ip, u32), symbol: &[u8]) -> Result {
    let mut text = KVec::new();
    text.extend_from_slice(symbol, GFP_KERNEL)?;
    let saved = Saved {
        text,
        is_used: false,
    };
    history
        .saved
        .try_create_and_insert(key, saved, GFP_KERNEL)
        .map(drop)
}
