// SPDX-License-Identifier: GPL-2.0

//! Suspects, counted by what they have in common.

use kernel::prelude::*;

use crate::engine::backtrace::Ip;
use crate::engine::likeness::Likeness;
use crate::engine::mark::List as _;
use crate::engine::ranges::Span;
use crate::engine::record::StackId;
use crate::engine::report::Kind;
use crate::scan::Tally;
use crate::sys::private::List;
use crate::sys::slab::Cache;

/// What the suspects of a group have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    Slab(Cache, Likeness),
    Large(Likeness),
    /// Who called `vmalloc`.
    Vmalloc(Ip),
    Pages(StackId),
}

impl Key {
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::Slab(..) => Kind::Slab,
            Self::Large(_) => Kind::Large,
            Self::Vmalloc(_) => Kind::Vmalloc,
            Self::Pages(_) => Kind::Pages,
        }
    }

    /// Without what depends on an object's contents.
    fn plain(self) -> Self {
        match self {
            Self::Slab(cache, _) => Self::Slab(cache, Likeness::Plain),
            Self::Large(_) => Self::Large(Likeness::Plain),
            key => key,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Group {
    pub(crate) key: Key,
    pub(crate) lost: Tally,
    /// One of those.
    pub(crate) example: Span,
    /// Pages to which there is no pointer, but a number that may stand for them.
    pub(crate) numbered: Tally,
    /// The lost objects of other groups, and the leaks, that these point to.
    pub(crate) holds: Tally,
    /// How many of these a lost object of another group points to, and the first such group.
    pub(crate) held: usize,
    pub(crate) holder: Option<Key>,
    /// The stacks of some leaks that would be in this group if they had no record, and their numbers.
    pub(crate) newer: [Option<(StackId, usize)>; 4],
}

impl Group {
    pub(super) fn add(&mut self, suspect: Span) {
        self.lost += Tally::one(suspect.size());
        self.example = suspect;
    }

    pub(super) fn add_newer(&mut self, stack: StackId) {
        let place =
            (self.newer.iter_mut()).find(|place| place.is_none_or(|(known, _)| known == stack));
        if let Some(place) = place {
            place.get_or_insert((stack, 0)).1 += 1;
        }
    }
}

/// What a census comes to.
pub(crate) struct Suspected {
    /// In the order of their keys.
    pub(crate) groups: List<Group>,
    /// The bytes that were no candidates only for lack of room.
    pub(crate) unexamined: usize,
}

impl Suspected {
    /// Beyond so many groups, each cache has just one more.
    const MOST: usize = 1024;

    pub(super) fn new(unexamined: usize) -> Self {
        Self {
            groups: List::new(),
            unexamined,
        }
    }

    fn search(&self, key: Key) -> Result<usize, usize> {
        self.groups.binary_search_by_key(&key, |group| group.key)
    }

    /// The index of the group that counts the suspects with this key.
    pub(crate) fn index_of(&self, key: Key) -> Option<usize> {
        let is_crowded = self.groups.len() >= Self::MOST;
        (self.search(key).ok()).or_else(|| self.search(key.plain()).ok().filter(|_| is_crowded))
    }

    pub(super) fn get(&mut self, key: Key) -> Option<&mut Group> {
        let index = self.index_of(key)?;
        self.groups.get_mut(index)
    }

    pub(super) fn get_or_add(&mut self, mut key: Key) -> Result<&mut Group> {
        if self.index_of(key).is_none() {
            if self.groups.len() >= Self::MOST {
                key = key.plain();
            }
            let (Ok(index) | Err(index)) = self.search(key);
            self.groups.add(Group {
                key,
                lost: Tally::default(),
                example: Span::default(),
                numbered: Tally::default(),
                holds: Tally::default(),
                held: 0,
                holder: None,
                newer: [None; 4],
            })?;
            self.groups[index..].rotate_right(1);
        }
        self.get(key).ok_or(ENOMEM)
    }
}
