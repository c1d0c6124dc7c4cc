// SPDX-License-Identifier: GPL-2.0

//! Marking from all the roots, on as many CPUs as the caller may use.
//!
//! Each CPU takes roots from a common supply, and follows them to the end. Whichever reaches an
//! object first scans it. Large objects are put off and dealt out in a second round, so that one
//! table of pointers does not leave all the work to one CPU.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use kernel::prelude::*;
use kernel::sync::new_mutex;
use pin_init::stack_pin_init;

use super::machine::Machine;
use super::pages::PageRoots;
use super::pass::{Options, Purpose};
use super::survey::Survey;
use super::{stacks, Marker};
use crate::engine::mark::{Holder, List as _, LARGE};
use crate::engine::ranges::Span;
use crate::engine::record::{Flags, Record};
use crate::store::{Space, Walk};
use crate::sys::crew;
use crate::sys::private::{self, List};
use crate::sys::sort::sort;

/// Pieces of memory, each of which is given to one CPU.
struct Supply {
    pieces: List<Span>,
    next: AtomicUsize,
}

impl Supply {
    /// Cuts `spans` at each multiple of `unit`.
    fn new(spans: &[Span], unit: usize) -> Result<Self> {
        let mut pieces = List::new();
        (spans.iter().flat_map(|span| span.pieces(unit)))
            .try_for_each(|piece| pieces.add(piece))?;
        Ok(Self {
            pieces,
            next: AtomicUsize::new(0),
        })
    }

    fn take(&self) -> Option<Span> {
        (self.pieces.get(self.next.fetch_add(1, Ordering::Relaxed))).copied()
    }
}

/// What the first round leaves.
#[derive(Default)]
struct Harvest {
    in_doubt: List<usize>,
    large: List<Span>,
}

pub(super) struct Roots<'a> {
    pub(super) walk: &'a Walk<'a>,
    pub(super) survey: &'a Survey<'a>,
    pub(super) machine: &'a Machine<'a>,
    pub(super) helpers: usize,
}

impl Roots<'_> {
    /// Gives the addresses of tracked objects that turned out to be on free lists, in order.
    #[inline(never)]
    pub(super) fn mark(
        &self,
        marker: &mut Marker<'_>,
        options: Options<'_>,
    ) -> Result<List<usize>> {
        let ram = Supply::new(&self.survey.ram, PageRoots::PIECE)?;
        let has_begun = AtomicBool::new(false);
        stack_pin_init!(let harvest = new_mutex!(Harvest::default()));
        self.share(marker, &|marker| {
            if self.helpers > 0 {
                marker.put_off_large();
            }
            if !has_begun.swap(true, Ordering::Relaxed) {
                self.mark_listed(marker)?;
            }
            let mut pages = PageRoots::new(self.machine, self.survey)?;
            while let Some(piece) = ram.take() {
                self.machine.check()?;
                pages.mark(marker, piece)?;
            }
            let mut harvest = harvest.lock();
            (harvest.in_doubt).extend_from_slice(pages.in_doubt(), GFP_KERNEL)?;
            Ok((harvest.large).extend_from_slice(&marker.take_large(), GFP_KERNEL)?)
        })?;

        let mut harvest = core::mem::take(&mut *harvest.lock());
        if !harvest.large.is_empty() {
            let large = Supply::new(&harvest.large, LARGE)?;
            self.share(marker, &|marker| {
                core::iter::from_fn(|| large.take())
                    .try_for_each(|piece| marker.root(piece, Holder::Unknown))
            })?;
        }

        for &header in self.survey.spares.headers.iter() {
            marker.root(header, Holder::Unknown)?;
        }
        if options.scan_stacks {
            stacks::mark(
                marker,
                self.walk.unwinder(),
                options.purpose != Purpose::Observe,
            )?;
        }
        self.survey.finished.mark(marker, self.walk)?;
        sort(&mut harvest.in_doubt);
        Ok(harvest.in_doubt)
    }

    /// The roots that the survey has listed: objects that count as referenced, and per-CPU memory.
    #[inline(never)]
    fn mark_listed(&self, marker: &mut Marker<'_>) -> Result {
        let survey = self.survey;
        if survey.has_kept {
            let is_kept =
                |record: &Record| record.head().is_some_and(|head| head.has(Flags::NOT_LEAK));
            self.walk
                .for_each_object(is_kept, |object| match object.has(Flags::NOT_LEAK) {
                    true => marker.keep(
                        object.span(),
                        object.record,
                        object.space() == Space::PerCpu,
                    ),
                    false => Ok(()),
                })?;
        }
        for (region, is_percpu) in survey.overlapping() {
            marker.keep(region.span, region.record, is_percpu)?;
        }
        (survey.chunks).mark(marker, survey.percpu(), self.walk.variables())
    }

    /// Runs `work` with `marker`, and on each helper with a marker of its own.
    fn share(
        &self,
        marker: &mut Marker<'_>,
        work: &(dyn Fn(&mut Marker<'_>) -> Result + Sync),
    ) -> Result {
        let read = AtomicUsize::new(0);
        let help = || {
            // Without memory, it leaves its share to the others.
            let Ok(mut buffer) = private::zeroed() else {
                return Ok(());
            };
            let mut marker = Marker::new(self.machine, self.survey.index(), &mut buffer, false);
            work(&mut marker)?;
            read.fetch_add(marker.bytes_read(), Ordering::Relaxed);
            Ok(())
        };
        crew::together(
            self.helpers,
            &self.machine.abandoned,
            || work(marker),
            &help,
        )?;
        marker.count_as_read(read.into_inner());
        Ok(())
    }
}
