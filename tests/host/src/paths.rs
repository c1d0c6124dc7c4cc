// SPDX-License-Identifier: GPL-2.0

//! Remembered walks, against walks by the rules. The stacks come from one small program, so they
//! share call sites and depths, and differ anywhere.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::engine::backtrace::{Ip, MAX_DEPTH};
use crate::engine::paths::{Move, Paths, Root, Trail};
use crate::engine::record::StackId;
use crate::engine::unwind::{follow_links, Links, Offsets, Rule, Stack, Walk, Window};
use crate::seeds::{for_each_seed, pick};
use crate::unwind::{Calls, Layout, TEXT};

#[derive(Clone, Copy)]
struct View<'a>(&'a Calls, usize);

impl Window for View<'_> {
    fn at(&self, offset: usize) -> Option<usize> {
        self.0.word(self.1.wrapping_add(offset))
    }

    fn from(&self, address: usize) -> Option<Self> {
        (address >= self.1).then_some(Self(self.0, address))
    }
}

impl Stack for View<'_> {
    fn word(&self, address: usize) -> Option<usize> {
        self.0.word(address)
    }
}

/// Stacks and their numbers, as the store has them.
#[derive(Default)]
struct Store {
    paths: Box<Paths>,
    stacks: BTreeMap<Vec<Ip>, u32>,
    is_linked: bool,
}

impl Store {
    fn recall(&self, calls: &Calls, root: Root) -> Option<StackId> {
        let (frame, stack) = (calls.frame, View(calls, calls.frame.sp));
        match self.is_linked {
            true => (self.paths).recall(
                root,
                Ip::new(frame.ip),
                Links {
                    stack,
                    bp: frame.bp,
                },
            ),
            false => (self.paths).recall(
                root,
                Ip::new(frame.ip),
                Offsets {
                    stack,
                    first_bp: frame.bp,
                },
            ),
        }
    }

    /// Whether the walk was remembered. It is afterwards, if it can be.
    fn check(&mut self, calls: &Calls, root: Root) -> bool {
        let (mut frames, mut trail) =
            (vec![Ip(0); root.depth], Trail::new(Ip::new(calls.frame.ip)));
        let rule_for = |ip| calls.rules[&ip];
        match self.is_linked {
            true => follow_links(calls.frame, &rule_for, calls, &mut frames, &mut trail),
            false => Walk::new(calls.frame).collect(&rule_for, calls, &mut frames, &mut trail),
        }
        .unwrap();
        let next = self.stacks.len() as u32 + 1;
        let stack = StackId(*self.stacks.entry(frames).or_insert(next));
        let recalled = self.recall(calls, root);
        assert_eq!(recalled.unwrap_or(stack), stack);
        self.paths.remember(root, &trail, stack);
        recalled.is_some()
    }
}

/// Calls some functions of a program. The sizes that only show at run time come from `sizes`.
fn stack(program: &[Layout], route: &mut Rng, sizes: &mut Rng, is_linked: bool) -> Calls {
    let mut calls = Calls::new(if is_linked { Rule::LINKED } else { Rule::END });
    for _ in 0..route.usize(1..22) {
        let function = route.usize(..program.len());
        calls.enter(
            sizes,
            program[function],
            TEXT + 5 * (function + 1),
            |rule| rule,
        );
    }
    calls.enter(sizes, program[0], TEXT - 5, Rule::hidden);
    calls
}

fn recalled_walks_are_exact(layout: fn(&mut Rng) -> Layout, is_linked: bool) -> f64 {
    let share = std::sync::Mutex::new(Vec::new());
    for_each_seed(12, |rng| {
        let program: Vec<Layout> = (0..rng.usize(2..6)).map(|_| layout(rng)).collect();
        let mut store = Store {
            is_linked,
            ..Store::default()
        };
        for round in 0..2 {
            for route in (0..300).map(Rng::with_seed).collect::<Vec<_>>().iter_mut() {
                let root = Root {
                    depth: pick(route, &[1, 6, MAX_DEPTH]),
                    hint: Ip(route.u32(..2)),
                };
                let was_known = store.check(&stack(&program, route, rng, is_linked), root);
                if round == 1 {
                    share.lock().unwrap().push(was_known);
                }
            }
        }
    });
    let known = share.into_inner().unwrap();
    known.iter().filter(|&&was_known| was_known).count() as f64 / known.len() as f64
}

#[test]
fn walks_through_frames_of_fixed_size_are_all_recalled_exactly() {
    let layout = |rng: &mut Rng| Layout::Plain {
        size: rng.usize(1..4),
    };
    assert_eq!(recalled_walks_are_exact(layout, false), 1.0);
}

#[test]
fn walks_through_frames_of_changing_size_are_mostly_recalled_and_always_exactly() {
    let unaligned = |rng: &mut Rng| match Layout::random(rng) {
        Layout::Realigned { .. } => Layout::Framed,
        layout => layout,
    };
    assert!(recalled_walks_are_exact(unaligned, false) > 0.9);
    // A realigned frame takes three moves, and a trail has room for only so many.
    assert!(recalled_walks_are_exact(Layout::random, false) > 0.3);
}

#[test]
fn walks_by_frame_pointers_are_all_recalled_exactly() {
    assert_eq!(recalled_walks_are_exact(|_| Layout::Framed, true), 1.0);
}

#[test]
fn a_walk_through_a_realigned_frame_is_recalled() {
    let (mut store, root) = (
        Store::default(),
        Root {
            depth: MAX_DEPTH,
            hint: Ip(0),
        },
    );
    for (seed, is_known) in [(1, false), (2, true)] {
        let (mut calls, sizes) = (Calls::new(Rule::END), &mut Rng::with_seed(seed));
        let layouts = [
            Layout::Realigned { below: 3 },
            Layout::SavesBp { size: 4, below: 2 },
        ];
        for (index, layout) in layouts.into_iter().enumerate() {
            calls.enter(sizes, layout, TEXT + 5 + index, |rule| rule);
        }
        assert_eq!(store.check(&calls, root), is_known);
    }
}

#[test]
fn a_full_table_stays_exact_and_learns_again_once_it_is_renewed() {
    let (program, root) = (
        [Layout::Plain { size: 2 }; 9],
        Root {
            depth: MAX_DEPTH,
            hint: Ip(0),
        },
    );
    let stack = |seed| {
        stack(
            &program,
            &mut Rng::with_seed(seed),
            &mut Rng::with_seed(0),
            false,
        )
    };
    let mut store = Store::default();
    let mut seeds = 0..20_000;
    while !store.paths.is_full() {
        store.check(&stack(seeds.next().expect("the table never filled")), root);
    }
    assert!(store.check(&stack(0), root));
    let late = seeds
        .map(stack)
        .find(|calls| !store.check(calls, root))
        .unwrap();
    assert!(!store.check(&late, root));
    store.paths.renew(|| ());
    assert_eq!(store.recall(&stack(0), root), None);
    assert_eq!([(); 2].map(|()| store.check(&late, root)), [false, true]);
}

#[test]
fn a_spoiled_trail_is_not_remembered_and_a_forgotten_one_is_not_recalled() {
    let (store, calls, root) = (
        Store::default(),
        Calls::new(Rule::END),
        Root {
            depth: 6,
            hint: Ip(0),
        },
    );
    let mut trail = Trail::new(Ip::new(TEXT));
    store.paths.remember(root, &trail, StackId(3));
    assert_eq!(store.recall(&calls, root), Some(StackId(3)));
    store.paths.forget();
    assert_eq!(store.recall(&calls, root), None);
    trail.add(None);
    trail.add(Move::found(Ip(1), 8));
    store.paths.remember(root, &trail, StackId(3));
    assert_eq!(store.recall(&calls, root), None);
}
