// SPDX-License-Identifier: GPL-2.0

//! From a machine that is losing memory to the cause.
//!
//! A [`watch`] sees what `/proc` and `/sys` show, and an [`inquiry`] what the detector does. Each
//! gives [`finding`]s, which are written as [`text`] or as a [`page`].

mod address_spaces;
mod census;
mod finding;
mod inquiry;
mod kernel_log;
mod ledger;
mod lost;
mod machine;
pub mod page;
mod pinned;
mod rising;
mod shares;
pub mod text;
mod watch;

use crate::detector::{self, Detector, Presence};
use crate::format::folded::Profile;
use crate::model::{Stack, plural};
use crate::{Outcome, sys};
use anyhow::{Result, ensure};
use finding::{Certainty, Finding, Kind, Step, size};
use inquiry::{Inquiry, Results};
use ledger::Use;
use serde::Serialize;
use std::cmp::Reverse;
use std::time::Duration;
use watch::Watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Kernel,
    Elsewhere,
    Nothing,
    /// Nothing was found in the kernel, but not everything could be looked at.
    Unknown,
}

#[derive(Serialize)]
struct Line {
    name: Use,
    label: &'static str,
    bytes: i64,
    samples: Vec<i64>,
}

#[derive(Serialize)]
struct Memory {
    total: u64,
    available: u64,
    /// Largest first. They add up to `total`.
    lines: Vec<Line>,
}

#[derive(Serialize)]
pub struct Diagnosis {
    kernel: Option<String>,
    verdict: Verdict,
    summary: String,
    detector: Presence,
    /// Of the samples, in seconds.
    times: Vec<f64>,
    memory: Memory,
    /// What is wrong in the kernel, largest first.
    findings: Vec<Finding>,
    /// What else takes much memory, or more and more.
    elsewhere: Vec<Finding>,
    /// What could not be looked at, and why.
    limits: Vec<String>,
    /// The kernel's live memory that the detector has records of.
    #[serde(skip)]
    profile: Profile,
}

impl Memory {
    fn new(watch: &Watch) -> Self {
        let ledger = watch.ledger();
        let line = |(&name, &bytes): (&Use, &i64)| Line {
            name,
            label: name.label(),
            bytes,
            samples: watch.ledgers.iter().map(|then| then.lines[&name]).collect(),
        };
        let mut lines: Vec<_> = ledger.lines.iter().map(line).collect();
        lines.sort_by_key(|line| (line.name == Use::Unaccounted, Reverse(line.bytes)));
        Self {
            total: ledger.total,
            available: ledger.available,
            lines,
        }
    }

    /// Those that are worth a row.
    fn shown(&self) -> impl Iterator<Item = &Line> {
        (self.lines.iter()).filter(|line| line.bytes != 0 || line.name == Use::Unaccounted)
    }
}

impl Line {
    fn change(&self) -> i64 {
        self.bytes - self.samples.first().unwrap_or(&self.bytes)
    }
}

/// Adds what the pinned things and the ledger show, where the detector has not said the same.
fn complete(watch: &Watch, results: &mut Results) {
    let Results {
        findings,
        elsewhere,
        address_spaces,
        ..
    } = results;
    let explained = findings.iter().filter_map(|finding| finding.bytes).sum();
    findings.extend(shares::bulk(watch, explained, results.was_tracked));
    findings.extend(pinned::stuck_devices(watch));
    findings.extend(pinned::dying_cgroups(watch));
    let gone = address_spaces::finding(watch, address_spaces.as_ref());
    let blames_processes = gone.is_none();
    findings.extend(gone);
    if let Some(dead) = pinned::dead_namespaces(watch) {
        let is_same =
            |finding: &&mut Finding| finding.cache.as_deref() == Some(pinned::NAMESPACE_CACHE);
        match findings.iter_mut().find(is_same) {
            Some(same) => same.details.insert(0, dead.title),
            None => findings.push(dead),
        }
    }
    let has_caches = !elsewhere.is_empty();
    let is_new =
        |finding: &Finding| !(has_caches && finding.samples == watch.series(&[Use::KernelCaches]));
    elsewhere.extend(shares::elsewhere(watch).into_iter().filter(is_new));
    elsewhere.retain(|finding| {
        blames_processes || finding.kind != Kind::Processes || !finding.details.is_empty()
    });
    elsewhere.extend(pinned::unlinked_files(watch));

    findings.sort_by_key(|finding| (finding.is_vague(), Reverse(finding.bytes)));
    // Page cache fills what nothing else wants, so it explains a loss only if nothing else does.
    elsewhere.sort_by_key(|finding| {
        let is_idle = finding.kind == Kind::Reclaimable && finding.stack.is_none();
        (is_idle, Reverse(finding.bytes))
    });
}

fn conclusion(results: &Results) -> (Verdict, String) {
    let count = plural(results.findings.len() as u64, "finding");
    let is_sure = |finding: &Finding| finding.certainty == Some(Certainty::Certain);
    match (&results.findings[..], results.elsewhere.first()) {
        (all @ [_, ..], _) => {
            let verb = if all.iter().any(is_sure) {
                "is"
            } else {
                "may be"
            };
            (
                Verdict::Kernel,
                format!("The kernel {verb} losing memory: {count}."),
            )
        }
        _ if !results.is_whole => {
            let summary = "Cannot tell whether the kernel is losing memory.";
            (Verdict::Unknown, summary.into())
        }
        (_, Some(first)) => {
            let summary = format!("The kernel is not the problem: {}", first.title);
            (Verdict::Elsewhere, summary)
        }
        (_, None) => {
            let summary = "The kernel is not the problem, and nothing else is large or growing.";
            (Verdict::Nothing, summary.into())
        }
    }
}

impl Diagnosis {
    /// Watches for `length`. Without a detector it does what it can, and gives the error as a limit.
    pub fn make(detector: Result<&Detector, &anyhow::Error>, length: Duration) -> Result<Self> {
        let mut inquiry = detector
            .map_err(|error| format!("{error:#}"))
            .and_then(|detector| Inquiry::new(detector).map_err(|error| format!("{error:#}")));
        let watch = Watch::keep(length, || inquiry.as_mut().map_or(0, Inquiry::sample))?;
        let results = match inquiry {
            Ok(inquiry) => inquiry.conclude(&watch),
            Err(reason) => Results {
                limits: vec![format!(
                    "No leak or growing stack was looked for: {reason}."
                )],
                ..Results::default()
            },
        };
        ensure!(!sys::terminated(), "interrupted");
        Ok(Self::new(watch, results))
    }

    fn new(watch: Watch, mut results: Results) -> Self {
        complete(&watch, &mut results);
        if let Err(error) = &watch.stuck {
            (results.limits).push(format!("The kernel's log cannot be read: {error}."));
        }
        if watch.after.census.descriptors == census::MOST_DESCRIPTORS {
            let most = census::MOST_DESCRIPTORS;
            (results.limits).push(format!("Only {most} open files were looked at."));
        }
        let (verdict, summary) = conclusion(&results);
        Self {
            kernel: detector::kernel_release(),
            verdict,
            summary,
            detector: Presence::Absent,
            memory: Memory::new(&watch),
            times: watch.times,
            findings: results.findings,
            elsewhere: results.elsewhere,
            limits: results.limits,
            profile: results.profile,
        }
    }

    /// Notes what became of the detector. A command that needs one which has gone gets a step before it.
    pub fn part_with(&mut self, detector: Presence, length: Duration) {
        self.detector = detector;
        if matches!(detector, Presence::Found | Presence::Kept) {
            return;
        }
        for finding in self.findings.iter_mut().chain(&mut self.elsewhere) {
            if let Some(first) = finding.next.iter().position(|step| step.needs_detector) {
                let step = Step {
                    command: format!("kmemleakctl diagnose --keep {}", length.as_secs_f64()),
                    purpose: "loads the detector and keeps its records, for what follows".into(),
                    needs_detector: false,
                };
                finding.next.insert(first, step);
            }
        }
    }

    pub fn stacks(&mut self) -> impl Iterator<Item = &mut Stack> {
        (self.findings.iter_mut().chain(&mut self.elsewhere))
            .filter_map(|finding| finding.stack.as_mut())
    }

    pub fn outcome(&self) -> Outcome {
        match self.verdict {
            Verdict::Kernel => Outcome::Leaks,
            Verdict::Elsewhere | Verdict::Nothing => Outcome::Clean,
            Verdict::Unknown => Outcome::Trouble,
        }
    }

    /// How long it watched, what that cannot show, and what became of the detector.
    fn closing(&self) -> String {
        let detector = match self.detector {
            Presence::Absent => "",
            Presence::Found => " The detector was loaded already, and is as it was.",
            Presence::Kept => {
                " The detector stays loaded, and does not scan by itself; rmmod unloads it."
            }
            Presence::Unloaded => " The detector has been unloaded again.",
        };
        format!(
            "Watched for {:.0} s. Growth by less than {} in that time is not shown; a longer watch finds it.{detector}",
            self.times.last().unwrap_or(&0.0),
            size(watch::FLOOR)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::watch::tests::watch;
    use super::*;
    use crate::format::text::Style;
    use crate::model::Frame;

    const HOSTILE: &str = "</p><script>\x1b[2J\n";

    fn quiet() -> Watch {
        watch(|_| "MemTotal=1000 MemFree=990 MemAvailable=990".into())
    }

    fn whole() -> Results {
        Results {
            is_whole: true,
            was_tracked: true,
            ..Results::default()
        }
    }

    /// With one finding that has too much of everything.
    fn wordy() -> Diagnosis {
        let long = format!("{HOSTILE} {}", "word ".repeat(60));
        let frame = Frame {
            symbol: Some(HOSTILE.repeat(3)),
            ..Frame::default()
        };
        let mut finding = Finding::new(Kind::Leak, Some(1), long.clone());
        finding.locate(&Stack::from_frames(vec![frame; 16]));
        finding.judge(Certainty::Certain, &long);
        (finding.holders, finding.details) = (vec![long.clone(); 3], vec![long; 9]);
        finding.samples = (0..13).collect();
        finding.contents.push("a secret".into());
        finding.suggest("kmemleakctl why ID", "first");
        finding.suggest("kmemleakctl report", "last");
        let mut results = whole();
        (results.profile).add(vec![HOSTILE.into()], 1);
        results.findings.push(finding);
        let mut diagnosis = Diagnosis::new(quiet(), results);
        diagnosis.part_with(Presence::Unloaded, Duration::from_secs(12));
        diagnosis
    }

    #[test]
    fn the_kernel_is_cleared_only_by_a_whole_inquiry() {
        let verdict = |watch, results| Diagnosis::new(watch, results).verdict;
        let full = || watch(|_| "MemTotal=1000 MemFree=100 AnonPages=900".into());
        assert_eq!(verdict(quiet(), whole()), Verdict::Nothing);
        assert_eq!(verdict(full(), whole()), Verdict::Elsewhere);
        assert_eq!(verdict(full(), Results::default()), Verdict::Unknown);
        assert_eq!(wordy().verdict, Verdict::Kernel);
    }

    #[test]
    fn the_top_finding_fits_the_first_screen_with_its_commands() {
        let text = text::render(&wordy(), 5, Style::default());
        let screen: Vec<_> = text.lines().take(24).collect();
        assert!(
            screen.iter().all(|line| line.chars().count() <= 80),
            "{text}"
        );
        let commands: Vec<_> = (screen.iter())
            .filter_map(|line| line.trim().strip_prefix("$ kmemleakctl "))
            .collect();
        assert_eq!(
            commands,
            ["diagnose --keep 12", "why ID", "report"],
            "{text}"
        );
        assert!(!text.contains('\x1b'));
    }

    #[test]
    fn the_page_has_no_script_no_link_and_no_contents() {
        let page = page::render(&wordy());
        let options = roxmltree::ParsingOptions {
            allow_dtd: true,
            ..Default::default()
        };
        let document = roxmltree::Document::parse_with_options(&page, options).unwrap();
        let count = |name| {
            (document
                .descendants()
                .filter(|node| node.has_tag_name(name)))
            .count()
        };
        assert_eq!(count("script"), 0);
        assert!(count("svg") >= 3);
        let attributes = document.descendants().flat_map(|node| node.attributes());
        assert!(
            !attributes
                .into_iter()
                .any(|it| ["src", "href"].contains(&it.name()))
        );
        assert!(!page.contains("secret") && page.contains("&lt;script&gt;"));
    }
}
