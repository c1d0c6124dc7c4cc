// SPDX-License-Identifier: GPL-2.0

//! Why an object is, or is not, referenced.

use kernel::prelude::*;

use super::contents::Reader;
use super::pass::{self, Options};
use super::Leak;
use crate::engine::mark::{Holder, Link, List as _};
use crate::store::{Object, Space, Walk};
use crate::sys::private::List;

/// A pointer, stored `at` some address, `to` an object.
#[derive(Clone, Copy)]
pub(crate) struct Step<'a> {
    pub(crate) holder: Holder,
    /// The tracked object that holds it, if one does.
    pub(crate) from: Option<Object<'a>>,
    pub(crate) at: usize,
    pub(crate) to: usize,
}

/// The answer for one object.
pub(crate) enum Explanation<'a> {
    /// A shortest chain, from the root down.
    Referenced(List<Step<'a>>),
    /// The object, then the unreferenced ones that point to it; and those pointers.
    Unreferenced(List<Leak<'a>>, List<Step<'a>>),
}

pub(crate) fn explain<'a>(
    walk: &'a Walk<'_>,
    object: Object<'a>,
    scan_stacks: bool,
) -> Result<Explanation<'a>> {
    let options = Options {
        scan_stacks,
        explain: true,
    };
    let links = pass::run(walk, options, |pass| pass.into_links())?;
    if !object.is_live() {
        Err(ENOENT)
    } else if pass::is_white(&object) {
        referrers(walk, object)
    } else {
        chain(walk, &links, object).map(Explanation::Referenced)
    }
}

fn chain<'a>(walk: &'a Walk<'_>, links: &[Link], object: Object<'a>) -> Result<List<Step<'a>>> {
    let object_of = |link: &Link| {
        let space = if link.to.is_percpu {
            Space::PerCpu
        } else {
            Space::Virtual
        };
        walk.find(space, link.to.span.start)
    };
    let mut steps = List::new();
    let mut next = (links.iter()).find(|link| {
        link.to.span.start == object.address
            && link.to.is_percpu == (object.space() == Space::PerCpu)
    });
    while let Some(link) = next {
        // A holder was reached before what it holds, so this ends.
        next = match link.holder {
            Holder::Object(index) => links.get(index),
            _ => None,
        };
        steps.add(Step {
            holder: link.holder,
            from: next.and_then(object_of),
            at: link.at,
            to: link.to.span.start,
        })?;
    }
    if steps.is_empty() {
        // A stack, a sheaf or a module's memory, which scans take as referenced.
        steps.add(Step {
            holder: Holder::Decree,
            from: None,
            at: 0,
            to: object.address,
        })?;
    }
    steps.reverse();
    Ok(steps)
}

fn referrers<'a>(walk: &'a Walk<'_>, object: Object<'a>) -> Result<Explanation<'a>> {
    let mut reader = Reader::new(walk)?;
    let (mut leaks, mut steps) = (List::new(), List::new());
    let evidence = reader.evidence(&object)?;
    leaks.add(Leak { object, evidence })?;
    for &from in
        (pass::whites(walk)?.iter()).filter(|from| !core::ptr::eq(from.record, object.record))
    {
        let mut found = None;
        reader.for_each_word(&from, |at, word| {
            found = found.or(object.span().contains(word).then_some(at));
            Ok(())
        })?;
        if let Some(at) = found {
            let evidence = reader.evidence(&from)?;
            leaks.add(Leak {
                object: from,
                evidence,
            })?;
            steps.add(Step {
                holder: Holder::Object(0),
                from: Some(from),
                at,
                to: object.address,
            })?;
        }
    }
    Ok(Explanation::Unreferenced(leaks, steps))
}
