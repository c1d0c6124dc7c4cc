// SPDX-License-Identifier: GPL-2.0

//! Objects and scan areas that drivers declare through the annotation API.
//!
//! These can lie anywhere, so they are kept in trees, under a lock. No allocator hook takes it.

use core::num::NonZeroU64;

use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode, RBTreeNodeReservation};

use super::extents::{cell_of, Extent};
use super::{Loss, Object, Records, Space};
use crate::budget;
use crate::engine::ranges::Span;
use crate::engine::record::{Entry, Flags, Stamp};
use crate::engine::report::Kind;
use crate::sys::compat;
use crate::sys::lock::RawSpinLock;

/// An address, inverted: the trees' nodes are scanned like any memory, and must not keep alive
/// what they describe. That reverses the order, so a lower bound is the nearest start below.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(Space, usize);

impl Key {
    const FIRST: Self = Self(Space::Virtual, 0);

    fn new(space: Space, address: usize) -> Self {
        Self(space, !address)
    }

    fn address(self) -> usize {
        !self.1
    }

    fn next(self) -> Self {
        Self(self.0, self.1.saturating_add(1))
    }
}

#[derive(Clone, Copy)]
struct Declaration {
    /// A cell from `new_extent`, which the tree owns.
    cell: usize,
    /// The stamp of the tracked allocation that it was carved from, and does not outlive.
    host: Option<NonZeroU64>,
}

// Any byte that is not written could keep part of an old pointer.
const _: () = assert!(size_of::<(Key, Declaration)>() == 4 * size_of::<usize>());

#[derive(Clone, Copy)]
struct Area {
    size: usize,
    object: Stamp,
}

/// A node's value, which holds the node's place in the budget.
struct Charged<V>(V);

impl<V> Charged<V> {
    /// The node, and its part in the lists of a pass.
    const BYTES: usize = 160;

    fn new(value: V) -> Self {
        budget::add_records(Self::BYTES);
        Self(value)
    }
}

impl<V> Drop for Charged<V> {
    fn drop(&mut self) {
        budget::remove_records(Self::BYTES);
    }
}

#[derive(Default)]
pub(super) struct Trees {
    objects: RBTree<Key, Charged<Declaration>>,
    areas: RBTree<Key, Charged<Area>>,
}

/// What drivers have declared. Nodes are allocated and freed outside the lock.
pub(super) type Declared = RawSpinLock<Trees>;

/// Why an annotation had no effect.
#[derive(Clone, Copy)]
pub(crate) enum Misuse {
    UnknownObject,
    Overlap,
    BadRange,
    Lost(Loss),
}

impl From<Loss> for Misuse {
    fn from(loss: Loss) -> Self {
        Self::Lost(loss)
    }
}

fn reserve<V>() -> Result<RBTreeNodeReservation<Key, V>, Loss> {
    if !budget::has_room_for_records() {
        return Err(Loss::NoMemory);
    }
    // Without waking kswapd, which would deadlock under the scheduler's locks.
    RBTreeNodeReservation::new((GFP_ATOMIC & !GFP_NOWAIT) | __GFP_NOWARN)
        .map_err(|_| Loss::NoMemory)
}

fn first_from<V: Copy>(tree: &mut RBTree<Key, Charged<V>>, key: Key) -> Option<(Key, V)> {
    let cursor = compat::first_from(tree, &key)?;
    let (&key, &Charged(value)) = cursor.current();
    Some((key, value))
}

impl Records {
    fn extent_of(&self, declaration: Declaration) -> &Extent {
        // SAFETY: The cell was an extent when it was read from the tree, and stays one by the
        // invariant of `Records`.
        unsafe { &*(declaration.cell as *const Extent) }
    }

    /// The declared object that starts last among those that overlap `span`.
    fn last_in(
        &self,
        trees: &mut Trees,
        space: Space,
        span: Span,
    ) -> Option<(Object<'_>, Declaration)> {
        let (key, declaration) = first_from(
            &mut trees.objects,
            Key::new(space, span.end.wrapping_sub(1)),
        )?;
        let object = self.extent_of(declaration).object()?;
        (key.0 == space && object.span().overlaps(span)).then_some((object, declaration))
    }

    fn host_of(&self, space: Space, address: usize) -> Option<NonZeroU64> {
        NonZeroU64::new(self.find_allocated(space, address)?.entry.stamp.0)
    }

    /// Drops a declaration whose host has been freed. Returns the object otherwise.
    fn validate<'a>(&self, (object, declaration): (Object<'a>, Declaration)) -> Option<Object<'a>> {
        if declaration.host.is_some()
            && declaration.host != self.host_of(object.space(), object.address)
        {
            self.undeclare(&object);
            return None;
        }
        Some(object)
    }

    pub(super) fn find_declared(&self, space: Space, address: usize) -> Option<Object<'_>> {
        self.validate(
            (self.declared).with(|trees| self.last_in(trees, space, Span::new(address, 1)))?,
        )
    }

    pub(super) fn declared_objects(&self) -> impl Iterator<Item = Object<'_>> {
        let after = |key: Key| {
            self.declared
                .with(|trees| first_from(&mut trees.objects, key))
        };
        core::iter::successors(after(Key::FIRST), move |&(key, _)| after(key.next())).filter_map(
            |(_, declaration)| self.validate((self.extent_of(declaration).object()?, declaration)),
        )
    }

    pub(crate) fn declare(
        &self,
        kind: Kind,
        span: Span,
        min_count: u16,
        entry: Entry,
    ) -> Result<(), Misuse> {
        let space = if kind == Kind::PerCpu {
            Space::PerCpu
        } else {
            Space::Virtual
        };
        if span.size() == 0 || span.size() > Extent::MAX_SIZE || span.end == usize::MAX {
            return Err(Misuse::BadRange);
        }
        let ends = [span.start, span.end - 1].map(|address| self.find(space, address));
        if ends
            .iter()
            .flatten()
            .any(|object| !object.has(Flags::UNJUDGED))
        {
            return Err(Misuse::Overlap);
        }
        let host = self.host_of(space, span.start);
        let reservation = reserve()?;
        let cell = cell_of(self.new_extent(kind, span.start, span.size(), min_count, entry)?);
        let node = reservation.into_node(
            Key::new(space, span.start),
            Charged::new(Declaration { cell, host }),
        );
        let refused = self
            .declared
            .with(|trees| match self.last_in(trees, space, span) {
                Some(_) => Some(node),
                None => trees.objects.insert(node),
            });
        refused.map_or(Ok(()), |node| {
            self.free_declaration(node);
            Err(Misuse::Overlap)
        })
    }

    /// True if `object` was a declared one.
    pub(crate) fn undeclare(&self, object: &Object<'_>) -> bool {
        let key = Key::new(object.space(), object.address);
        let is_it = |declaration: &Declaration| {
            core::ptr::eq(self.extent_of(*declaration).record(), object.record)
        };
        let node = self.declared.with(|trees| {
            trees.objects.get(&key).filter(|&found| is_it(&found.0))?;
            trees.objects.remove_node(&key)
        });
        node.map(|node| self.free_declaration(node)).is_some()
    }

    fn free_declaration(&self, node: RBTreeNode<Key, Charged<Declaration>>) {
        // SAFETY: The node had the only link to the extent.
        unsafe { self.free_extent(self.extent_of(node.to_key_value().1 .0)) };
    }

    pub(super) fn forget_declared(&self) {
        while let Some(node) = self.declared.with(|trees| {
            let (key, _) = first_from(&mut trees.objects, Key::FIRST)?;
            trees.objects.remove_node(&key)
        }) {
            self.free_declaration(node);
        }
    }

    pub(crate) fn add_area(&self, object: &Object<'_>, span: Span) -> Result<(), Loss> {
        let (key, node) = (Key::new(Space::Virtual, span.start), reserve()?);
        let mut area = Area {
            size: span.size(),
            object: object.entry.stamp,
        };
        self.declared.with(|trees| {
            if let Some(old) = trees
                .areas
                .get(&key)
                .filter(|old| old.0.object == area.object)
            {
                area.size = area.size.max(old.0.size);
            }
            trees.areas.insert(node.into_node(key, Charged::new(area)))
        });
        Ok(())
    }

    /// The scan areas of live objects. Those of others are dropped on the way.
    pub(super) fn areas(&self) -> impl Iterator<Item = Span> + '_ {
        let after = |key: Key| {
            self.declared
                .with(|trees| first_from(&mut trees.areas, key))
        };
        core::iter::successors(after(Key::FIRST), move |&(key, _)| after(key.next())).filter_map(
            |(key, area)| {
                let owner = self.find(Space::Virtual, key.address());
                if owner.is_some_and(|owner| owner.entry.stamp == area.object) {
                    return Some(Span::new(key.address(), area.size));
                }
                self.declared.with(|trees| {
                    trees
                        .areas
                        .get(&key)
                        .filter(|now| now.0.object == area.object)?;
                    trees.areas.remove_node(&key)
                });
                None
            },
        )
    }
}
