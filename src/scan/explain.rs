// SPDX-License-Identifier: GPL-2.0

//! Why an object is, or is not, referenced.

use kernel::prelude::*;

use super::contents::Reader;
use super::pass::{self, Options, Purpose, Whites};
use super::sample::Selection;
use crate::engine::mark::{Holder, Link, List as _};
use crate::engine::ranges::Span;
use crate::store::{Marking, Object, Space, Walk};
use crate::sys::private::List;
use crate::sys::read;

/// A pointer, stored `at` some address, `to` an object.
#[derive(Clone, Copy)]
pub(crate) struct Step<'a> {
    pub(crate) holder: Holder,
    /// The tracked object that holds it, if one does.
    pub(crate) from: Option<Object<'a>>,
    pub(crate) at: usize,
    pub(crate) to: usize,
    /// The offset in that object of the byte that is pointed to, if that is known.
    pub(crate) into: Option<usize>,
    /// It is the head of a list that is stored there, and the object is on that list.
    pub(crate) is_listed: bool,
}

/// The answer for one object.
pub(crate) enum Explanation<'a> {
    /// A shortest chain, from the root down.
    Referenced(List<Step<'a>>),
    /// The object, then the unreferenced ones that point to it; and those pointers.
    Unreferenced(Selection<'a>, List<Step<'a>>),
}

/// Fails with `ENOMEM` if the search for a chain has no room for the objects that come before it.
pub(super) fn explain<'a>(
    walk: &'a Marking<'a>,
    object: Object<'a>,
    options: Options<'_>,
) -> Result<Explanation<'a>> {
    let steps = pass::run(walk, options, |pass| {
        chain(walk, &pass.into_links(&object)?, object)
    });
    if matches!(steps, Err(error) if error == ENOMEM) {
        // It takes no such room to tell that there is no chain.
        pass::run(
            walk,
            Options {
                purpose: Purpose::Confirm,
                ..options
            },
            |_| Ok(()),
        )?;
    } else if let Err(error) = steps {
        return Err(error);
    }
    if !object.is_live() {
        Err(ENOENT)
    } else if pass::is_white(&object) {
        referrers(walk, object)
    } else {
        steps.map(Explanation::Referenced)
    }
}

/// Where in `span` the word `at` points, if it still does.
fn offset_in(span: Span, at: usize) -> Option<usize> {
    let pointer = read::peek(at).filter(|&pointer| span.contains(pointer))?;
    Some(pointer - span.start)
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
            into: offset_in(link.to.span, link.at),
            is_listed: false,
        })?;
    }
    if steps.is_empty() {
        // A stack, a sheaf, a spare object or a module's memory, which scans take as referenced.
        steps.add(Step {
            holder: Holder::Decree,
            from: None,
            at: 0,
            to: object.address,
            into: None,
            is_listed: false,
        })?;
    }
    steps.reverse();
    Ok(steps)
}

fn referrers<'a>(walk: &'a Walk<'a>, object: Object<'a>) -> Result<Explanation<'a>> {
    let pointer_in = |reader: &mut Reader, from: &Object<'_>| {
        let mut found = None;
        reader.for_each_word(from, |at, word| {
            found = found.or(object.span().contains(word).then_some(at));
            Ok(())
        })?;
        Ok::<_, Error>(found.filter(|_| !core::ptr::eq(from.record, object.record)))
    };
    let selection = Selection::new(walk, &|visit| {
        let mut reader = Reader::new(walk)?;
        visit(object, None)?;
        Whites::new(walk).for_each(&mut |from| {
            pointer_in(&mut reader, &from)?.map_or(Ok(()), |_| visit(from, None))
        })
    })?;
    let mut reader = Reader::new(walk)?;
    let mut steps = List::with_capacity(selection.leaks.len(), GFP_KERNEL)?;
    for leak in selection.leaks.iter() {
        if let Some(at) = pointer_in(&mut reader, &leak.object)? {
            steps.add(Step {
                holder: Holder::Object(0),
                from: Some(leak.object),
                at,
                to: object.address,
                into: offset_in(object.span(), at),
                is_listed: false,
            })?;
        }
    }
    Ok(Explanation::Unreferenced(selection, steps))
}
