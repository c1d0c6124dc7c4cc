// SPDX-License-Identifier: GPL-2.0

//! What each scan remembers for the next, of the objects that it found white.
//!
//! A tree has room for so many, with their first bytes. If there are more, it keeps a sample of each
//! stack's. The others have a [`Note`] in their own records, and are judged by the same rules.

use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};

use super::contents::Evidence;
use super::sample::{Sample, Selection, Visitor};
use crate::budget;
use crate::engine::record::{Flags, Note, Record, Stamp};
use crate::engine::verdict::{Finding, History, Judge};
use crate::store::{Marking, Object, Space, Walk};
use crate::sys::compat;
use crate::sys::private::Footprint;
use crate::sys::task;

/// An object's address, inverted: the tree is scanned like any memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(Space, usize);

impl Key {
    fn of(object: &Object<'_>) -> Self {
        Self(object.space(), !object.address)
    }
}

/// What `kmalloc` takes for a node of the tree.
const NODE: usize = 128;
const _: () = assert!(size_of::<(Key, Suspect, kernel::bindings::rb_node)>() <= NODE);

struct Suspect {
    /// Tells the object from a later one at its address.
    stamp: Stamp,
    history: History,
    evidence: Evidence,
    _footprint: Footprint<NODE>,
}

impl Suspect {
    fn object<'a>(&self, key: Key, walk: &'a Walk<'_>) -> Option<Object<'a>> {
        (walk.find(key.0, !key.1))
            .filter(|object| object.entry.stamp == self.stamp && Key::of(object) == key)
    }
}

#[derive(Default)]
pub(super) struct Tree(RBTree<Key, Suspect>);

impl Tree {
    fn get(&self, object: &Object<'_>) -> Option<&Suspect> {
        (self.0.get(&Key::of(object))).filter(|suspect| suspect.stamp == object.entry.stamp)
    }

    fn get_mut(&mut self, object: &Object<'_>) -> Option<&mut Suspect> {
        (self.0.get_mut(&Key::of(object))).filter(|suspect| suspect.stamp == object.entry.stamp)
    }

    fn history(&self, judge: Judge, object: &Object<'_>) -> Option<History> {
        (self.get(object).map(|suspect| suspect.history))
            .or_else(|| note_of(object)?.history(judge))
    }

    /// Keeps the suspects that are still allocated, and that `keep` picks.
    fn retain<'a>(
        &mut self,
        walk: &'a Walk<'_>,
        mut keep: impl FnMut(Object<'a>, &mut Suspect) -> Result<bool>,
    ) -> Result {
        let mut cursor = compat::first(&mut self.0);
        while let Some(mut at) = cursor {
            let (&key, suspect) = at.current_mut();
            let object = suspect.object(key, walk);
            cursor = if object.map_or(Ok(false), |object| keep(object, suspect))? {
                at.move_next()
            } else {
                // At the end of the tree, removing steps back.
                let is_last = at.peek_next().is_none();
                at.remove_current().0.filter(|_| !is_last)
            };
            task::give_way();
        }
        Ok(())
    }
}

impl Drop for Tree {
    /// A node at a time, so that other tasks can run.
    fn drop(&mut self) {
        while let Some(first) = compat::first(&mut self.0) {
            first.remove_current();
            task::give_way();
        }
    }
}

fn note_of(object: &Object<'_>) -> Option<Note> {
    let entry = object.record.entry()?;
    entry
        .head
        .note()
        .filter(|_| entry.stamp == object.entry.stamp)
}

fn set_note(judge: Judge, object: &Object<'_>, history: Option<History>) {
    let old = note_of(object);
    let new = old.unwrap_or_default().with(judge, history);
    if new != old {
        object.record.set_note(object.entry.stamp, new);
    }
}

/// What lasts from one scan to the next.
#[derive(Default)]
pub(super) struct Suspects {
    tree: Tree,
    /// Whether some record may have a note, of either judge.
    has_notes: bool,
}

impl Suspects {
    pub(super) fn for_scans<'a>(&'a mut self, walk: &'a Marking<'a>) -> Ledger<'a> {
        let (tree, has_notes) = (&mut self.tree, &mut self.has_notes);
        Ledger {
            walk,
            tree,
            of_scans: None,
            has_notes,
        }
    }

    /// An audit has a `tree` of its own, so that it leaves no trace for later scans.
    pub(super) fn for_audit<'a>(
        &'a mut self,
        walk: &'a Marking<'a>,
        tree: &'a mut Tree,
    ) -> Ledger<'a> {
        let (of_scans, has_notes) = (Some(&self.tree), &mut self.has_notes);
        Ledger {
            walk,
            tree,
            of_scans,
            has_notes,
        }
    }

    pub(super) fn history(&self, object: &Object<'_>) -> Option<History> {
        self.tree.history(Judge::Scan, object)
    }

    /// The report.
    pub(super) fn leaks<'a>(&'a self, walk: &'a Walk<'a>) -> Leaks<'a> {
        let (tree, has_notes) = (&self.tree, self.has_notes);
        Leaks {
            walk,
            tree,
            judge: Judge::Scan,
            has_notes,
        }
    }
}

/// One judge's histories, wherever each is kept.
pub(super) struct Ledger<'a> {
    pub(super) walk: &'a Marking<'a>,
    tree: &'a mut Tree,
    /// In an audit, the tree of the scans.
    of_scans: Option<&'a Tree>,
    has_notes: &'a mut bool,
}

impl<'a> Ledger<'a> {
    pub(super) fn judge(&self) -> Judge {
        self.of_scans.map_or(Judge::Scan, |_| Judge::Audit)
    }

    pub(super) fn history(&self, object: &Object<'_>) -> Option<History> {
        self.tree.history(self.judge(), object)
    }

    /// Visits every history, and forgets those for which `keep` is false. It is told whether the
    /// history is a note.
    pub(super) fn retain(
        &mut self,
        keep: &mut dyn FnMut(&Object<'a>, &mut History, bool) -> bool,
    ) -> Result {
        let (walk, judge) = (self.walk, self.judge());
        self.tree.retain(walk, |object, suspect| {
            Ok(keep(&object, &mut suspect.history, false))
        })?;
        if *self.has_notes {
            let mut has_notes = false;
            walk.for_each_object(Record::has_note, |object| {
                if let Some(mut history) = note_of(&object).and_then(|note| note.history(judge)) {
                    let is_kept = keep(&object, &mut history, true);
                    set_note(judge, &object, is_kept.then_some(history));
                }
                has_notes |= object.record.has_note();
                Ok(())
            })?;
            *self.has_notes = has_notes;
        }
        Ok(())
    }

    /// Shares the tree out among its own objects that are not white, and the white ones that
    /// `sample` has counted. Those that lose their place get a note.
    pub(super) fn ration(&mut self, sample: &mut Sample) -> Result {
        let (walk, judge, of_scans) = (self.walk, self.judge(), self.of_scans);
        self.tree
            .retain(walk, |object, _| match object.record.is_white() {
                true => Ok(true),
                false => sample.count(&object).map(|()| true),
            })?;
        // An audit's tree is there beside that of the scans, and may repeat all of it.
        sample.ration(budget::eighth() / 3 / NODE);
        self.tree.retain(walk, |object, suspect| {
            let stays = has_place(sample, of_scans, &object)?;
            if !stays {
                *self.has_notes = true;
                set_note(judge, &object, Some(suspect.history));
            }
            Ok(stays)
        })
    }

    /// Takes in that `object` is white. With `is_in_use`, it counts as referenced all the same.
    pub(super) fn found_white(
        &mut self,
        sample: &mut Sample,
        object: &Object<'_>,
        evidence: Evidence,
        is_in_use: impl FnOnce() -> bool,
    ) -> Result {
        let advance = |old: Option<History>, checksum| {
            let mut history = old.unwrap_or(History::new(checksum));
            if old.is_some() {
                history.found_white(checksum, object.has(Flags::TRANSIENT));
            }
            if history.finding() == Finding::Unreferenced && is_in_use() {
                history.found_referenced();
            }
            history
        };
        if let Some(suspect) = self.tree.get_mut(object) {
            suspect.history = advance(Some(suspect.history), evidence.checksum);
            suspect.evidence = evidence;
            return Ok(());
        }
        let history = advance(self.history(object), Note::shorten(evidence.checksum));
        let node = has_place(sample, self.of_scans, object)?.then(|| {
            let suspect = Suspect {
                stamp: object.entry.stamp,
                history: history.with_checksum(evidence.checksum),
                evidence,
                _footprint: Footprint::new(),
            };
            // A machine that leaks may be short of memory, and this is no reason to kill a process.
            RBTreeNode::new(Key::of(object), suspect, GFP_NOWAIT | __GFP_NOWARN).ok()
        });
        let note = match node.flatten() {
            Some(node) => {
                self.tree.0.insert(node);
                None
            }
            None => Some(history),
        };
        *self.has_notes |= note.is_some();
        set_note(self.judge(), object, note);
        Ok(())
    }

    /// Takes in that `object` counts as referenced, though it is white.
    pub(super) fn excuse(&mut self, object: &Object<'_>) {
        match self.tree.get_mut(object) {
            Some(suspect) => suspect.history.found_referenced(),
            None => set_note(self.judge(), object, None),
        }
    }

    pub(super) fn leaks(&self) -> Leaks<'_> {
        Leaks {
            walk: self.walk,
            tree: self.tree,
            judge: self.judge(),
            has_notes: *self.has_notes,
        }
    }
}

/// A note would cost an object its task, so an audit gives none to one that the report may list.
fn has_place(sample: &mut Sample, of_scans: Option<&Tree>, object: &Object<'_>) -> Result<bool> {
    Ok(sample.admits(object)? || of_scans.is_some_and(|tree| tree.get(object).is_some()))
}

/// The objects that one judge holds to be leaks, and that are still allocated.
#[derive(Clone, Copy)]
pub(crate) struct Leaks<'a> {
    pub(crate) walk: &'a Walk<'a>,
    tree: &'a Tree,
    judge: Judge,
    has_notes: bool,
}

impl<'a> Leaks<'a> {
    fn is_leak(&self, object: &Object<'_>, history: Option<History>) -> bool {
        !object.has(Flags::NOT_LEAK | Flags::UNJUDGED)
            && history.is_some_and(|history| match self.judge {
                Judge::Scan => history.is_leak(),
                Judge::Audit => history.finding() == Finding::Unreferenced,
            })
    }

    pub(crate) fn contains(&self, object: &Object<'_>) -> bool {
        self.is_leak(object, self.tree.history(self.judge, object))
    }

    /// Visits those in the tree, and then those that have only a note.
    pub(crate) fn for_each(&self, visit: &mut Visitor<'_, 'a>) -> Result {
        for (&key, suspect) in self.tree.0.iter() {
            match suspect.object(key, self.walk) {
                Some(object) if self.is_leak(&object, Some(suspect.history)) => {
                    visit(object, Some(suspect.evidence))?
                }
                _ => {}
            }
            task::give_way();
        }
        if !self.has_notes {
            return Ok(());
        }
        self.walk.for_each_object(Record::has_note, |object| {
            let history = object
                .entry
                .head
                .note()
                .and_then(|note| note.history(self.judge));
            match self.is_leak(&object, history) {
                true => visit(object, None),
                false => Ok(()),
            }
        })
    }

    /// Those that `wanted` picks, oldest first, or as many as there is room for.
    pub(crate) fn select(&self, wanted: &dyn Fn(&Object<'_>) -> bool) -> Result<Selection<'a>> {
        let mut selection = Selection::new(self.walk, &|visit| {
            self.for_each(&mut |object, evidence| match wanted(&object) {
                true => visit(object, evidence),
                false => Ok(()),
            })
        })?;
        selection.sort_by_age();
        Ok(selection)
    }
}
