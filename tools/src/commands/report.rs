// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl report`, and the steps that `check` and `module` share with it.

use crate::blame::{self, OwnWrappers};
use crate::detector::{Detector, Stats};
use crate::format::{self, text::Style};
use crate::leaks::{self, Baseline, Report, Suppressions};
use crate::model::{Snapshot, Tally};
use crate::output::{Format, Output, OutputOptions};
use crate::suspects::{self, Suspects, Wanted};
use crate::symbols::{BuildId, SymbolOptions, Symbolizer};
use crate::{Outcome, cli, memory, progress, saved};
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// A saved report: our JSON, or kmemleak's text from a file, a log or a mail. - is standard input
    file: Option<PathBuf>,
    /// Show what earlier scans found, and start none
    #[arg(long, conflicts_with = "file")]
    no_scan: bool,
    /// Also show suspects among the objects that are older than the detector
    #[arg(long, conflicts_with_all = ["file", "no_scan"])]
    older: bool,
    /// Also show suspects among the pages: those that nothing refers to
    #[arg(long, conflicts_with_all = ["file", "no_scan"])]
    pages: bool,
    /// The build ID of FILE's kernel, or of one of its modules, to find debug info by (repeatable)
    #[arg(long, value_name = "[MODULE=]ID", requires = "file", value_parser = BuildId::parse_named)]
    build_id: Vec<(String, BuildId)>,
    /// Watch this process instead of the kernel, and report what it leaks meanwhile
    #[arg(short, long, value_parser = crate::process::pid, conflicts_with_all = ["file", "no_scan", "older", "pages"])]
    pid: Option<i32>,
    /// How long to watch the process; Ctrl-C ends that early
    #[arg(long, value_name = "SECONDS", default_value = "30", requires = "pid", value_parser = cli::seconds)]
    watch: Duration,
    /// Give up if the process would be stopped for longer than this
    #[arg(long, value_name = "SECONDS", default_value = "2", requires = "pid", value_parser = cli::short_time)]
    max_pause: Duration,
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
    /// Blame the callers of the functions that match PATTERN, as those of kmalloc (repeatable)
    #[arg(short, long, value_name = "PATTERN", env = "KMEMLEAKCTL_WRAPPERS", value_delimiter = ',', value_parser = blame::pattern)]
    wrapper: Vec<String>,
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
    wrappers: Option<OwnWrappers>,
    verbose: bool,
    pub output: Output,
}

impl ReportOptions {
    pub fn prepare(&self) -> Result<Reporter> {
        self.prepare_for(None)
    }

    fn prepare_for(&self, file: Option<&PathBuf>) -> Result<Reporter> {
        let inputs: Vec<_> = (file.into_iter().chain(&self.baseline))
            .chain(&self.suppressions)
            .chain(&self.symbols.debug_info)
            .cloned()
            .collect();
        let output = self.output.prepare(Format::OF_REPORTS, &inputs)?;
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
            wrappers: OwnWrappers::new(&self.wrapper),
            output,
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
                .filter_map(|(stack, used)| used.then_some(stack))
                .chain(snapshot.suspects.iter_mut().flat_map(Suspects::stacks_mut)),
        );
        snapshot.build_ids = symbolizer.build_ids(&snapshot.stacks);
        self.sort_out(snapshot)
    }

    /// For stacks that have their source lines.
    pub fn sort_out(&mut self, mut snapshot: Snapshot) -> Report {
        if let Some(wrappers) = &self.wrappers {
            (snapshot.stacks.iter_mut())
                .chain(snapshot.suspects.iter_mut().flat_map(Suspects::stacks_mut))
                .for_each(|stack| wrappers.pass_over(stack));
        }
        if snapshot.partial_links && self.suppressions.names_caches() {
            progress::warning(
                "kmemleak's text names no caches, so cache: suppressions match nothing in it",
            );
        }
        let suppressions = std::mem::take(&mut self.suppressions);
        let mut report = progress::measured("sorting out the leaks", |meter| {
            Report::new(snapshot, suppressions, self.baseline.as_ref(), meter)
        });
        if self.baseline.is_some() {
            warn_of_nameless(&report);
        }
        match report.suspects.as_ref().and_then(Suspects::doubt) {
            Some(doubt) if report.outcome() == Outcome::Leaks => progress::warning(&doubt),
            Some(doubt) => report.errors.push(format!("cannot tell: {doubt}")),
            None => {}
        }
        report
    }

    pub fn publish(&self, report: &Report) -> Result<Outcome> {
        let written = self.output.emit(|format, colour| {
            let verbose = self.verbose;
            progress::during("writing the report", || {
                format::report(report, format, Style { colour, verbose })
            })
        });
        report
            .errors
            .iter()
            .for_each(|error| progress::error(error));
        written.map(|()| report.outcome())
    }
}

fn warn_of_nameless(report: &Report) {
    let nameless: Tally = (report.groups.iter())
        .filter(|group| group.fails() && !leaks::is_telling(&group.stack))
        .map(|group| group.own)
        .sum();
    if nameless.count > 0 {
        progress::warning(&format!(
            "no baseline can hold a leak whose backtrace does not name its caller, so these count as new: {nameless}"
        ));
    }
}

pub fn ensure_pages_are_tracked(stats: &Stats) -> Result<()> {
    ensure!(
        stats.is_accounting(),
        "pages are not tracked while accounting is off; run `sysctl vm.mem_profiling=1` first"
    );
    Ok(())
}

fn from_detector(detector: &Detector, options: &Options) -> Result<(Snapshot, Vec<String>)> {
    let stats = detector.stats()?;
    // Its report would be empty there, and that is no verdict.
    stats.ensure_scans_allowed()?;
    let request = if options.no_scan || !stats.is_on() {
        "leaks"
    } else {
        "audit"
    };
    let mut session = detector.session()?;
    let mut snapshot =
        progress::during("scanning kernel memory", || session.ask(request))?.into_snapshot();
    let Options { older, pages, .. } = *options;
    if (older || pages) && stats.is_on() {
        pages
            .then(|| ensure_pages_are_tracked(&stats))
            .transpose()?;
        snapshot.suspects = Some(suspects::find(&mut session, Wanted { older, pages }, "")?);
    }
    // What it found before it was turned off is worth showing, but is no verdict on the present.
    let errors = (!stats.is_on()).then(|| detector.off_error().to_string());
    Ok((snapshot, errors.into_iter().collect()))
}

pub fn run(options: &Options) -> Result<Outcome> {
    memory::heed_cgroup();
    let mut reporter = options.common.prepare_for(options.file.as_ref())?;
    if let Some(pid) = options.pid {
        let (length, pause) = (options.watch, options.max_pause);
        let report = super::process::watch(pid, length, pause, &options.common, &mut reporter)?;
        return reporter.publish(&report);
    }
    let symbols = &options.common.symbols;
    let (mut symbolizer, (snapshot, errors)) = if let Some(path) = &options.file {
        let mut snapshot = saved::load(path)?;
        snapshot.build_ids.extend(options.build_id.iter().cloned());
        (symbols.for_saved(&snapshot)?, (snapshot, Vec::new()))
    } else {
        let detector = Detector::open()?;
        (
            symbols.for_running(&detector)?,
            from_detector(&detector, options)?,
        )
    };
    let mut report = reporter.analyse(snapshot, &mut symbolizer);
    report.errors.extend(errors);
    let outcome = reporter.publish(&report);
    // The program ends here, and freeing millions of frames one by one takes a while.
    std::mem::forget(report);
    outcome
}
