// SPDX-License-Identifier: GPL-2.0

//! Unwinding from cached rules.
//!
//! How to get from a frame to its caller's is a function of the return address alone. The
//! kernel's unwinder looks that up afresh at every step. Here it is asked once for each address,
//! on a made-up stack whose words reveal what it did, and the answer is replayed from a table.
//! With frame pointers every frame has the same rule, and the table only tells sound addresses.

use core::sync::atomic::{AtomicU64, Ordering};

use super::backtrace::Ip;
use super::paths::{Cursor, Move, Trail};
use super::ranges::Span;
use super::WORD;

/// The registers that identify a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) ip: usize,
    pub(crate) sp: usize,
    pub(crate) bp: usize,
}

/// How to find the caller of the frame at some address.
///
/// Bits 0 to 15 are what to add to get its `sp`. Bits 16 to 23 say how many words below that it
/// saved `bp`, if it did. The rest are flags.
///
/// A function that aligns its frame may keep its caller's `sp` in it. Then the first bits say how
/// far below `bp` that is, and `bp` itself points to the caller's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rule(u32);

impl Rule {
    const SAVED_BP: u32 = 0xff << 16;
    const FROM_BP: u32 = 1 << 24;
    const HIDDEN: u32 = 1 << 25;
    /// The frame is the last: the entry of a system call, an interrupt or a thread.
    pub(crate) const END: Self = Self(1 << 26);
    /// Only the kernel's unwinder can go on from here.
    pub(crate) const UNSURE: Self = Self(1 << 27);

    const REALIGNED: u32 = 1 << 28;
    /// That of a frame whose `bp` points to its caller's, which the return address follows.
    pub(crate) const LINKED: Self = Self(Self::FROM_BP | (2 << 16) | (2 * WORD as u32));

    /// Marks a frame of the detector or the tracer, which no backtrace starts with.
    pub(crate) fn hidden(self) -> Self {
        Self(self.0 | Self::HIDDEN)
    }

    #[inline(always)]
    pub(crate) fn is_hidden(self) -> bool {
        self.0 & Self::HIDDEN != 0
    }

    #[inline(always)]
    fn is(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    #[inline(always)]
    fn is_plain(self) -> bool {
        self.0 & (Self::FROM_BP | Self::END.0 | Self::UNSURE.0) == 0
    }
}

/// A made-up stack, on which one step of an unwinder shows which rule it followed.
///
/// Each word holds its own index under a tag. `sp` and `bp` point into zones far apart.
#[derive(Debug)]
pub(crate) struct Bench(pub(crate) [usize; Self::WORDS]);

impl Bench {
    pub(crate) const WORDS: usize = 2048;
    const TAG: usize = 0x5a5a << 32;
    const SP_ZONE: Span = Span {
        start: WORD,
        end: 1024 * WORD,
    };
    const BP: usize = 1280 * WORD;
    const BP_ZONE: Span = Span {
        start: Self::BP,
        end: 1536 * WORD,
    };
    /// So many words below `bp` point into a zone of their own, as far into it as they are below.
    const KEPT_SPS: usize = 32;
    const KEPT_SP_ZONE: usize = 1100 * WORD;
    /// Where the word at `sp` points, as the link to the previous stack does on an IRQ stack.
    const OTHER_STACK: usize = 1536 * WORD;

    /// Fills the bench in. It must not move afterwards.
    pub(crate) fn lay_out(&mut self) {
        for (index, word) in self.0.iter_mut().enumerate() {
            *word = Self::TAG | index;
        }
        self.0[0] = self.base().wrapping_add(Self::OTHER_STACK);
        for below in 1..=Self::KEPT_SPS {
            self.0[Self::BP / WORD - below] =
                self.base().wrapping_add(Self::KEPT_SP_ZONE + below * WORD);
        }
    }

    fn base(&self) -> usize {
        self.0.as_ptr() as usize
    }

    pub(crate) fn start(&self, ip: usize) -> Frame {
        Frame {
            ip,
            sp: self.base(),
            bp: self.base().wrapping_add(Self::BP),
        }
    }

    /// The rule that led from [`Self::start`] to `caller`.
    pub(crate) fn infer(&self, caller: Frame) -> Rule {
        let sp = caller.sp.wrapping_sub(self.base());
        let offset = if Self::SP_ZONE.contains(sp) {
            sp as u32
        } else if Self::BP_ZONE.contains(sp) {
            (sp - Self::BP) as u32 | Rule::FROM_BP
        } else if Span::new(Self::KEPT_SP_ZONE + WORD, Self::KEPT_SPS * WORD).contains(sp) {
            (sp - Self::KEPT_SP_ZONE) as u32 | Rule::FROM_BP | Rule::REALIGNED
        } else if Span::from(Self::OTHER_STACK..Self::WORDS * WORD).contains(sp) {
            return Rule::END;
        } else {
            return Rule::UNSURE;
        };
        if sp % WORD != 0 || self.0.get(sp / WORD - 1) != Some(&caller.ip) {
            return Rule::UNSURE;
        }
        if offset & Rule::REALIGNED != 0 {
            return match caller.bp == self.0[Self::BP / WORD] {
                true => Rule(offset | (1 << 16)),
                false => Rule::UNSURE,
            };
        } else if caller.bp == self.start(0).bp {
            return Rule(offset);
        }
        let saved_at = if caller.bp == self.0[0] {
            0
        } else {
            caller.bp ^ Self::TAG
        };
        match (sp / WORD).checked_sub(saved_at) {
            Some(below @ 1..=255) => Rule(offset | ((below as u32) << 16)),
            _ => Rule::UNSURE,
        }
    }
}

/// The rules learned so far. Each address has two places. All zeros is an empty table.
#[derive(Debug)]
pub(crate) struct Rules([AtomicU64; Self::SIZE]);

impl Default for Rules {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; Self::SIZE])
    }
}

impl Rules {
    const SIZE: usize = 1 << 15;

    #[inline(always)]
    fn first_place(&self, ip: usize) -> &AtomicU64 {
        &self.0[ip % Self::SIZE]
    }

    fn second_place(&self, ip: usize) -> &AtomicU64 {
        &self.0[((ip as u32).wrapping_mul(0x9e37_79b9) >> (32 - Self::SIZE.ilog2())) as usize]
    }

    #[inline(always)]
    fn held(place: &AtomicU64, ip: usize) -> Option<Rule> {
        let word = place.load(Ordering::Relaxed);
        (Ip(word as u32).address() == ip).then_some(Rule((word >> 32) as u32))
    }

    /// The rule for `ip`. `learn` is asked if it is not known, and should [`Self::insert`] it.
    #[inline(always)]
    pub(crate) fn get(&self, ip: usize, learn: impl Fn(usize) -> Rule) -> Rule {
        match Self::held(self.first_place(ip), ip) {
            Some(rule) => rule,
            None => self.get_slowly(ip, learn),
        }
    }

    #[cold]
    #[inline(never)]
    fn get_slowly(&self, ip: usize, learn: impl Fn(usize) -> Rule) -> Rule {
        Self::held(self.second_place(ip), ip).unwrap_or_else(|| learn(ip))
    }

    pub(crate) fn insert(&self, ip: usize, rule: Rule) {
        let word = (u64::from(rule.0) << 32) | u64::from(ip as u32);
        let (first, second) = (self.first_place(ip), self.second_place(ip));
        // With both taken, take either in turn, so that no two addresses evict each other for ever.
        let (in_first, in_second) = (
            first.load(Ordering::Relaxed),
            second.load(Ordering::Relaxed),
        );
        let use_first =
            in_first == 0 || in_second != 0 && (in_first ^ in_second).count_ones() % 2 == 0;
        if use_first { first } else { second }.store(word, Ordering::Relaxed);
    }

    /// Forgets the rules of code that is going away.
    pub(crate) fn forget(&self, code: Span) {
        for place in &self.0 {
            let word = place.load(Ordering::Relaxed);
            if code.contains(Ip(word as u32).address()) {
                let _ = place.compare_exchange(word, 0, Ordering::Relaxed, Ordering::Relaxed);
            }
        }
    }
}

/// A stack that can be read.
pub(crate) trait Stack {
    /// The word at `address`, or `None` if that is not on the stack.
    fn word(&self, address: usize) -> Option<usize>;

    /// The caller's `bp` and the return address, if `bp` is a frame pointer into the stack.
    fn record(&self, bp: usize) -> Option<(usize, usize)> {
        (bp % WORD == 0).then(|| self.word(bp).zip(self.word(bp.wrapping_add(WORD))))?
    }
}

/// The part of a stack from some address up.
pub(crate) trait Window: Sized {
    /// The word so far into it.
    fn at(&self, offset: usize) -> Option<usize>;
    /// Whether that word is this return address.
    fn has(&self, offset: usize, ip: Ip) -> bool {
        self.at(offset).map(Ip::new) == Some(ip)
    }
    /// The part from `address` up, if that is in this one.
    fn from(&self, address: usize) -> Option<Self>;
}

/// The rules cannot finish this walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unsure;

/// A walk up a stack.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Walk {
    pub(crate) ip: usize,
    pub(crate) sp: usize,
    /// Few frames need `bp`, so only the last step that saved it is noted: its rule and result.
    saved_bp: (Rule, usize),
    first_bp: usize,
}

impl Walk {
    /// Bounds the hidden frames that a backtrace may start with.
    pub(crate) const MAX_HIDDEN: usize = 12;

    #[inline(always)]
    pub(crate) fn new(Frame { ip, sp, bp }: Frame) -> Self {
        Self {
            ip,
            sp,
            saved_bp: (Rule(0), 0),
            first_bp: bp,
        }
    }

    /// Moves to the caller by the frame's `rule`. False if there is none.
    #[inline(always)]
    pub(crate) fn step(&mut self, rule: Rule, stack: &impl Stack) -> Result<bool, Unsure> {
        if !rule.is_plain() {
            if rule.is(Rule::UNSURE) {
                return Err(Unsure);
            } else if rule.is(Rule::END) {
                return Ok(false);
            }
            self.sp = self.bp(stack).ok_or(Unsure)?;
            if rule.0 & Rule::REALIGNED != 0 {
                self.saved_bp = (rule, self.sp.wrapping_add(WORD));
                let kept_at = self.sp.wrapping_sub(usize::from(rule.0 as u16));
                self.sp = stack.word(kept_at).ok_or(Unsure)?;
                self.ip = stack.word(self.sp.wrapping_sub(WORD)).ok_or(Unsure)?;
                return Ok(true);
            }
        }
        self.sp = self.sp.wrapping_add(usize::from(rule.0 as u16));
        self.ip = stack.word(self.sp.wrapping_sub(WORD)).ok_or(Unsure)?;
        if rule.0 & Rule::SAVED_BP != 0 {
            self.saved_bp = (rule, self.sp);
        }
        Ok(true)
    }

    /// Where `bp` was saved, unless it still has its first value.
    #[inline(always)]
    fn place_of_bp(&self) -> Option<usize> {
        let below = usize::from((self.saved_bp.0 .0 >> 16) as u8);
        (below != 0).then(|| self.saved_bp.1.wrapping_sub(below * WORD))
    }

    #[inline(always)]
    fn bp(&self, stack: &impl Stack) -> Option<usize> {
        (self.place_of_bp()).map_or(Some(self.first_bp), |at| stack.word(at))
    }

    /// Like [`Self::step`], and notes what it did. The offsets in `trail` are from `base`.
    #[inline(always)]
    fn step_noted(
        &mut self,
        rule: Rule,
        stack: &impl Stack,
        (trail, base): (&mut Trail, &mut usize),
    ) -> Result<bool, Unsure> {
        let place_of_bp = self.place_of_bp();
        if !self.step(rule, stack)? {
            return Ok(false);
        }
        let bp_offset = place_of_bp.map(|at| at.wrapping_sub(*base));
        if rule.0 & Rule::REALIGNED != 0 {
            trail.add(Move::rebase(bp_offset, rule.0 as u16));
            trail.add(Move::rebase(Some(0), WORD as u16));
            *base = self.sp.wrapping_sub(WORD);
        } else if rule.0 & Rule::FROM_BP != 0 {
            trail.add(Move::rebase(bp_offset, 0));
            *base = self.sp.wrapping_sub(usize::from(rule.0 as u16));
        }
        let offset = self.sp.wrapping_sub(WORD).wrapping_sub(*base);
        trail.add(Move::found(Ip::new(self.ip), offset));
        Ok(true)
    }

    /// Fills `frames`, or as many of them as the stack has, and adds what it did to `trail`.
    #[inline(always)]
    pub(crate) fn collect(
        mut self,
        rule_for: &impl Fn(usize) -> Rule,
        stack: &impl Stack,
        frames: &mut [Ip],
        trail: &mut Trail,
    ) -> Result<(), Unsure> {
        let (mut rule, mut base) = (rule_for(self.ip), self.sp);
        let mut hidden = 1..Self::MAX_HIDDEN;
        while rule.is_hidden() {
            if hidden.next().is_none() || !self.step_noted(rule, stack, (trail, &mut base))? {
                return Err(Unsure);
            }
            rule = rule_for(self.ip);
        }
        let Some((last, frames)) = frames.split_last_mut() else {
            return Ok(());
        };
        for frame in frames {
            *frame = Ip::new(self.ip);
            if !self.step_noted(rule, stack, (trail, &mut base))? {
                return Ok(());
            }
            rule = rule_for(self.ip);
        }
        *last = Ip::new(self.ip);
        // Only its rule tells a trampoline from a caller.
        (!rule.is(Rule::UNSURE)).then_some(()).ok_or(Unsure)
    }
}

/// Like [`Walk::collect`], where every function keeps a frame pointer.
///
/// The chain ends at a link that leads nowhere on this stack. The entry of a system call clears
/// the link, and that of an interrupt or a thread makes it odd.
#[inline(always)]
pub(crate) fn follow_links(
    Frame { mut ip, mut bp, .. }: Frame,
    rule_for: &impl Fn(usize) -> Rule,
    stack: &impl Stack,
    frames: &mut [Ip],
    trail: &mut Trail,
) -> Result<(), Unsure> {
    // This may be a stack whose bounds are not known.
    stack.record(bp).ok_or(Unsure)?;
    let (mut rule, mut hidden) = (rule_for(ip), 0..Walk::MAX_HIDDEN);
    while rule == Rule::LINKED.hidden() {
        (bp, ip) = hidden.next().and(stack.record(bp)).ok_or(Unsure)?;
        trail.add(Move::found(Ip::new(ip), 0));
        rule = rule_for(ip);
    }
    let mut frames = frames.iter_mut();
    while let Some(frame) = frames.next() {
        if rule.is(Rule::UNSURE) {
            return Err(Unsure);
        }
        *frame = Ip::new(ip);
        if frames.len() == 0 {
            break;
        }
        let record = stack.record(bp);
        trail.add(Move::found(
            record.map_or(NO_LINK, |(_, ip)| Ip::new(ip)),
            0,
        ));
        let Some(record) = record else {
            break;
        };
        (bp, ip) = record;
        rule = rule_for(ip);
    }
    Ok(())
}

/// What the trail of [`follow_links`] has for a return address where the chain has ended.
pub(crate) const NO_LINK: Ip = Ip(u32::MAX);

/// A [`Cursor`] for the trails of [`Walk::collect`].
pub(crate) struct Offsets<S> {
    /// It begins at the base.
    pub(crate) stack: S,
    pub(crate) first_bp: usize,
}

impl<S: Window> Cursor for Offsets<S> {
    #[inline(always)]
    fn passes(&mut self, offset: u32, ip: Ip) -> bool {
        self.stack.has(offset as usize, ip)
    }

    #[inline(always)]
    fn next(&mut self, offset: u32) -> Option<Ip> {
        self.stack.at(offset as usize).map(Ip::new)
    }

    #[inline(always)]
    fn rebase(&mut self, offset: Option<u32>, below: u32) -> Option<()> {
        let base = offset.map_or(Some(self.first_bp), |offset| self.stack.at(offset as usize))?;
        self.stack = self.stack.from(base.wrapping_sub(below as usize))?;
        Some(())
    }
}

/// A [`Cursor`] for the trails of [`follow_links`].
pub(crate) struct Links<S> {
    pub(crate) stack: S,
    pub(crate) bp: usize,
}

impl<S: Stack> Cursor for Links<S> {
    #[inline(always)]
    fn passes(&mut self, _: u32, ip: Ip) -> bool {
        let record = self.stack.record(self.bp);
        (record.filter(|&(_, found)| Ip::new(found) == ip))
            .map(|(bp, _)| self.bp = bp)
            .is_some()
    }

    #[inline(always)]
    fn next(&mut self, _: u32) -> Option<Ip> {
        let Some((bp, ip)) = self.stack.record(self.bp) else {
            return Some(NO_LINK);
        };
        self.bp = bp;
        Some(Ip::new(ip))
    }

    #[inline(always)]
    fn rebase(&mut self, _: Option<u32>, _: u32) -> Option<()> {
        None
    }
}
