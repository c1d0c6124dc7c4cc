// SPDX-License-Identifier: GPL-2.0

//! Remembered walks, each with the number of the stack that it gave.
//!
//! Where a walk looks next depends only on the return addresses that it has seen. So if those of a
//! remembered walk are all in their places again, it is the same walk, and needs no rule and no
//! interning. Walks that begin alike share their first steps. Where the stack holds another address
//! than a step expects, a *fork* leads to the rest of the walk that had that one.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use super::backtrace::{Ip, MAX_DEPTH};
use super::record::StackId;

/// One thing that a walk did. Offsets are from the *base*, which is at first the stack pointer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Move {
    value: u32,
    offset: u32,
}

impl Move {
    /// These are in place of an offset. No stack is so large.
    const END: u32 = u32::MAX;
    const REBASE: u32 = u32::MAX - 1;
    /// The rarer kinds. The value has the offset, or [`Self::REGISTER`], under what is subtracted.
    const REBASE_OTHERWISE: u32 = u32::MAX - 2;
    const REGISTER: u16 = u16::MAX;

    /// It found this return address there.
    pub(crate) fn found(ip: Ip, offset: usize) -> Option<Self> {
        Some(Self {
            value: ip.0,
            offset: Self::fit(offset)?.into(),
        })
    }

    /// The base became the word there, or else the first frame's `bp`, less `below`.
    pub(crate) fn rebase(offset: Option<usize>, below: u16) -> Option<Self> {
        let place = offset.map_or(Some(Self::REGISTER), Self::fit)?;
        Some(Self {
            value: (u32::from(below) << 16) | u32::from(place),
            offset: match (offset, below) {
                (Some(_), 0) => Self::REBASE,
                _ => Self::REBASE_OTHERWISE,
            },
        })
    }

    fn fit(offset: usize) -> Option<u16> {
        (u16::try_from(offset).ok()).filter(|&offset| offset != Self::REGISTER)
    }
}

/// The moves of one walk.
#[derive(Debug)]
pub(crate) struct Trail {
    moves: [Move; Self::MOST],
    /// More than [`Self::MOST`] if the walk cannot be remembered.
    length: usize,
}

impl Trail {
    const MOST: usize = 2 * MAX_DEPTH;

    /// That of a walk from the frame at `ip`.
    pub(crate) fn new(ip: Ip) -> Self {
        let mut trail = Self {
            moves: Default::default(),
            length: 0,
        };
        trail.add(Move::found(ip, 0));
        trail
    }

    /// `None` stands for what no [`Move`] can say.
    pub(crate) fn add(&mut self, step: Option<Move>) {
        self.length = match step.zip(self.moves.get_mut(self.length)) {
            Some((step, place)) => {
                *place = step;
                self.length + 1
            }
            None => usize::MAX,
        };
    }

    fn moves(&self) -> Option<&[Move]> {
        self.moves.get(..self.length)
    }
}

/// The stack of the running code, as a remembered walk goes up it.
pub(crate) trait Cursor {
    /// Moves on if the next return address, which was at `offset` last time, is `ip`.
    fn passes(&mut self, offset: u32, ip: Ip) -> bool;
    /// Moves on, and gives the next return address. `None` if that is off the stack.
    fn next(&mut self, offset: u32) -> Option<Ip>;
    /// As [`Move::rebase`] says.
    fn rebase(&mut self, offset: Option<u32>, below: u32) -> Option<()>;
}

/// What a walk is asked for, and a guess at what sets it apart from others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Root {
    /// From 1 to [`MAX_DEPTH`].
    pub(crate) depth: usize,
    pub(crate) hint: Ip,
}

/// A [`Move`] in the table. It does not change while a fork leads to it.
#[derive(Debug)]
struct Step {
    value: AtomicU32,
    offset: AtomicU32,
}

impl Step {
    const fn new() -> Self {
        Self {
            value: AtomicU32::new(0),
            offset: AtomicU32::new(0),
        }
    }

    #[inline(always)]
    fn value(&self) -> u32 {
        self.value.load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn offset(&self) -> u32 {
        self.offset.load(Ordering::Relaxed)
    }
}

/// The walks that are remembered. All zeros is an empty table.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Paths {
    /// The first few are not used: a fork from one of those begins the walks of that depth.
    steps: [Step; Self::STEPS],
    /// From the top: the address that was found, the step that expected another, and where to go on.
    forks: [AtomicU64; Self::FORKS],
    /// The steps that have been given out.
    used: AtomicU32,
}

impl Default for Paths {
    fn default() -> Self {
        Self {
            steps: [const { Step::new() }; Self::STEPS],
            forks: [const { AtomicU64::new(0) }; Self::FORKS],
            used: AtomicU32::new(0),
        }
    }
}

impl Paths {
    /// So many steps are compared in a row, with no test of where they are.
    const GROUP: usize = MAX_DEPTH + 3;
    const FIRST: usize = MAX_DEPTH + 1;
    const STEPS: usize = (1 << u16::BITS) + Self::GROUP;
    const ROOM: u32 = u16::MAX as u32 - Self::FIRST as u32;
    const FORKS: usize = 1 << 14;
    /// The places that a fork can have.
    const PROBES: usize = 16;

    /// The stack that a walk from the frame at `ip` would give, if that walk is remembered.
    #[inline(always)]
    pub(crate) fn recall(&self, root: Root, ip: Ip, mut stack: impl Cursor) -> Option<StackId> {
        let mut steps = self.fork(self.root(root), root.hint)?;
        steps = match steps[0].value() == ip.0 {
            true => self.after(&steps[0]),
            false => self.fork(&steps[0], ip)?,
        };
        // A fork leads to a later step, so this ends.
        loop {
            /// A loop would take twice as long, and the compiler does not unroll this one.
            macro_rules! first_to_differ {
                ($($index:literal)*) => {
                    $(if !stack.passes(steps[$index].offset(), Ip(steps[$index].value())) {
                        // This keeps the way out from being prepared at each step.
                        core::hint::black_box(());
                        &steps[$index]
                    } else)* {
                        &steps[Self::GROUP - 1]
                    }
                };
            }
            let step = first_to_differ!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17);
            steps = match step.offset() {
                Move::END => return Some(StackId(step.value())),
                Move::REBASE => stack
                    .rebase(Some(step.value()), 0)
                    .map(|()| self.after(step))?,
                Move::REBASE_OTHERWISE => {
                    let offset =
                        Some(step.value() as u16).filter(|&offset| offset != Move::REGISTER);
                    stack.rebase(offset.map(u32::from), step.value() >> 16)?;
                    self.after(step)
                }
                offset => match stack.next(offset)? {
                    found if found.0 == step.value() => self.after(step),
                    found => self.fork(step, found)?,
                },
            };
        }
    }

    #[inline(always)]
    fn root(&self, root: Root) -> &Step {
        &self.steps[usize::from(root.depth as u8)]
    }

    #[inline(always)]
    fn group(&self, first: u16) -> &[Step; Self::GROUP] {
        /// Never used: the array has a whole group after the last number.
        static NONE: [Step; Paths::GROUP] = [const { Step::new() }; Paths::GROUP];
        self.steps[first.into()..].first_chunk().unwrap_or(&NONE)
    }

    #[inline(always)]
    fn number(&self, step: &Step) -> u16 {
        let offset = (core::ptr::from_ref(step).addr()).wrapping_sub(self.steps.as_ptr().addr());
        (offset / size_of::<Step>()) as u16
    }

    #[inline(always)]
    fn after(&self, step: &Step) -> &[Step; Self::GROUP] {
        self.group(self.number(step).wrapping_add(1))
    }

    /// The key of a fork, and its first place.
    #[inline(always)]
    fn key(&self, step: &Step, found: Ip) -> (u64, usize) {
        let number = self.number(step);
        let hash = (found.0 ^ u32::from(number)).wrapping_mul(0x9e37_79b9);
        (
            (u64::from(found.0) << 32) | (u64::from(number) << 16),
            (hash >> (u32::BITS - Self::FORKS.ilog2())) as usize,
        )
    }

    #[inline(always)]
    fn target(word: u64, key: u64) -> Option<u16> {
        u16::try_from(word ^ key).ok()
    }

    fn places(&self, first: usize) -> impl Iterator<Item = &AtomicU64> {
        (first..first + Self::PROBES).map(|place| &self.forks[place % Self::FORKS])
    }

    /// Where a walk goes on that has `found` another address than `step` expects.
    #[inline(always)]
    fn fork(&self, step: &Step, found: Ip) -> Option<&[Step; Self::GROUP]> {
        let (key, mut place) = self.key(step, found);
        let mut probes = 1..Self::PROBES;
        loop {
            let word = self.forks[place].load(Ordering::Acquire);
            if let Some(first) = Self::target(word, key) {
                return Some(self.group(first));
            }
            place = probes
                .next()
                .filter(|_| word != 0)
                .map(|_| (place + 1) % Self::FORKS)?;
        }
    }

    /// Remembers a walk, if there is room.
    pub(crate) fn remember(&self, root: Root, trail: &Trail, stack: StackId) {
        let Some(mut moves) = trail.moves() else {
            return;
        };
        let mut fork = (self.root(root), root.hint);
        while let Some([first, ..]) = self.fork(fork.0, fork.1) {
            let steps = &self.steps[self.number(first).into()..];
            let Some(same) =
                (moves.iter().zip(steps)).position(|(new, old)| new.value != old.value())
            else {
                // It is there already.
                return;
            };
            // The rules for an address never differ, but a stack can be damaged.
            if moves[same].offset != steps[same].offset() {
                return;
            }
            fork = (&steps[same], Ip(moves[same].value));
            moves = &moves[same + 1..];
        }
        let end = Move {
            value: stack.0,
            offset: Move::END,
        };
        if let Some(at) = self.take_steps(moves.len() + 1) {
            for (step, new) in self.steps.iter().skip(at).zip(moves.iter().chain([&end])) {
                step.value.store(new.value, Ordering::Relaxed);
                step.offset.store(new.offset, Ordering::Relaxed);
            }
            self.add_fork(fork.0, fork.1, at);
        }
    }

    fn take_steps(&self, count: usize) -> Option<usize> {
        let before =
            (!self.is_full()).then(|| self.used.fetch_add(count as u32, Ordering::AcqRel))?;
        (before.saturating_add(count as u32) <= Self::ROOM).then(|| Self::FIRST + before as usize)
    }

    fn add_fork(&self, step: &Step, found: Ip, to: usize) {
        let (key, first) = self.key(step, found);
        let is_there = self.places(first).any(|place| {
            (place.compare_exchange(0, key | to as u64, Ordering::Release, Ordering::Relaxed))
                .map_or_else(|other| Self::target(other, key).is_some(), |_| true)
        });
        if !is_there {
            self.close();
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.used.load(Ordering::Relaxed) >= Self::ROOM
    }

    fn close(&self) {
        self.used.fetch_max(Self::ROOM, Ordering::Relaxed);
    }

    /// Forgets every walk, but for those that are being remembered meanwhile.
    pub(crate) fn forget(&self) {
        (self.forks.iter()).for_each(|place| place.store(0, Ordering::Relaxed));
    }

    /// Forgets every walk, and makes room for new ones. One caller at a time.
    ///
    /// `wait` must outlast each call of [`Self::recall`] and [`Self::remember`] that has begun.
    pub(crate) fn renew(&self, wait: impl Fn()) {
        self.close();
        wait();
        self.forget();
        wait();
        self.used.store(0, Ordering::Release);
    }
}
