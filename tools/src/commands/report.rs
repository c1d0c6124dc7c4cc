// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl report`, and the steps that `check` and `module` share with it.

use crate::detector::Detector;
use crate::format::{self, text::Style};
use crate::leaks::{Baseline, Report, Suppressions};
use crate::model::Snapshot;
use crate::output::{Format, Output, OutputOptions};
use crate::symbols::{SymbolOptions, Symbolizer};
use crate::{Outcome, progress, saved};
use anyhow::{Context, Result};
use clap::ValueEnum;
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// A saved report: our JSON, or kmemleak's text from a file, a log or a mail. - is standard input
    file: Option<PathBuf>,
    /// Show what earlier scans found, and start none
    #[arg(long, conflicts_with = "file")]
    no_scan: bool,
    #[command(flatten)]
    common: ReportOptions,
}

#[derive(clap::Args)]
pub struct ReportOptions {
    /// Leave out leaks that match the function:, module: or cache: patterns in FILE, and what they hold (repeatable)
    #[arg(short, long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    /// Fail only on leaks that are not in this saved report
    #[arg(short, long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Show every object and frame, and suppressed and known leaks too
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    pub symbols: SymbolOptions,
}

/// The options' files, read and checked before any long work starts.
pub struct Reporter {
    suppressions: Suppressions,
    baseline: Option<Baseline>,
    verbose: bool,
    pub output: Output,
}

impl ReportOptions {
    pub fn prepare(&self) -> Result<Reporter> {
        let baseline = self
            .baseline
            .as_deref()
            .map(saved::load)
            .transpose()
            .context("baseline")?;
        Ok(Reporter {
            suppressions: Suppressions::load(&self.suppressions)?,
            baseline: baseline.as_ref().map(Baseline::new),
            verbose: self.verbose,
            output: self.output.prepare(Format::value_variants())?,
        })
    }
}

impl Reporter {
    pub fn analyse(&mut self, mut snapshot: Snapshot, symbolizer: &mut Symbolizer) -> Report {
        let mut used = vec![false; snapshot.stacks.len()];
        snapshot
            .objects
            .iter()
            .for_each(|object| used[object.stack] = true);
        symbolizer.resolve(
            snapshot
                .stacks
                .iter_mut()
                .zip(used)
                .filter_map(|(stack, used)| used.then_some(stack)),
        );
        if snapshot.partial_links && self.suppressions.names_caches() {
            progress::warning(
                "kmemleak's text names no caches, so cache: suppressions match nothing in it",
            );
        }
        Report::new(
            snapshot,
            std::mem::take(&mut self.suppressions),
            self.baseline.as_ref(),
        )
    }

    pub fn publish(&self, report: &Report) -> Result<Outcome> {
        let written = self.output.emit(|format, colour| {
            format::report(
                report,
                format,
                Style {
                    colour,
                    verbose: self.verbose,
                },
            )
        });
        report
            .errors
            .iter()
            .for_each(|error| progress::error(error));
        written.map(|()| report.outcome())
    }
}

fn from_detector(detector: &Detector, no_scan: bool) -> Result<(Snapshot, Vec<String>)> {
    let stats = detector.stats()?;
    // Its report would be empty there, and that is no verdict.
    stats.ensure_scans_allowed()?;
    let request = if no_scan || !stats.is_on() {
        "leaks"
    } else {
        "audit"
    };
    let mut session = detector.session()?;
    let snapshot =
        progress::during("scanning kernel memory", || session.ask(request))?.into_snapshot();
    // What it found before it was turned off is worth showing, but is no verdict on the present.
    let errors = (!stats.is_on()).then(|| detector.off_error().to_string());
    Ok((snapshot, errors.into_iter().collect()))
}

pub fn run(options: &Options) -> Result<Outcome> {
    let mut reporter = options.common.prepare()?;
    let symbols = &options.common.symbols;
    let (mut symbolizer, (snapshot, errors)) = if let Some(path) = &options.file {
        let snapshot = saved::load(path)?;
        (
            symbols.for_saved(snapshot.kernel.clone())?,
            (snapshot, Vec::new()),
        )
    } else {
        let detector = Detector::open()?;
        (
            symbols.for_running(&detector)?,
            from_detector(&detector, options.no_scan)?,
        )
    };
    let mut report = reporter.analyse(snapshot, &mut symbolizer);
    report.errors.extend(errors);
    reporter.publish(&report)
}
