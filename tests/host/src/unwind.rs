// SPDX-License-Identifier: GPL-2.0

//! The rules are learned from a small model of the kernel's ORC unwinder, and replayed on stacks
//! that are built as calls would build them.

use std::cell::Cell;
use std::collections::BTreeMap;

use fastrand::Rng;

use crate::engine::backtrace::{Ip, MAX_DEPTH};
use crate::engine::paths::Trail;
use crate::engine::ranges::Span;
use crate::engine::unwind::{follow_links, Bench, Frame, Rule, Rules, Stack, Unsure, Walk};
use crate::engine::WORD;
use crate::seeds::{for_each_seed, one_in};

pub const TEXT: usize = 0xffff_ffff_8100_0000;
const STACK_TOP: usize = 0xffff_c900_0010_0000;

/// How a function has laid its frame out. Sizes are in words, the return address included.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    /// It leaves `bp` alone.
    Plain { size: usize },
    /// It has saved `bp` so far below its caller's `sp`, and uses the register for data.
    SavesBp { size: usize, below: usize },
    /// It has a frame pointer, and a size that only shows at run time.
    Framed,
    /// It has aligned its frame, and keeps its caller's `sp` so far below its frame pointer.
    Realigned { below: usize },
}

impl Layout {
    pub fn random(rng: &mut Rng) -> Self {
        let size = if one_in(rng, 8) {
            rng.usize(2..1000)
        } else {
            rng.usize(2..12)
        };
        match rng.usize(..4) {
            3 => Self::Realigned {
                below: rng.usize(1..8),
            },
            0 => Self::Plain { size: size - 1 },
            1 => Self::SavesBp {
                size,
                below: rng.usize(2..=size.min(7)),
            },
            _ => Self::Framed,
        }
    }

    /// One step of the kernel's unwinder.
    fn caller(self, frame: Frame, word: impl Fn(usize) -> usize) -> Frame {
        let (sp, below) = match self {
            Self::Plain { size } => (frame.sp + size * WORD, None),
            Self::SavesBp { size, below } => (frame.sp + size * WORD, Some(below)),
            Self::Framed => (frame.bp + 2 * WORD, Some(2)),
            Self::Realigned { below } => {
                let sp = word(frame.bp - below * WORD);
                return Frame {
                    ip: word(sp - WORD),
                    sp,
                    bp: word(frame.bp),
                };
            }
        };
        let bp = below.map_or(frame.bp, |below| word(sp - below * WORD));
        Frame {
            ip: word(sp - WORD),
            sp,
            bp,
        }
    }

    fn rule(self) -> Rule {
        infer(|start, word| self.caller(start, word))
    }
}

/// What the bench makes of an unwinder's step.
fn infer(step: impl Fn(Frame, &dyn Fn(usize) -> usize) -> Frame) -> Rule {
    let mut bench = Box::new(Bench([0; Bench::WORDS]));
    bench.lay_out();
    let word = |address| bench.0[(address - bench.0.as_ptr() as usize) / WORD];
    bench.infer(step(bench.start(TEXT), &word))
}

/// A stack, and the code that is on it. Only return addresses and saved registers can be read.
pub struct Calls {
    words: BTreeMap<usize, usize>,
    pub rules: BTreeMap<usize, Rule>,
    /// Innermost first.
    ips: Vec<usize>,
    pub frame: Frame,
}

impl Stack for Calls {
    fn word(&self, address: usize) -> Option<usize> {
        self.words.get(&address).copied()
    }
}

impl Calls {
    /// In an outermost function with this rule.
    pub fn new(rule: Rule) -> Self {
        Self {
            words: BTreeMap::new(),
            rules: [(TEXT, rule)].into(),
            ips: vec![TEXT],
            frame: Frame {
                ip: TEXT,
                sp: STACK_TOP,
                bp: 0,
            },
        }
    }

    /// Makes `count` more calls, each to a function of its own.
    fn call(self, rng: &mut Rng, count: usize, mark: fn(Rule) -> Rule) -> Self {
        self.call_with(rng, count, Layout::random, mark)
    }

    /// As [`Self::call`], where each function keeps a frame pointer.
    fn link(self, rng: &mut Rng, count: usize, mark: fn(Rule) -> Rule) -> Self {
        self.call_with(rng, count, |_| Layout::Framed, mark)
    }

    fn call_with(
        mut self,
        rng: &mut Rng,
        count: usize,
        layout: fn(&mut Rng) -> Layout,
        mark: fn(Rule) -> Rule,
    ) -> Self {
        for _ in 0..count {
            let layout = layout(rng);
            self.enter(rng, layout, self.frame.ip + 5, mark);
        }
        self
    }

    /// Calls a function, and runs it up to `at`.
    pub fn enter(&mut self, rng: &mut Rng, layout: Layout, at: usize, mark: fn(Rule) -> Rule) {
        let Frame { ip, sp, bp } = self.frame;
        self.words.insert(sp - WORD, ip);
        let (size, bp) = match layout {
            Layout::Plain { size } => (size, bp),
            Layout::SavesBp { size, below } => {
                self.words.insert(sp - below * WORD, bp);
                (size, rng.usize(..))
            }
            Layout::Realigned { below } => {
                let gap = rng.usize(3..10);
                self.words.insert(sp - gap * WORD, bp);
                self.words.insert(sp - (gap + below) * WORD, sp);
                (gap + below + rng.usize(..20), sp - gap * WORD)
            }
            Layout::Framed => {
                self.words.insert(sp - 2 * WORD, bp);
                (rng.usize(2..100), sp - 2 * WORD)
            }
        };
        self.frame = Frame {
            ip: at,
            sp: sp - size * WORD,
            bp,
        };
        (self.rules.entry(at)).or_insert_with(|| mark(layout.rule()));
        self.ips.insert(0, self.frame.ip);
    }

    fn linked_backtrace(&self, depth: usize) -> Result<Vec<usize>, Unsure> {
        let mut frames = vec![Ip(0); depth];
        follow_links(
            self.frame,
            &|ip| self.rules[&ip],
            self,
            &mut frames,
            &mut Trail::new(Ip(0)),
        )?;
        frames.retain(|&ip| ip != Ip(0));
        Ok(frames.iter().map(|ip| ip.address()).collect())
    }

    fn backtrace(&self, depth: usize) -> Result<Vec<usize>, Unsure> {
        let mut frames = vec![Ip(0); depth];
        Walk::new(self.frame).collect(
            &|ip| self.rules[&ip],
            self,
            &mut frames,
            &mut Trail::new(Ip(0)),
        )?;
        Ok(frames
            .iter()
            .map(|ip| ip.address())
            .take_while(|&ip| ip != 0)
            .collect())
    }
}

fn shown(rule: Rule) -> Rule {
    rule
}

#[test]
fn learned_rules_give_the_calls_that_built_the_stack() {
    for_each_seed(300, |rng| {
        let (count, hooks, depth) = (rng.usize(..24), rng.usize(..5), rng.usize(1..=MAX_DEPTH));
        let calls = Calls::new(Rule::END)
            .call(rng, count, shown)
            .call(rng, hooks, Rule::hidden);
        let expected = calls.ips.iter().copied().skip(hooks).take(depth);
        assert_eq!(calls.backtrace(depth), Ok(expected.collect()));
    });
}

#[test]
fn hidden_frames_are_left_out_only_at_the_start() {
    let rng = &mut Rng::with_seed(0);
    let calls = Calls::new(Rule::END)
        .call(rng, 2, Rule::hidden)
        .call(rng, 1, shown);
    assert_eq!(calls.backtrace(MAX_DEPTH), Ok(calls.ips.clone()));
}

#[test]
fn a_walk_gives_up_if_hidden_frames_are_too_many_or_all_there_is() {
    let rng = &mut Rng::with_seed(0);
    let calls = Calls::new(Rule::END).call(rng, Walk::MAX_HIDDEN - 1, Rule::hidden);
    assert_eq!(calls.backtrace(4), Ok(vec![TEXT]));
    assert_eq!(calls.call(rng, 1, Rule::hidden).backtrace(4), Err(Unsure));
    assert_eq!(Calls::new(Rule::END.hidden()).backtrace(4), Err(Unsure));
}

#[test]
fn a_trampoline_spoils_a_backtrace_even_as_its_last_frame() {
    let calls = Calls::new(Rule::UNSURE).call(&mut Rng::with_seed(0), 3, shown);
    assert_eq!(calls.backtrace(4), Err(Unsure));
    assert_eq!(calls.backtrace(3), Ok(calls.ips[..3].to_vec()));
}

#[test]
fn an_unsure_rule_is_not_followed_even_where_it_could_be() {
    let calls = Calls::new(Rule::END).call(&mut Rng::with_seed(0), 1, shown);
    let mut walk = Walk::new(Frame {
        ip: TEXT,
        sp: STACK_TOP,
        bp: STACK_TOP,
    });
    assert_eq!(walk.step(Rule::UNSURE, &calls), Err(Unsure));
}

#[test]
fn a_walk_that_leaves_the_stack_is_unsure() {
    let mut calls = Calls::new(Rule::END).call(&mut Rng::with_seed(0), 3, shown);
    calls.words.remove(&(STACK_TOP - WORD));
    assert_eq!(calls.backtrace(MAX_DEPTH), Err(Unsure));
}

#[test]
fn a_switch_to_another_stack_ends_the_backtrace() {
    let switch = |start: Frame, word: &dyn Fn(usize) -> usize| {
        Layout::Plain { size: 1 }.caller(
            Frame {
                sp: word(start.sp),
                ..start
            },
            word,
        )
    };
    assert_eq!(infer(switch), Rule::END);
}

#[test]
fn a_step_that_no_rule_can_replay_is_unsure() {
    let plain = Layout::Plain { size: 4 };
    assert_ne!(plain.rule(), Rule::UNSURE);
    let changes: [fn(&mut Frame); 5] = [
        |caller| caller.ip += 1,
        |caller| caller.sp += 4,
        |caller| caller.sp -= 4 * WORD,
        |caller| caller.sp = 0,
        |caller| caller.bp = 0,
    ];
    for (index, change) in changes.iter().enumerate() {
        let rule = infer(|start, word| {
            let mut caller = plain.caller(start, word);
            change(&mut caller);
            caller
        });
        assert_eq!(rule, Rule::UNSURE, "change {index}");
    }
    assert_eq!(Layout::Plain { size: 1100 }.rule(), Rule::UNSURE);
    assert_eq!(
        Layout::SavesBp {
            size: 300,
            below: 256
        }
        .rule(),
        Rule::UNSURE
    );
}

/// The cache of rules, with a count of its misses.
#[derive(Default)]
struct Cache {
    rules: Box<Rules>,
    misses: Cell<usize>,
}

impl Cache {
    fn check(&self, ip: usize, rule: Rule) {
        let learn = |ip| {
            self.misses.set(self.misses.get() + 1);
            self.rules.insert(ip, rule);
            rule
        };
        assert_eq!(self.rules.get(ip, learn), rule, "{ip:#x}");
    }
}

/// Addresses this far apart want the same place.
const COLLISION: usize = 1 << 20;

#[test]
fn two_addresses_that_collide_are_each_learned_once() {
    let cache = Cache::default();
    for _ in 0..3 {
        cache.check(TEXT + 1, Rule::END);
        cache.check(TEXT + 1 + COLLISION, Rule::UNSURE);
    }
    assert_eq!(cache.misses.get(), 2);
}

#[test]
fn an_overfull_cache_never_gives_the_rule_of_another_address() {
    let rules: Vec<Rule> = (1..=101)
        .map(|size| Layout::Plain { size }.rule())
        .collect();
    let (cache, mut rng) = (Cache::default(), Rng::with_seed(0));
    for _ in 0..200_000 {
        let offset = rng.usize(..1 << 17);
        cache.check(TEXT + offset, rules[offset % rules.len()]);
    }
}

#[test]
fn data_is_not_taken_for_code_with_the_same_low_bits() {
    let cache = Cache::default();
    cache.check(TEXT, Rule::END);
    assert_eq!(
        cache.rules.get(TEXT - (1 << 40), |_| Rule::UNSURE),
        Rule::UNSURE
    );
}

#[test]
fn only_the_rules_of_code_that_went_are_learned_again() {
    let (cache, module) = (Cache::default(), Span::new(TEXT + COLLISION, 0x1000));
    let (outside, inside) = (
        [TEXT, module.start - 1, module.end],
        [module.start, module.end - 1],
    );
    outside
        .iter()
        .chain(&inside)
        .for_each(|&ip| cache.check(ip, Rule::END));
    cache.rules.forget(module);
    cache.misses.set(0);
    outside.iter().for_each(|&ip| cache.check(ip, Rule::END));
    inside.iter().for_each(|&ip| cache.check(ip, Rule::UNSURE));
    assert_eq!(cache.misses.get(), inside.len());
}

#[test]
fn the_rule_for_frame_pointers_is_the_one_that_would_be_learned() {
    assert_eq!(Layout::Framed.rule(), Rule::LINKED);
}

#[test]
fn links_give_the_calls_that_built_the_stack_whatever_ends_them() {
    for_each_seed(300, |rng| {
        let (count, hooks, depth) = (rng.usize(1..24), rng.usize(..5), rng.usize(1..=MAX_DEPTH));
        let mut calls = Calls::new(Rule::LINKED);
        // A system call, an interrupt, or another stack.
        calls.frame.bp = [0, STACK_TOP - 2 * WORD + 1, STACK_TOP + 4096][rng.usize(..3)];
        let calls = calls.link(rng, count, shown).link(rng, hooks, Rule::hidden);
        let expected = calls.ips.iter().copied().skip(hooks).take(depth);
        assert_eq!(calls.linked_backtrace(depth), Ok(expected.collect()));
    });
}

#[test]
fn links_are_not_followed_past_a_trampoline_or_on_an_unknown_stack() {
    let rng = &mut Rng::with_seed(0);
    let calls = Calls::new(Rule::UNSURE).link(rng, 3, shown);
    assert_eq!(calls.linked_backtrace(4), Err(Unsure));
    assert_eq!(calls.linked_backtrace(3), Ok(calls.ips[..3].to_vec()));
    assert_eq!(Calls::new(Rule::LINKED).linked_backtrace(4), Err(Unsure));
    let calls = Calls::new(Rule::LINKED).link(rng, Walk::MAX_HIDDEN + 1, Rule::hidden);
    assert_eq!(calls.linked_backtrace(4), Err(Unsure));
}
