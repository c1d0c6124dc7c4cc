// SPDX-License-Identifier: GPL-2.0

//! One marking pass over the whole machine.

use kernel::prelude::*;

use super::machine::Machine;
use super::roots::Roots;
use super::survey::Survey;
use super::Marker;
use crate::engine::mark::{Link, List as _};
use crate::engine::record::Record;
use crate::engine::PAGE_WORDS;
use crate::store::{Object, Space, Walk};
use crate::sys::crew;
use crate::sys::private::{self, List};

/// A pass in which everything that the roots lead to has been reached.
pub(super) struct Pass<'a> {
    marker: Marker<'a>,
    /// Tracked objects that the allocator holds as free, in order.
    in_doubt: List<usize>,
    pub(super) objects: usize,
}

/// How a pass is run.
#[derive(Clone, Copy)]
pub(super) struct Options {
    pub(super) scan_stacks: bool,
    /// Note how each object is reached. Nothing but the roots is scanned until [`Pass::into_links`].
    pub(super) explain: bool,
}

/// Marks, and hands the result to `conclude`.
pub(super) fn run<R>(
    walk: &Walk<'_>,
    options: Options,
    conclude: impl FnOnce(Pass<'_>) -> Result<R>,
) -> Result<R> {
    let survey = Survey::new(walk)?;
    let machine = Machine::new(walk, survey.has_declared);
    let mut buffer = private::zeroed::<[usize; PAGE_WORDS]>()?;
    let mut marker = Marker::new(&machine, survey.index(), &mut buffer, options.explain);
    let roots = Roots {
        walk,
        survey: &survey,
        machine: &machine,
        // The shortest chains come from one queue.
        helpers: if options.explain { 0 } else { crew::size() },
    };
    let in_doubt = roots.mark(&mut marker, options.scan_stacks)?;
    conclude(Pass {
        marker,
        in_doubt,
        objects: survey.objects,
    })
}

impl Pass<'_> {
    /// Treats `object` as referenced, and so also what it points to.
    pub(super) fn keep(&mut self, object: &Object<'_>) -> Result {
        self.marker.keep(
            object.span(),
            object.record,
            object.space() == Space::PerCpu,
        )
    }

    pub(super) fn is_in_doubt(&self, object: &Object<'_>) -> bool {
        self.in_doubt.binary_search(&object.address).is_ok()
    }

    pub(super) fn bytes_read(&self) -> usize {
        self.marker.bytes_read()
    }

    pub(super) fn into_links(self) -> Result<List<Link>> {
        self.marker.into_links()
    }
}

/// Whether the latest pass left `object` white.
pub(super) fn is_white(object: &Object<'_>) -> bool {
    object.is_live() && object.record.is_white()
}

/// The objects that the latest pass left white.
#[inline(never)]
pub(super) fn whites<'a>(walk: &'a Walk<'_>) -> Result<List<Object<'a>>> {
    let mut whites = List::new();
    walk.for_each_object(Record::is_white, |object| {
        if object.entry.head.is_white() {
            whites.add(object)
        } else {
            Ok(())
        }
    })?;
    Ok(whites)
}
