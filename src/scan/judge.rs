// SPDX-License-Identifier: GPL-2.0

//! One scan: the passes that it takes to judge what is white.

use kernel::prelude::*;

use super::canary;
use super::contents::Reader;
use super::exempt::Exemptions;
use super::pass::{self, is_white, Options, Pass, Purpose, Whites};
use super::sample::{ByStack, Sample, Tally};
use super::suspects::Ledger;
use crate::engine::mark::List as _;
use crate::engine::record::{Flags, Note, Stamp};
use crate::engine::report::Kind;
use crate::engine::verdict::{Finding, Judge, Rules};
use crate::store::{Loss, Object, Space, Walk};
use crate::sys::clock;
use crate::sys::private::List;

/// What a scan took.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub(super) started: Stamp,
    pub(super) objects: usize,
    pub(super) bytes_read: usize,
}

/// Brings the ledger up to date, for objects that are old enough by `rules`.
///
/// Fails with `EINTR` on a signal, with `ENOMEM`, and with `EIO` if a root cannot be read.
pub(super) fn scan(ledger: &mut Ledger<'_>, rules: Rules, options: Options<'_>) -> Result<Outcome> {
    /// A pass that clears a suspect shows that pointers are on the move. Then another follows.
    const MAX_CONFIRMING_PASSES: usize = 4;

    let (walk, started) = (ledger.walk, clock::now());
    let for_purpose = |purpose| Options { purpose, ..options };
    let mut outcome = pass::run(walk, for_purpose(Purpose::Observe), |mut pass| {
        let whites = observe(ledger, &pass, started, Exemptions::new(options.exemptions))?;
        keep_those_in_use(ledger, &mut pass, &whites)?;
        Ok(Outcome {
            started,
            objects: pass.objects(),
            bytes_read: pass.bytes_read(),
        })
    })?;

    let mut due = acquit(ledger, rules, started)?;
    for _ in 0..MAX_CONFIRMING_PASSES {
        if due == 0 {
            break;
        }
        outcome.bytes_read += pass::run(walk, for_purpose(Purpose::Confirm), |mut pass| {
            keep_those_in_use(ledger, &mut pass, &Whites::new(walk))?;
            Ok(pass.bytes_read())
        })?;
        if core::mem::replace(&mut due, acquit(ledger, rules, started)?) == due {
            break;
        }
    }
    Ok(outcome)
}

/// Takes in what the first pass left white.
#[inline(never)]
fn observe<'a>(
    ledger: &mut Ledger<'a>,
    pass: &Pass<'_>,
    started: Stamp,
    mut exemptions: Exemptions<'_>,
) -> Result<Whites<'a>> {
    let (walk, judge) = (ledger.walk, ledger.judge());
    ledger.retain(&mut |object, history, _| {
        is_white(object) || {
            history.found_referenced();
            history.was_reported()
        }
    })?;

    let is_judged = |object: &Object<'_>| {
        object.entry.stamp.is_before(started)
            && !is_own(walk, object, judge)
            && !is_unmapped(walk, object)
    };
    let mut sample = Sample::default();
    let whites = Whites::gather(walk, &mut |object| match is_judged(object) {
        true => sample.count(object),
        false => Ok(()),
    })?;
    ledger.ration(&mut sample)?;

    let mut reader = Reader::new(walk)?;
    whites.for_each(&mut |object| {
        if !is_judged(&object) {
            ledger.excuse(&object);
        } else if pass.is_in_doubt(&object) && ledger.history(&object).is_some() && object.is_live()
        {
            // It has been both tracked and free for all of a pass.
            walk.lose(Loss::MissedFree);
            walk.forget(&object);
        } else {
            let is_exempt = || exemptions.has(walk, object.entry.head.stack());
            ledger.found_white(&mut sample, &object, reader.evidence(&object)?, is_exempt)?;
            if judge == Judge::Scan {
                object.record.unset(Flags::TRANSIENT);
            }
        }
        Ok(())
    })?;
    Ok(whites)
}

/// An object that is new or has changed may be in use, so what it points to is referenced.
fn keep_those_in_use(ledger: &Ledger<'_>, pass: &mut Pass<'_>, whites: &Whites<'_>) -> Result {
    pass.keep(whites, |object| {
        (ledger.history(object)).is_none_or(|history| history.finding() != Finding::Unreferenced)
    })
}

/// Takes in what the last pass reached. Gives how many others would be new leaks, if confirmed.
#[inline(never)]
fn acquit(ledger: &mut Ledger<'_>, rules: Rules, started: Stamp) -> Result<usize> {
    let mut due = 0;
    ledger.retain(&mut |object, history, _| {
        if !is_white(object) {
            history.found_referenced();
        }
        due +=
            usize::from(history.is_suspect() && rules.is_old_enough(object.entry.stamp, started));
        true
    })?;
    Ok(due)
}

/// The leaks that a scan is the first to report.
#[derive(Default)]
pub(crate) struct News<'a> {
    pub(crate) count: usize,
    /// The oldest of each stack, and the others. A stack is missing if memory ran out.
    pub(crate) firsts: List<(Object<'a>, Tally)>,
    /// One more than a stack's index in `firsts`, or zero.
    places: ByStack<u32>,
}

impl<'a> News<'a> {
    /// Reports what the scan that `started` has confirmed. After a failure, `self` has those so far.
    #[inline(never)]
    pub(super) fn gather(
        &mut self,
        ledger: &mut Ledger<'a>,
        rules: Rules,
        started: Stamp,
    ) -> Result {
        let for_notes = Rules {
            min_unref_scans: rules.min_unref_scans.min(Note::MOST_CONFIRMATIONS),
            ..rules
        };
        ledger.retain(&mut |object, history, is_note| {
            let rules = if is_note { for_notes } else { rules };
            if rules.is_old_enough(object.entry.stamp, started) && history.confirm(rules) {
                self.count += 1;
                let _ = self.add(*object, is_note);
            }
            true
        })
    }

    fn add(&mut self, mut object: Object<'a>, is_note: bool) -> Result {
        let place = self.places.of(object.entry.head.stack())?;
        if let Some((first, others)) = self.firsts.get_mut((*place as usize).wrapping_sub(1)) {
            if !is_note && object.entry.stamp.is_before(first.entry.stamp) {
                core::mem::swap(first, &mut object);
            }
            *others += Tally::one(object.size);
        } else {
            self.firsts.add((object, Tally::default()))?;
            *place = self.firsts.len() as u32;
        }
        Ok(())
    }
}

/// The detector's frames are no roots, so what only they hold looks unreferenced. An audit finds
/// the canaries that the detector plants.
fn is_own(walk: &Walk<'_>, object: &Object<'_>, judge: Judge) -> bool {
    let stack = walk.stacks().get(object.entry.head.stack());
    match canary::is_one(object) {
        true => judge == Judge::Scan,
        false => stack.is_some_and(|stack| walk.is_own(stack)),
    }
}

/// After a `vfree` that no hook saw, the record lasts until the area's first page is freed too.
fn is_unmapped(walk: &Walk<'_>, object: &Object<'_>) -> bool {
    object.kind == Kind::Vmalloc
        && (walk.find(Space::Virtual, object.address))
            .is_none_or(|found| found.entry.stamp != object.entry.stamp)
}
