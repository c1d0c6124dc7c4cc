// SPDX-License-Identifier: GPL-2.0

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use crate::engine::intern::{Node, Nodes, Refusal, Table};
use crate::seeds::for_each_seed;

/// Its nodes' data is the number that their key was made from. It has few buckets, so long chains.
struct Interner {
    table: Table<2, 2>,
    nodes: Vec<Node<2, AtomicU64>>,
}

impl Nodes<2> for Interner {
    type Data = AtomicU64;

    fn get(&self, id: u32) -> Option<&Node<2, AtomicU64>> {
        self.nodes.get(id as usize)
    }

    fn limit(&self) -> u32 {
        self.nodes.len() as u32 - 1
    }
}

/// Each word is shared with other keys. That of zero looks like a free node's.
fn key(number: u64) -> [u64; 2] {
    [number / 4, number % 4]
}

impl Interner {
    fn new(limit: u32) -> Self {
        Self {
            table: Table::default(),
            nodes: (0..=limit).map(|_| Node::default()).collect(),
        }
    }

    fn find(&self, number: u64) -> Option<u32> {
        self.table.find(self, &key(number))
    }

    /// `meanwhile` runs between taking a node and listing it, as an interrupt might.
    fn insert(&self, number: u64, meanwhile: impl FnOnce()) -> Result<u32, Refusal> {
        let prepare = |data: &AtomicU64| {
            data.store(number, SeqCst);
            meanwhile();
        };
        self.table.insert(self, &key(number), |_| true, prepare)
    }

    fn intern(&self, number: u64) -> Result<u32, Refusal> {
        self.find(number)
            .map_or_else(|| self.insert(number, || ()), Ok)
    }

    fn holds(&self, id: u32, number: u64) -> bool {
        let node = &self.nodes[id as usize];
        node.key() == key(number) && node.data.load(SeqCst) == number
    }

    fn ids(&self) -> BTreeSet<u32> {
        self.table.iter(self).map(|(id, _)| id).collect()
    }
}

#[test]
fn a_full_table_refuses_new_keys_and_still_finds_the_old() {
    let interner = Interner::new(2);
    let results = [0, 1, 2, 0].map(|number| interner.intern(number));
    assert_eq!(results, [Ok(1), Ok(2), Err(Refusal::Full), Ok(1)]);
}

#[test]
fn lack_of_memory_uses_no_number_up() {
    let interner = Interner::new(2);
    let refused = interner.table.insert(&interner, &key(5), |_| false, |_| ());
    assert_eq!((refused, interner.find(5)), (Err(Refusal::NoMemory), None));
    assert_eq!(interner.intern(5), Ok(1));
}

#[test]
fn a_listed_node_cannot_be_recycled() {
    let interner = Interner::new(1);
    interner
        .table
        .recycle(&interner, interner.intern(5).unwrap());
    assert_eq!(
        (interner.intern(6), interner.find(5)),
        (Err(Refusal::Full), Some(1))
    );
}

#[test]
fn a_key_is_not_found_before_its_data_is_ready() {
    let interner = Interner::new(1);
    assert_eq!(
        interner.insert(5, || assert_eq!(interner.find(5), None)),
        Ok(1)
    );
}

#[test]
fn the_loser_of_a_race_takes_the_winners_number_and_frees_its_own() {
    let interner = Interner::new(2);
    assert_eq!(
        interner.insert(5, || assert_eq!(interner.intern(5), Ok(2))),
        Ok(2)
    );
    assert_eq!((interner.table.used(), interner.intern(6)), (1, Ok(1)));
}

/// Runs `action` at the first access to a node, which is in the middle of an operation.
struct Interrupted<'a, F> {
    interner: &'a Interner,
    action: Cell<Option<F>>,
    /// Answers that access. A twin that missed the action makes the read seem to precede it.
    first: &'a Interner,
}

impl<F: FnOnce()> Nodes<2> for Interrupted<'_, F> {
    type Data = AtomicU64;

    fn get(&self, id: u32) -> Option<&Node<2, AtomicU64>> {
        match self.action.take() {
            Some(action) => {
                action();
                self.first.get(id)
            }
            None => self.interner.get(id),
        }
    }

    fn limit(&self) -> u32 {
        self.interner.limit()
    }
}

#[test]
fn a_free_list_that_changed_and_has_the_same_top_gives_no_node_out_twice() {
    let remove = |interner: &Interner, id| {
        interner.table.retire(interner, id);
        interner.table.recycle(interner, id);
    };
    let [interner, twin] = [(); 2].map(|()| {
        let interner = Interner::new(2);
        assert_eq!([1, 2].map(|number| interner.intern(number)), [Ok(1), Ok(2)]);
        remove(&interner, 2);
        remove(&interner, 1);
        interner
    });
    let take_both_and_return_the_top = || {
        assert_eq!([3, 4].map(|number| interner.intern(number)), [Ok(1), Ok(2)]);
        remove(&interner, 1);
    };
    let nodes = Interrupted {
        interner: &interner,
        action: Cell::new(Some(take_both_and_return_the_top)),
        first: &twin,
    };
    assert_eq!(
        interner.table.insert(&nodes, &key(5), |_| true, |_| ()),
        Ok(1)
    );
    assert_eq!(interner.intern(6), Err(Refusal::Full));
    assert!(interner.holds(2, 4));
}

#[test]
fn a_lookup_gets_past_a_node_that_is_retired_under_it() {
    for retired in 2..=8 {
        let interner = Interner::new(8);
        assert!((1..=8).all(|number| interner.intern(number) == Ok(number as u32)));
        let retire = || interner.table.retire(&interner, retired);
        let nodes = Interrupted {
            interner: &interner,
            action: Cell::new(Some(retire)),
            first: &interner,
        };
        assert_eq!(interner.table.find(&nodes, &key(1)), Some(1));
    }
}

#[test]
fn the_table_behaves_as_a_map_whose_numbers_return_only_by_recycling() {
    const LIMIT: u32 = 24;
    for_each_seed(100, |rng| {
        let interner = Interner::new(LIMIT);
        let (mut listed, mut retired) = (BTreeMap::new(), BTreeMap::new());
        for _ in 0..300 {
            let (number, id) = (rng.u64(..40), rng.u32(1..=LIMIT));
            let held = listed.len() + retired.len();
            match rng.usize(..3) {
                0 if listed.values().any(|&known| known == number) => {}
                0 if held == LIMIT as usize => {
                    assert_eq!(interner.intern(number), Err(Refusal::Full))
                }
                0 => {
                    let id = interner.intern(number).unwrap();
                    assert!(listed.insert(id, number).is_none() && !retired.contains_key(&id));
                }
                1 => {
                    interner.table.retire(&interner, id);
                    retired.extend(listed.remove_entry(&id));
                }
                _ => {
                    interner.table.recycle(&interner, id);
                    retired.remove(&id);
                }
            }
            let found = (0..40).filter_map(|number| Some((interner.find(number)?, number)));
            assert_eq!(BTreeMap::from_iter(found), listed);
            let all = || listed.iter().chain(&retired);
            assert!(all().all(|(&id, &number)| interner.holds(id, number)));
            assert_eq!(interner.ids(), all().map(|(&id, _)| id).collect());
            assert_eq!(interner.table.used() as usize, all().count());
        }
    });
}

#[test]
fn threads_that_add_the_same_keys_agree_on_their_numbers() {
    const THREADS: usize = 4;
    const KEYS: u64 = 200;
    for _ in 0..20 {
        let interner = Interner::new(KEYS as u32 + THREADS as u32);
        let add_all = || -> Vec<u32> {
            // Yielding with a node in hand makes them collide even on one processor.
            let add = |number| {
                interner.insert(number, || {
                    (number % 50 == 0).then(thread::yield_now).unwrap_or(())
                })
            };
            (0..KEYS).map(|number| add(number).unwrap()).collect()
        };
        let answers = thread::scope(|scope| {
            [(); THREADS]
                .map(|()| scope.spawn(add_all))
                .map(|thread| thread.join().unwrap())
        });
        assert!(answers.iter().all(|answer| *answer == answers[0]));
        assert_eq!(interner.ids(), answers[0].iter().copied().collect());
        assert_eq!(interner.table.used(), KEYS as u32);
    }
}

/// Stands in for RCU: odd while its thread is in a hook.
#[derive(Default)]
struct Reader(AtomicU64);

/// Sets a flag even on a panic, so that no other thread waits for ever.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_collector_takes_no_node_from_under_a_hook_and_loses_none() {
    const LIMIT: u32 = 32;
    const KEYS: u64 = 48;
    const TO_RECYCLE: usize = 1000;
    let interner = Interner::new(LIMIT);
    let (readers, is_over) = (<[Reader; 3]>::default(), AtomicBool::new(false));
    // The collector spares this one, so no removal of a neighbour may hide it.
    let kept = interner.intern(KEYS).unwrap();

    let hook = |seed, reader: &Reader| {
        let (_finish, mut rng) = (Finish(&is_over), Rng::with_seed(seed));
        while !is_over.load(SeqCst) {
            for _ in 0..50 {
                let number = rng.u64(..KEYS);
                reader.0.fetch_add(1, SeqCst);
                let result = interner.intern(number);
                assert_eq!(interner.find(KEYS), Some(kept));
                assert!(result.map_or(true, |id| interner.holds(id, number)));
                reader.0.fetch_add(1, SeqCst);
            }
            thread::yield_now();
        }
    };
    let wait_for_hooks = || {
        for reader in &readers {
            let seen = reader.0.fetch_add(0, SeqCst);
            while seen % 2 == 1 && reader.0.load(SeqCst) == seen && !is_over.load(SeqCst) {
                thread::yield_now();
            }
        }
    };
    thread::scope(|scope| {
        let (_finish, mut rng) = (Finish(&is_over), Rng::with_seed(0));
        for (seed, reader) in (1..).zip(&readers) {
            scope.spawn(move || hook(seed, reader));
        }
        let mut recycled = 0;
        while recycled < TO_RECYCLE && !is_over.load(SeqCst) {
            let mut idle = interner.ids();
            idle.retain(|&id| id != kept && rng.bool());
            idle.iter()
                .for_each(|&id| interner.table.retire(&interner, id));
            wait_for_hooks();
            idle.iter()
                .for_each(|&id| interner.table.recycle(&interner, id));
            recycled += idle.len();
            thread::yield_now();
        }
    });

    let found: BTreeSet<u32> = (0..=KEYS)
        .filter_map(|number| interner.find(number))
        .collect();
    assert_eq!(found, interner.ids());
    let room = (KEYS + 1..)
        .take_while(|&number| interner.intern(number).is_ok())
        .count();
    assert_eq!(found.len() + room, LIMIT as usize);
}
