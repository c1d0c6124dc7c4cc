// SPDX-License-Identifier: GPL-2.0

//! A search for lost memory among what scans take for roots: pages, and objects without a record.
//!
//! For a few passes such memory is made white, in a [`Table`] beside the records. Each pass starts
//! from what the last one left, so a candidate is *suspected* only if none of them reached it. That
//! is weaker evidence than a scan's, and never goes into the report.

mod groups;
mod older;
mod pages;
mod table;

use kernel::prelude::*;

pub(crate) use self::groups::{Group, Key, Suspected};
use self::older::Older;
use self::pages::Pages;
use self::table::Table;
use super::exempt::Exemptions;
use super::machine::Machine;
use super::pass::{self, Options, Pass, Whites};
use super::survey::{self, Survey};
use super::Marker;
use crate::engine::mark::Found;
use crate::engine::ranges::Span;
use crate::engine::record::Stamp;
use crate::store::{Marking, Object, Walk};
use crate::sys::{clock, task};

/// A kind of candidate.
trait Subject: Sync {
    /// Gives each block's span and stride to `found`, in order of address.
    fn list(&self, walk: &Walk<'_>, ram: &[Span], found: &mut dyn FnMut(Span, usize)) -> Result;
    /// Before each pass: acquits those that are candidates no longer.
    fn revise(&self, table: &Table, walk: &Walk<'_>, survey: &mut Survey<'_>) -> Result;
    /// Whether small words, and page tables, can refer to one.
    fn takes_numbers(&self) -> bool;
    /// Reaches what a word of live memory refers to.
    fn follow(&self, table: &Table, found: Found);
    /// Marks from what may refer to a candidate, and is of no use to a scan.
    fn mark_more_roots(&self, _: &Walk<'_>, _: &mut Marker<'_>) -> Result {
        Ok(())
    }
    /// Marks from candidates that have been reached, until the table gives no more.
    fn scan_grays(&self, table: &Table, scene: Scene<'_, '_>) -> Result;
    /// Sorts out what the last pass has left.
    fn group(&self, table: &Table, walk: &Walk<'_>, suspected: &mut Suspected) -> Result;
}

/// What it takes to mark more in a pass.
pub(super) struct Scene<'a, 'b> {
    pub(super) marker: &'b mut Marker<'a>,
    pub(super) survey: &'a Survey<'a>,
    pub(super) machine: &'a Machine<'a>,
}

/// A census, as one of its passes sees it.
#[derive(Clone, Copy)]
pub(super) struct Census<'a> {
    subject: &'a dyn Subject,
    table: &'a Table,
}

impl Census<'_> {
    pub(super) fn revise(self, walk: &Walk<'_>, survey: &mut Survey<'_>) -> Result {
        self.subject.revise(self.table, walk, survey)
    }

    pub(super) fn takes_numbers(self) -> bool {
        self.subject.takes_numbers()
    }

    /// Whether `address` is in a candidate that nothing has reached, and so holds nothing.
    pub(super) fn withholds(self, address: usize) -> bool {
        (self.table.find(address)).is_some_and(|candidate| candidate.is_white())
    }

    pub(super) fn follow(self, found: Found) {
        self.subject.follow(self.table, found);
    }

    /// Follows the words of live memory among `words`, which are in order. Those of them that are at
    /// least `least` are moved to the front, and counted.
    pub(super) fn sift(self, words: &mut [Found], least: usize) -> usize {
        let (mut kept, mut candidate) = (0, Span::default());
        let mut is_withheld = false;
        for index in 0..words.len() {
            let found = words[index];
            if !candidate.contains(found.at) {
                let holder = self.table.find(found.at);
                candidate = holder.map_or(Span::default(), |holder| holder.span);
                is_withheld = holder.is_some_and(|holder| holder.is_white());
            }
            if !is_withheld {
                self.follow(found);
                words[kept] = found;
                kept += usize::from(found.word >= least);
            }
        }
        kept
    }

    /// Goes on with a pass until all that its roots lead to has been reached.
    fn complete(self, walk: &Walk<'_>, pass: &mut Pass<'_>, in_use: InUse<'_>) -> Result {
        pass.extend(|scene| self.subject.mark_more_roots(walk, scene.marker))?;
        self.drain(pass)?;
        pass.keep(&Whites::new(walk), in_use)?;
        self.drain(pass)
    }

    /// Each candidate turns gray only once, so this ends.
    fn drain(self, pass: &mut Pass<'_>) -> Result {
        while self.table.has_grays() {
            pass.extend(|scene| self.subject.scan_grays(self.table, scene))?;
        }
        Ok(())
    }
}

/// Picks the tracked objects that are no leaks, though nothing points to them.
type InUse<'a> = &'a dyn Fn(&Object<'_>) -> bool;

fn take(
    walk: &Marking<'_>,
    options: Options<'_>,
    subject: &dyn Subject,
    began: Stamp,
) -> Result<Suspected> {
    /// While each pass acquits some, pointers are on the move, and another follows.
    const PASSES: core::ops::RangeInclusive<usize> = 2..=5;

    let exemptions = core::cell::RefCell::new(Exemptions::new(options.exemptions));
    let in_use = |object: &Object<'_>| {
        let stack = object.entry.head.stack();
        !object.entry.stamp.is_before(began)
            || (walk.stacks().get(stack)).is_some_and(|stack| walk.is_own(stack))
            || (exemptions.try_borrow_mut()).is_ok_and(|mut known| known.has(walk, stack))
    };

    let ram = survey::ram()?;
    let mut table = task::apart(|| Table::new(&ram, &|found| subject.list(walk, &ram, found)))?;
    let mut open = table.tidy()?;
    for turn in 1..=*PASSES.end() {
        if open == 0 {
            break;
        }
        let census = Census {
            subject,
            table: &table,
        };
        let options = Options {
            census: Some(census),
            ..options
        };
        pass::run(walk, options, |mut pass| {
            census.complete(walk, &mut pass, &in_use)
        })?;
        if core::mem::replace(&mut open, table.tidy()?) == open && PASSES.contains(&turn) {
            break;
        }
        clock::sleep_ms(100)?;
    }
    let mut suspected = Suspected::new(table.unexamined);
    if open > 0 {
        subject.group(&table, walk, &mut suspected)?;
    }
    Ok(suspected)
}

/// The lost slab objects, large `kmalloc`s and vmalloc areas that have no record.
pub(super) fn of_older(walk: &Marking<'_>, options: Options<'_>) -> Result<Suspected> {
    let began = clock::now();
    take(walk, options, &Older::new(walk, began)?, began)
}

/// The lost pages among those that `wanted` picks.
pub(super) fn of_pages(
    walk: &Marking<'_>,
    options: Options<'_>,
    wanted: &(dyn Fn(&Object<'_>) -> bool + Sync),
) -> Result<Suspected> {
    let began = clock::now();
    let pages = Pages {
        wanted,
        began,
        exemptions: options.exemptions,
    };
    take(walk, options, &pages, began)
}
