// SPDX-License-Identifier: GPL-2.0

//! A lock-free table that gives each distinct key a small number.
//!
//! Any context may look a key up or add it. One collector at a time removes keys, in two steps:
//! [`Table::retire`] hides a node from lookups, and once no lookup can still be on it and nothing
//! holds its number, [`Table::recycle`] lets it be used again.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// A key of `N` words, and data of type `X` that goes with it. All zeros is a free node.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Node<const N: usize, X> {
    key: [AtomicU64; N],
    /// The next node in the chain or the free list. Numbers start at 1, and 0 ends a list.
    next: AtomicU32,
    state: AtomicU32,
    pub(crate) data: X,
}

const FREE: u32 = 0;
const LISTED: u32 = 1;
const RETIRED: u32 = 2;

impl<const N: usize, X: Default> Default for Node<N, X> {
    fn default() -> Self {
        Self {
            key: core::array::from_fn(|_| AtomicU64::new(0)),
            next: AtomicU32::new(0),
            state: AtomicU32::new(FREE),
            data: X::default(),
        }
    }
}

impl<const N: usize, X> Node<N, X> {
    pub(crate) fn key(&self) -> [u64; N] {
        core::array::from_fn(|index| self.key[index].load(Ordering::Relaxed))
    }

    pub(crate) fn is_used(&self) -> bool {
        self.state.load(Ordering::Acquire) != FREE
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.state.load(Ordering::Acquire) == RETIRED
    }

    #[inline(always)]
    pub(crate) fn holds(&self, key: &[u64; N]) -> bool {
        (self.key.iter().zip(key)).all(|(held, &word)| held.load(Ordering::Relaxed) == word)
    }
}

/// Where a table's nodes are. They never move.
pub(crate) trait Nodes<const N: usize> {
    type Data;

    fn get(&self, id: u32) -> Option<&Node<N, Self::Data>>;
    /// The highest number allowed.
    fn limit(&self) -> u32;
}

/// Why a key could not be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Full,
    NoMemory,
}

/// A table with `BUCKETS` chains, a power of two. All zeros is an empty one.
#[derive(Debug)]
pub(crate) struct Table<const N: usize, const BUCKETS: usize> {
    buckets: [AtomicU32; BUCKETS],
    /// The highest number handed out so far.
    highest: AtomicU32,
    used: AtomicU32,
    /// The first free node, and above it a count of changes, against the ABA problem.
    free: AtomicU64,
    salt: u64,
}

impl<const N: usize, const BUCKETS: usize> Default for Table<N, BUCKETS> {
    fn default() -> Self {
        Self {
            buckets: core::array::from_fn(|_| AtomicU32::new(0)),
            highest: AtomicU32::new(0),
            used: AtomicU32::new(0),
            free: AtomicU64::new(0),
            salt: 0,
        }
    }
}

impl<const N: usize, const BUCKETS: usize> Table<N, BUCKETS> {
    /// Bounds every walk and retry, so that no input can make a hook slow.
    const PATIENCE: usize = 256;

    /// Keeps those who choose the keys from putting them all in one chain. The table is empty.
    pub(crate) fn salt(&mut self, secret: u64) {
        self.salt = secret;
    }

    #[inline(always)]
    fn bucket(&self, key: &[u64; N]) -> &AtomicU32 {
        let hash = (key.iter()).fold(self.salt, |hash, &word| {
            (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        &self.buckets[(hash >> (64 - BUCKETS.ilog2())) as usize % BUCKETS]
    }

    /// The number of `key`, if it is in the table.
    #[inline(always)]
    pub(crate) fn find(&self, nodes: &impl Nodes<N>, key: &[u64; N]) -> Option<u32> {
        Self::search(nodes, self.bucket(key).load(Ordering::Acquire), key)
    }

    #[inline(always)]
    fn search(nodes: &impl Nodes<N>, mut id: u32, key: &[u64; N]) -> Option<u32> {
        for _ in 0..Self::PATIENCE {
            let node = nodes.get(id).filter(|_| id != 0)?;
            if node.holds(key) {
                return Some(id);
            }
            id = node.next.load(Ordering::Acquire);
        }
        None
    }

    /// The number of `key`.
    ///
    /// If it is new, `provide` may be asked to make room for the node with some number, and says
    /// whether it could. `prepare` sets the node's data up before anyone can see it.
    pub(crate) fn insert<S: Nodes<N>>(
        &self,
        nodes: &S,
        key: &[u64; N],
        provide: impl Fn(u32) -> bool,
        prepare: impl FnOnce(&S::Data),
    ) -> Result<u32, Refusal> {
        let id = self
            .take_free(nodes)
            .map_or_else(|| self.take_new(nodes, provide), Ok)?;
        let node = nodes.get(id).ok_or(Refusal::NoMemory)?;
        for (held, &word) in node.key.iter().zip(key) {
            held.store(word, Ordering::Relaxed);
        }
        prepare(&node.data);

        let bucket = self.bucket(key);
        let mut result = Err(Refusal::Full);
        for _ in 0..Self::PATIENCE {
            let first = bucket.load(Ordering::Acquire);
            if let Some(other) = Self::search(nodes, first, key) {
                result = Ok(other);
                break;
            }
            node.next.store(first, Ordering::Relaxed);
            if (bucket.compare_exchange(first, id, Ordering::Release, Ordering::Relaxed)).is_ok() {
                self.used.fetch_add(1, Ordering::Relaxed);
                node.state.store(LISTED, Ordering::Release);
                return Ok(id);
            }
        }
        // It was never listed, so no lookup is on it.
        self.put_free(id, node);
        result
    }

    fn take_new(
        &self,
        nodes: &impl Nodes<N>,
        provide: impl Fn(u32) -> bool,
    ) -> Result<u32, Refusal> {
        for _ in 0..Self::PATIENCE {
            let last = self.highest.load(Ordering::Relaxed);
            if last >= nodes.limit() {
                break;
            }
            if !provide(last + 1) {
                return Err(Refusal::NoMemory);
            }
            if (self.highest)
                .compare_exchange(last, last + 1, Ordering::AcqRel, Ordering::Relaxed)
                .is_ok()
            {
                return Ok(last + 1);
            }
        }
        Err(Refusal::Full)
    }

    fn take_free(&self, nodes: &impl Nodes<N>) -> Option<u32> {
        let taken = self
            .free
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, |top| {
                let node = nodes.get(top as u32).filter(|_| top as u32 != 0)?;
                Some(Self::next_top(top, node.next.load(Ordering::Relaxed)))
            });
        taken.ok().map(|top| top as u32)
    }

    fn put_free<X>(&self, id: u32, node: &Node<N, X>) {
        let _ = self
            .free
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, |top| {
                node.next.store(top as u32, Ordering::Relaxed);
                Some(Self::next_top(top, id))
            });
    }

    fn next_top(top: u64, id: u32) -> u64 {
        ((top >> 32).wrapping_add(1) << 32) | u64::from(id)
    }

    /// Hides a node from later lookups. Its number and key stay valid. For the collector only.
    pub(crate) fn retire(&self, nodes: &impl Nodes<N>, id: u32) {
        let Some(node) = nodes.get(id) else { return };
        if node.state.load(Ordering::Acquire) != LISTED {
            return;
        }
        // Insertions change only the bucket, so the chain behind it is the collector's alone.
        let after = node.next.load(Ordering::Relaxed);
        let mut link = self.bucket(&node.key());
        while let Err(next) = link.compare_exchange(id, after, Ordering::AcqRel, Ordering::Acquire)
        {
            match nodes.get(next).filter(|_| next != 0) {
                Some(before) => link = &before.next,
                None => break,
            }
        }
        node.state.store(RETIRED, Ordering::Release);
    }

    /// Frees a retired node that no lookup is on, and whose number nothing holds.
    pub(crate) fn recycle(&self, nodes: &impl Nodes<N>, id: u32) {
        if let Some(node) = nodes.get(id).filter(|node| node.is_retired()) {
            node.state.store(FREE, Ordering::Release);
            self.used.fetch_sub(1, Ordering::Relaxed);
            self.put_free(id, node);
        }
    }

    /// The nodes that hold a key, with their numbers.
    pub(crate) fn iter<'a, S: Nodes<N>>(
        &self,
        nodes: &'a S,
    ) -> impl Iterator<Item = (u32, &'a Node<N, S::Data>)> {
        (1..=self.highest())
            .filter_map(|id| Some((id, nodes.get(id)?)))
            .filter(|(_, node)| node.is_used())
    }

    pub(crate) fn highest(&self) -> u32 {
        self.highest.load(Ordering::Acquire)
    }

    pub(crate) fn used(&self) -> u32 {
        self.used.load(Ordering::Relaxed)
    }
}
