// SPDX-License-Identifier: GPL-2.0

//! Asks the detector, in ways that leave its report and its settings as they are.

use super::address_spaces;
use super::finding::{Finding, Kind};
use super::lost::Lost;
use super::rising;
use super::watch::Watch;
use crate::detector::{Detector, Session, Stats};
use crate::format::folded::Profile;
use crate::growth::{Nature, Rising, Samples, fold};
use crate::leaks::{Report, Suppressions};
use crate::model::Stack;
use crate::suspects::{self, Wanted};
use crate::{holders, progress};
use anyhow::Result;
use std::cmp::Reverse;

/// The findings whose holders are looked for. They share the few objects of one search.
const MOST_SEARCHED: usize = 3;

#[derive(Default)]
pub struct Results {
    pub findings: Vec<Finding>,
    pub elsewhere: Vec<Finding>,
    pub limits: Vec<String>,
    /// The growth of every stack was seen.
    pub was_tracked: bool,
    /// And every scan gave its verdict.
    pub is_whole: bool,
    /// The stack whose `mm_struct`s rose fastest.
    pub address_spaces: Option<Stack>,
    pub profile: Profile,
}

impl Results {
    fn fall_short(&mut self, missing: &str, reason: &str) {
        self.limits.push(format!("{missing}: {reason}."));
        self.is_whole = false;
    }

    /// Notes a failure as a limit, which begins with `missing`.
    fn unless_failed<T>(&mut self, missing: &str, result: Result<T>) -> Option<T> {
        (result.inspect_err(|error| self.fall_short(missing, &format!("{error:#}")))).ok()
    }
}

pub struct Inquiry<'a> {
    detector: &'a Detector,
    session: Session<'a>,
    before: Stats,
    samples: Samples,
    /// Whether every sample could be taken.
    sampling: Result<()>,
}

impl<'a> Inquiry<'a> {
    pub fn new(detector: &'a Detector) -> Result<Self> {
        let mut session = detector.session()?;
        Ok(Self {
            detector,
            before: detector.stats()?,
            samples: Samples::new(&mut session)?,
            session,
            sampling: Ok(()),
        })
    }

    /// Returns the bytes that the detector holds.
    pub fn sample(&mut self) -> u64 {
        if self.sampling.is_ok() {
            self.sampling = self.samples.take(&mut self.session);
        }
        (self.detector.stats()).map_or(0, |stats| stats.metadata_bytes())
    }

    fn note_blind_spots(&self, results: &mut Results) {
        let filters = self.detector.filters();
        if !filters.is_empty() {
            let filters = filters.join(" and ");
            (results.limits).push(format!("With {filters} the detector skips allocations."));
            results.was_tracked = false;
        }
        if !self.before.is_accounting() {
            let limit = "Accounting is off (vm.mem_profiling), so growth and lost pages go unseen.";
            results.limits.push(limit.into());
            results.was_tracked = false;
        }
        results.is_whole &= results.was_tracked;
        if let Ok(after) = self.detector.stats() {
            for (counter, rise) in after.losses_since(&self.before) {
                let limit = format!("The detector missed events: {counter} rose by {rise}.");
                results.limits.push(limit);
            }
        }
    }

    /// Scans for leaks, for what unloaded modules left behind, and for suspects.
    fn lost(&mut self, rising: &[Rising], results: &mut Results) -> Lost {
        let mut lost = Lost::default();
        let answer = (self.before.ensure_scans_allowed())
            .and_then(|()| progress::during("scanning for leaks", || self.session.ask("check")));
        let Some(answer) = results.unless_failed("No leak was looked for", answer) else {
            return lost;
        };
        let report = Report::new(
            answer.into_snapshot(),
            Suppressions::default(),
            None,
            &progress::Meter::default(),
        );
        lost.add_report(&report, &self.samples);

        for (older, missing) in [
            (true, "No older leak was looked for"),
            (false, "No lost page was looked for"),
        ] {
            let wanted = Wanted {
                older,
                pages: !older,
            };
            let found = suspects::find(&mut self.session, wanted, "");
            if let Some(found) = results.unless_failed(missing, found) {
                lost.add_suspects(&found, &self.samples, rising);
                if let Some(doubt) = found.doubt() {
                    results.fall_short("There may be more", &doubt);
                }
            }
        }
        lost
    }

    /// For the largest of the findings whose memory is referenced.
    fn name_holders(&mut self, findings: &mut [Finding]) -> Result<()> {
        let mut held: Vec<_> = findings
            .iter_mut()
            .filter(|finding| !finding.held.is_empty())
            .collect();
        held.sort_by_key(|finding| Reverse(finding.bytes));
        held.truncate(MOST_SEARCHED);
        if held.is_empty() || self.before.ensure_scans_allowed().is_err() {
            return Ok(());
        }
        let groups: Vec<_> = held.iter().map(|finding| finding.held.clone()).collect();
        let holdings = progress::during("looking for holders", || {
            holders::of_stacks(&mut self.session, &groups)
        })?;
        for (finding, holding) in held.into_iter().zip(holdings) {
            let near = holding.holders.iter().find(|holder| !holder.far);
            let best = holding.actionable().or(near).or(holding.holders.first());
            finding
                .holders
                .extend(best.map(|holder| holder.phrase.clone()));
        }
        Ok(())
    }

    pub fn conclude(mut self, watch: &Watch) -> Results {
        let mut results = Results {
            is_whole: true,
            ..Results::default()
        };
        let rising = std::mem::replace(&mut self.sampling, Ok(())).and_then(|()| {
            progress::during("finding who allocates", || {
                self.samples.rising(&mut self.session)
            })
        });
        let rising = results.unless_failed("No growing stack was looked for", rising);
        results.was_tracked = rising.is_some();
        self.note_blind_spots(&mut results);

        let mut rising = rising.unwrap_or_default();
        results.address_spaces = (rising.iter())
            .filter(|entry| entry.cache.as_deref() == Some(address_spaces::CACHE))
            .max_by_key(|entry| entry.gained)
            .map(|entry| entry.stack.clone());
        let mut lost = self.lost(&rising, &mut results);
        rising.retain(|entry| !lost.explains(entry));
        let causes = fold(rising, self.samples.stacks());
        (results.elsewhere, results.findings) = (causes.iter())
            .filter_map(|cause| rising::finding(cause, watch))
            .partition(|finding| finding.kind == Kind::Reclaimable);
        results.findings.append(&mut lost.findings);

        let named = self.name_holders(&mut results.findings);
        results.unless_failed("No holder was looked for", named);

        let kernel = (self.samples.latest())
            .filter(|(_, _, nature)| matches!(nature, Nature::Kernel | Nature::Cache));
        results.profile = Profile::of_stacks(kernel.map(|(stack, bytes, _)| (stack, bytes)));
        results
    }
}
