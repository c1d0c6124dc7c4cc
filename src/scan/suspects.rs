// SPDX-License-Identifier: GPL-2.0

//! Scans, and what each remembers for the next: a tree of the objects that were found white.

use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};

use super::contents::{Evidence, Reader};
use super::pass::{self, is_white, Options, Pass};
use super::{canary, exempt};
use crate::engine::mark::List as _;
use crate::engine::record::{Flags, Stamp};
use crate::engine::report::Kind;
use crate::engine::verdict::{Finding, History, Rules};
use crate::store::{Loss, Object, Space, Walk};
use crate::sys::private::List;
use crate::sys::sort::sort_by_key;
use crate::sys::{clock, memory, task};

/// An object's address, inverted: the tree is scanned like any memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(Space, usize);

impl Key {
    fn of(object: &Object<'_>) -> Self {
        Self(object.space(), !object.address)
    }
}

struct Suspect {
    /// Tells the object from a later one at its address.
    stamp: Stamp,
    history: History,
    evidence: Evidence,
}

impl Suspect {
    fn object<'a>(&self, key: Key, walk: &'a Walk<'_>) -> Option<Object<'a>> {
        (walk.find(key.0, !key.1))
            .filter(|object| object.entry.stamp == self.stamp && Key::of(object) == key)
    }
}

/// An object that has been judged a leak.
#[derive(Clone, Copy)]
pub(crate) struct Leak<'a> {
    pub(crate) object: Object<'a>,
    pub(crate) evidence: Evidence,
}

/// How a scan judges.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) rules: Rules,
    pub(crate) scan_stacks: bool,
    /// An audit finds the canaries that the detector plants, and leaves no trace for later scans.
    pub(crate) is_audit: bool,
}

/// What a scan found, and what it took.
#[derive(Default)]
pub(crate) struct Outcome<'a> {
    pub(crate) new: List<Leak<'a>>,
    pub(crate) objects: usize,
    pub(crate) bytes_read: usize,
    /// Some white object could not be noted for lack of memory, and must wait for another scan.
    pub(crate) is_partial: bool,
}

/// The objects that scans have found white.
#[derive(Default)]
pub(crate) struct Suspects(RBTree<Key, Suspect>);

impl Suspects {
    /// Fails with `EINTR` on a signal, and with `ENOMEM`. Nothing is reported then.
    pub(crate) fn scan<'a>(&mut self, walk: &'a Walk<'_>, policy: Policy) -> Result<Outcome<'a>> {
        /// A pass that clears a suspect shows that pointers are on the move. Then another follows.
        const MAX_CONFIRMING_PASSES: usize = 4;

        let started = clock::now();
        let options = Options {
            scan_stacks: policy.scan_stacks,
            explain: false,
        };
        let mut outcome = Outcome::default();
        let mut unreferenced = pass::run(walk, options, |mut pass| {
            let unreferenced =
                self.observe(walk, &mut pass, started, policy, &mut outcome.is_partial);
            (outcome.objects, outcome.bytes_read) = (pass.objects, pass.bytes_read());
            unreferenced
        })?;

        let is_due = |this: &Self, object: &Object<'_>| {
            policy.rules.is_old_enough(object.entry.stamp, started)
                && this.history(object).is_some_and(History::is_suspect)
        };
        for _ in 0..MAX_CONFIRMING_PASSES {
            let due = unreferenced
                .iter()
                .filter(|object| is_due(self, object))
                .count();
            if due == 0 {
                break;
            }
            outcome.bytes_read += pass::run(walk, options, |mut pass| {
                for object in pass::whites(walk)?.iter() {
                    if self
                        .history(object)
                        .is_none_or(|history| history.finding() != Finding::Unreferenced)
                    {
                        pass.keep(object)?;
                    }
                }
                Ok(pass.bytes_read())
            })?;
            self.acquit(&mut unreferenced);
            if unreferenced
                .iter()
                .filter(|object| is_due(self, object))
                .count()
                == due
            {
                break;
            }
        }

        // From here on nothing fails, so that every leak that is marked as reported is announced.
        outcome.new.reserve(unreferenced.len(), GFP_KERNEL)?;
        for &object in unreferenced.iter() {
            let suspect = self
                .get_mut(&object)
                .filter(|_| policy.rules.is_old_enough(object.entry.stamp, started));
            if let Some(Suspect {
                history, evidence, ..
            }) = suspect
            {
                if history.confirm(policy.rules) {
                    outcome.new.add(Leak {
                        object,
                        evidence: *evidence,
                    })?;
                }
            }
            task::give_way();
        }
        Ok(outcome)
    }

    /// Takes in what the first pass left white, and gives the objects that are still so once
    /// those that may be in use have been followed.
    fn observe<'a>(
        &mut self,
        walk: &'a Walk<'_>,
        pass: &mut Pass<'_>,
        started: Stamp,
        policy: Policy,
        is_partial: &mut bool,
    ) -> Result<List<Object<'a>>> {
        let mut whites = pass::whites(walk)?;
        self.forget_referenced(walk)?;

        let mut reader = Reader::new(walk)?;
        let mut exemption = None;
        // By stack, so that each is looked at once.
        sort_by_key(&mut whites, |object| object.entry.head.stack());
        let mut in_use = List::new();
        for &object in whites.iter() {
            if !object.entry.stamp.is_before(started)
                || is_own(walk, &object, policy)
                || is_unmapped(walk, &object)
            {
                in_use.add(object)?;
                continue;
            }
            if pass.is_in_doubt(&object) && self.history(&object).is_some() && object.is_live() {
                // It has been both tracked and free for all of a pass.
                walk.lose(Loss::MissedFree);
                walk.forget(&object);
                continue;
            }
            let finding = self.note(&object, reader.evidence(&object)?);
            if !policy.is_audit {
                object.record.unset(Flags::TRANSIENT);
            }
            *is_partial |= finding.is_none();
            let stack = object.entry.head.stack();
            let mut is_exempt = || match exemption {
                Some((last, is_exempt)) if last == stack => is_exempt,
                _ => exemption.insert((stack, exempt::is_exempt(walk, stack))).1,
            };
            if finding != Some(Finding::Unreferenced) || is_exempt() {
                in_use.add(object)?;
            }
        }
        in_use.iter().try_for_each(|object| pass.keep(object))?;
        self.acquit(&mut whites);
        Ok(whites)
    }

    /// `None` for lack of memory.
    fn note(&mut self, object: &Object<'_>, evidence: Evidence) -> Option<Finding> {
        let is_transient = object.has(Flags::TRANSIENT);
        if let Some(suspect) = self.get_mut(object) {
            suspect.history.found_white(evidence.checksum, is_transient);
            suspect.evidence = evidence;
            return Some(suspect.history.finding());
        }
        let suspect = Suspect {
            stamp: object.entry.stamp,
            history: History::new(evidence.checksum),
            evidence,
        };
        // A machine that leaks may be short of memory, and this is no reason to kill a process.
        self.0
            .insert(RBTreeNode::new(Key::of(object), suspect, GFP_NOWAIT | __GFP_NOWARN).ok()?);
        Some(Finding::Changed)
    }

    /// Takes those that are no longer white out of `objects`.
    fn acquit(&mut self, objects: &mut List<Object<'_>>) {
        objects.retain(|object| {
            task::give_way();
            let is_white = is_white(object);
            if let Some(suspect) = (!is_white).then(|| self.get_mut(object)).flatten() {
                suspect.history.found_referenced();
            }
            is_white
        });
    }

    fn forget_referenced(&mut self, walk: &Walk<'_>) -> Result {
        self.retain(|key, suspect| match suspect.object(key, walk) {
            Some(object) if is_white(&object) => true,
            Some(_) => {
                suspect.history.found_referenced();
                suspect.history.was_reported()
            }
            None => false,
        })
    }

    fn retain(&mut self, mut keep: impl FnMut(Key, &mut Suspect) -> bool) -> Result {
        let mut dropped = List::new();
        for (&key, suspect) in self.0.iter_mut() {
            if !keep(key, suspect) {
                dropped.add(key)?;
            }
            task::give_way();
        }
        for key in dropped.iter() {
            self.0.remove(key);
            task::give_way();
        }
        Ok(())
    }

    fn get_mut(&mut self, object: &Object<'_>) -> Option<&mut Suspect> {
        (self.0.get_mut(&Key::of(object))).filter(|suspect| suspect.stamp == object.entry.stamp)
    }

    pub(crate) fn history(&self, object: &Object<'_>) -> Option<History> {
        let suspect = self.0.get(&Key::of(object))?;
        (suspect.stamp == object.entry.stamp).then_some(suspect.history)
    }

    /// The reported objects that are still allocated and unreferenced, in no order.
    pub(crate) fn leaks<'a, 'w>(
        &'a self,
        walk: &'w Walk<'w>,
    ) -> impl Iterator<Item = Leak<'w>> + use<'a, 'w> {
        (self.0.iter().inspect(|_| task::give_way()))
            .filter(|(_, suspect)| suspect.history.is_leak())
            .filter_map(move |(&key, suspect)| {
                let object = suspect.object(key, walk)?;
                let evidence = suspect.evidence;
                (!object.has(Flags::NOT_LEAK | Flags::UNJUDGED))
                    .then_some(Leak { object, evidence })
            })
    }

    /// Has the reported leaks count as referenced from now on.
    pub(crate) fn clear(&mut self, walk: &Walk<'_>) {
        self.leaks(walk)
            .for_each(|leak| leak.object.record.set(Flags::NOT_LEAK));
        // Without memory, the next scan drops them.
        let _ = self.retain(|_, suspect| !suspect.history.is_leak());
    }

    pub(crate) fn bytes_held(&self) -> usize {
        const NODE: usize =
            size_of::<(Key, Suspect, kernel::bindings::rb_node)>().next_multiple_of(32);
        self.0.iter().inspect(|_| task::give_way()).count() * NODE
    }
}

/// The detector's frames are no roots, so what only they hold looks unreferenced.
fn is_own(walk: &Walk<'_>, object: &Object<'_>, policy: Policy) -> bool {
    match canary::is_one(object) {
        true => !policy.is_audit,
        false => {
            (walk.stacks().get(object.entry.head.stack())).is_some_and(|stack| walk.is_own(stack))
        }
    }
}

/// After a `vfree` that no hook saw, the record lasts until the area's first page is freed too.
fn is_unmapped(walk: &Walk<'_>, object: &Object<'_>) -> bool {
    object.kind == Kind::Vmalloc
        && (walk.find(Space::Virtual, object.address))
            .is_none_or(|found| found.entry.stamp != object.entry.stamp)
}

/// Waits for the frees that others have put off. May sleep.
pub(crate) fn settle() -> Result {
    // An RCU callback often queues work, which frees through RCU again.
    memory::flush_deferred_frees()?;
    clock::sleep_ms(50)?;
    memory::flush_deferred_frees()?;
    task::pause()
}

/// Finds the leaks that `wanted` picks, however young.
///
/// It judges as two scans would, but remembers nothing, so the report does not change.
pub(crate) fn audit<'a>(
    walk: &'a Walk<'_>,
    wanted: impl Fn(&Object<'_>) -> bool,
) -> Result<List<Leak<'a>>> {
    let policy = Policy {
        rules: Rules {
            min_age_jiffies: 0,
            min_unref_scans: 1,
        },
        scan_stacks: true,
        is_audit: true,
    };
    let mut suspects = Suspects::default();
    if suspects.scan(walk, policy)?.is_partial {
        return Err(ENOMEM);
    }
    let mut whites = (suspects.0.iter()).filter_map(|(&key, suspect)| suspect.object(key, walk));
    if !whites.any(|object| wanted(&object)) {
        return Ok(List::new());
    }
    // Time for an object that is in use to change.
    clock::sleep_ms(100)?;
    let mut leaks = suspects.scan(walk, policy)?.new;
    leaks.retain(|leak| wanted(&leak.object));
    Ok(leaks)
}
