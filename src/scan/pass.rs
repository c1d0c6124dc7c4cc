// SPDX-License-Identifier: GPL-2.0

//! One marking pass over the whole machine.

use kernel::prelude::*;
use kernel::sync::Mutex;

use super::backlog::Backlog;
use super::census::{Census, Scene};
use super::machine::{Machine, Tap};
use super::patterns::Patterns;
use super::roots::Roots;
use super::survey::Survey;
use super::unreadable::Unreadable;
use super::Marker;
use crate::budget::{self, Claim};
use crate::engine::mark::{Found, Gray, Link, List as _};
use crate::engine::record::{Record, Summary};
use crate::store::{Marking, Object, Space, Walk};
use crate::sys::private::{self, Capped, List};
use crate::sys::{crew, memory, read, task};

/// A pass in which everything that the roots lead to has been reached.
pub(super) struct Pass<'a> {
    walk: &'a Walk<'a>,
    pub(super) survey: &'a Survey<'a>,
    machine: &'a Machine<'a>,
    marker: Marker<'a>,
    /// Tracked objects that the allocator holds as free, in order.
    in_doubt: List<usize>,
}

/// What a pass is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// To find suspects. No verdict rests on it alone.
    Observe,
    Confirm,
    /// To note how each object is reached. Only the roots are scanned until [`Pass::into_links`].
    Explain,
}

/// How a pass is run.
#[derive(Clone, Copy)]
pub(super) struct Options<'a> {
    pub(super) purpose: Purpose,
    pub(super) scan_stacks: bool,
    pub(super) unreadable: &'a Unreadable,
    pub(super) exemptions: &'a Mutex<Patterns>,
    pub(super) census: Option<Census<'a>>,
}

/// A [`Tap`] that is also given the pass's survey.
type SurveyTap<'a> = dyn Fn(&Survey<'_>, &[Found]) + Sync + 'a;

/// Marks, and hands the result to `conclude`. Fails with `EIO` if a root could not be read.
pub(super) fn run<R>(
    walk: &Marking<'_>,
    options: Options<'_>,
    conclude: impl FnOnce(Pass<'_>) -> Result<R>,
) -> Result<R> {
    run_tapped(walk, options, None, conclude)
}

/// Like [`run`], and shows `tap` the words that it reads, but for those of registers and of pages'
/// descriptors.
#[inline(never)]
pub(super) fn run_tapped<R>(
    walk: &Marking<'_>,
    options: Options<'_>,
    tap: Option<&SurveyTap<'_>>,
    conclude: impl FnOnce(Pass<'_>) -> Result<R>,
) -> Result<R> {
    let explains = options.purpose == Purpose::Explain;
    // The shortest chains come from one queue, which holds every object that is reached.
    // Otherwise each marker has two lists, and the large objects of all are gathered in a third.
    let (helpers, wanted, lists) = match (explains, crew::size()) {
        (true, _) => (0, usize::MAX, 1),
        (false, helpers) => (helpers, budget::eighth(), 3 * (helpers + 1)),
    };
    let mut survey = Survey::new(walk)?;
    if let Some(census) = options.census {
        census.revise(walk, &mut survey)?;
    }
    let claim = Claim::up_to(wanted);
    let tap = tap.map(|tap| |found: &[Found]| tap(&survey, found));
    let mut machine = Machine::new(
        walk,
        options,
        Backlog::new(&survey.ram)?,
        claim.bytes().checked_div(lists).unwrap_or(0),
    );
    machine.tap = tap.as_ref().map(|tap| tap as &Tap<'_>);
    let mut buffer = private::zeroed()?;
    let mut marker = Marker::new(&machine, survey.index(), &mut buffer, explains);
    let (survey, machine) = (&survey, &machine);
    let roots = Roots {
        walk,
        survey,
        machine,
        helpers,
    };
    let in_doubt = roots.mark(&mut marker, options)?;
    let mut pass = Pass {
        walk,
        survey,
        machine,
        marker,
        in_doubt,
    };
    pass.complete()?;
    task::apart(|| conclude(pass))
}

impl Pass<'_> {
    /// Treats the `whites` that `is_kept` picks as referenced, and so also what they point to.
    pub(super) fn keep(
        &mut self,
        whites: &Whites<'_>,
        is_kept: impl Fn(&Object<'_>) -> bool,
    ) -> Result {
        whites.for_each(&mut |object| match is_kept(&object) {
            true => (self.marker).keep(
                object.span(),
                object.record,
                object.space() == Space::PerCpu,
            ),
            false => Ok(()),
        })?;
        self.complete()
    }

    /// Has `mark` add to the roots.
    pub(super) fn extend(&mut self, mark: impl FnOnce(Scene<'_, '_>) -> Result) -> Result {
        mark(Scene {
            marker: &mut self.marker,
            survey: self.survey,
            machine: self.machine,
        })?;
        self.complete()
    }

    /// Scans what was reached when the marker had no room to queue it.
    #[inline(never)]
    fn complete(&mut self) -> Result {
        // A round that leaves a backlog has reached new objects. Only if they were being allocated
        // as fast would this many be too few.
        for _ in 0..=self.survey.objects {
            self.machine.check()?;
            if self.machine.backlog.is_empty() {
                return self.machine.ensure_whole();
            }
            self.machine.backlog.drain(self.walk, &mut |object| {
                if !object.record.is_reached()
                    || self.survey.set_apart.binary_search(&object.address).is_ok()
                {
                    return Ok(());
                }
                let is_percpu = object.space() == Space::PerCpu;
                (self.marker).rescan(Gray::new(object.span(), object.entry.head, is_percpu))
            })?;
        }
        Err(ENOMEM)
    }

    /// Whether the allocator holds it as free. KFENCE has no list to read, but unmaps such objects.
    pub(super) fn is_in_doubt(&self, object: &Object<'_>) -> bool {
        self.in_doubt.binary_search(&object.address).is_ok()
            || memory::is_kfence(object.address) && read::peek(object.address).is_none()
    }

    pub(super) fn objects(&self) -> usize {
        self.survey.objects
    }

    pub(super) fn bytes_read(&self) -> usize {
        self.marker.bytes_read()
    }

    /// The link to `object` is among them, if there is any.
    pub(super) fn into_links(self, object: &Object<'_>) -> Result<Capped<Link>> {
        let links = self.marker.into_links(|| !is_white(object))?;
        self.machine.check()?;
        self.machine.ensure_whole().map(|()| links)
    }
}

/// Whether the latest pass left `object` white.
pub(super) fn is_white(object: &Object<'_>) -> bool {
    object.is_live() && object.record.is_white()
}

/// The objects that the latest pass left white.
pub(super) struct Whites<'a> {
    walk: &'a Walk<'a>,
    /// All of them, if they are few. Otherwise they are looked for each time.
    few: Option<Capped<Object<'a>>>,
}

impl<'a> Whites<'a> {
    pub(super) fn new(walk: &'a Walk<'a>) -> Self {
        Self { walk, few: None }
    }

    /// Like [`Self::new`], for those who go through them more than once. `visit` is the first time.
    pub(super) fn gather(
        walk: &'a Walk<'a>,
        visit: &mut dyn FnMut(&Object<'a>) -> Result,
    ) -> Result<Self> {
        const ROOM: usize = 128 << 10;
        let mut few = Some(Capped::new(ROOM));
        Self::new(walk).for_each(&mut |object| {
            few.take_if(|few| few.add(object).is_err());
            visit(&object)
        })?;
        Ok(Self { walk, few })
    }

    /// Visits those that are still white.
    #[inline(never)]
    pub(super) fn for_each(&self, visit: &mut dyn FnMut(Object<'a>) -> Result) -> Result {
        let mut visit = |object| {
            if is_white(&object) {
                visit(object)
            } else {
                Ok(())
            }
        };
        match &self.few {
            Some(few) => few.iter().copied().try_for_each(visit),
            None => self.walk.for_each_object_in(
                |records| Summary::of(records).may_have_white(),
                Record::is_white,
                &mut visit,
            ),
        }
    }
}
