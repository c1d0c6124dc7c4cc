// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl growth`.

use crate::detector::{self, Detector, Usage};
use crate::format::text::{self, Style};
use crate::format::{json, put};
use crate::growth::{Cause, Processes, Rising, Samples, fold};
use crate::model::{Stack, plural};
use crate::output::{Format, OutputOptions};
use crate::process::{self, Names, Settings, Tracer};
use crate::symbols::SymbolOptions;
use crate::trend::MIN_SAMPLES;
use crate::{cli, escape, progress, sys};
use anyhow::{Result, ensure};
use serde::Serialize;
use std::time::{Duration, Instant};

/// How many of a finding's other stacks the text shows.
const OTHERS: usize = 3;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Seconds between samples
    #[arg(default_value = "5", value_parser = cli::seconds)]
    interval: Duration,
    /// How many samples to take, from 8 to 1000
    #[arg(default_value_t = 13, value_parser = clap::value_parser!(u32).range(i64::from(MIN_SAMPLES)..=1000))]
    count: u32,
    /// Show this many findings
    #[arg(short = 'T', long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// Watch this process instead of the kernel
    #[arg(short, long, value_parser = process::pid)]
    pid: Option<i32>,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

#[derive(Serialize)]
struct Ranking {
    kernel: Option<String>,
    accurate: bool,
    times: Vec<f64>,
    growing: Vec<Rising>,
    findings: Vec<Cause>,
    /// The closing lines of the text, which count what `--top` leaves out too.
    #[serde(skip)]
    summary: String,
}

fn rate(bytes_per_second: f64) -> String {
    let decimals = if bytes_per_second < 10.0 { 2 } else { 0 };
    format!("{bytes_per_second:.decimals$} bytes/s")
}

fn finding(out: &mut String, cause: &Cause, style: Style) {
    let lead = cause.lead();
    let headline = style.bold(&format!("Growing by {}", rate(cause.bytes_per_second)));
    let (first, live) = (cause.samples[0], cause.live);
    put!(out, "{headline}, from {first} bytes to {live}");
    put!(
        out,
        "  allocated  at {}",
        style.bold(&text::site(&lead.stack))
    );
    put!(out, "  id         {}", cause.id);
    if let Some(processes) = cause.processes.describe() {
        put!(out, "  by         {processes}");
    }
    put!(out, "  memory     {}", cause.nature.describe());
    if let Some(cache) = &lead.cache {
        put!(out, "  cache      {}", escape::line(cache));
    }
    text::frames(out, "    ", lead.stack.callers(), style);
    if let others @ [_, ..] = &cause.stacks[1..] {
        let count = plural(others.len() as u64, "more stack");
        put!(out, "  with       {count}, fastest first");
        for other in others.iter().take(OTHERS) {
            let (rate, site) = (rate(other.bytes_per_second), text::site(&other.stack));
            put!(out, "    {}  {rate} at {site}", other.fingerprint);
        }
    }
    put!(out);
}

fn summary(samples: &Samples, stacks: usize, causes: usize) -> String {
    let mut out = String::new();
    if samples.inaccurate {
        put!(
            out,
            "Some allocations were sampled out, filtered or lost, so the rates may be too low."
        );
    }
    if causes < stacks {
        let findings = plural(causes as u64, "finding");
        put!(
            out,
            "Stacks that rise together are folded, into {findings}."
        );
    }
    put!(
        out,
        "{stacks} of {} stacks kept rising over {} samples in {:.0} s.",
        samples.stacks().len(),
        samples.times.len(),
        samples.times.last().unwrap_or(&0.0)
    );
    out
}

fn render(ranking: &Ranking, style: Style) -> String {
    let mut out = String::new();
    (ranking.findings.iter()).for_each(|cause| finding(&mut out, cause, style));
    out + &ranking.summary
}

/// Calls `take` for each sample, until it gives false.
fn sample(options: &Options, mut take: impl FnMut() -> Result<bool>) -> Result<()> {
    sys::catch_interrupt();
    let length = options.interval * (options.count - 1);
    let (mut next, mut taken) = (Instant::now(), 0);
    progress::during(
        &format!("sampling for {:.0} s", length.as_secs_f64()),
        || {
            while taken < options.count && sys::sleep_until(next) {
                next = Instant::now() + options.interval;
                if !take()? {
                    break;
                }
                taken += 1;
            }
            anyhow::Ok(())
        },
    )?;
    ensure!(
        taken >= MIN_SAMPLES,
        "stopped before the {MIN_SAMPLES} samples that a trend needs; let it run longer, or give a shorter interval"
    );
    Ok(())
}

impl Ranking {
    fn new(samples: Samples, rising: Vec<Rising>, top: usize) -> Self {
        let growing = rising.iter().take(top).cloned().collect();
        let stacks = rising.len();
        let mut findings = fold(rising, samples.stacks());
        let summary = summary(&samples, stacks, findings.len());
        findings.truncate(top);
        Self {
            kernel: detector::kernel_release(),
            accurate: !samples.inaccurate,
            times: samples.times,
            growing,
            findings,
            summary,
        }
    }

    fn stacks(&mut self) -> impl Iterator<Item = &mut Stack> {
        let folded = self.findings.iter_mut().flat_map(|cause| &mut cause.stacks);
        folded
            .chain(&mut self.growing)
            .map(|entry| &mut entry.stack)
    }
}

fn of_kernel(options: &Options) -> Result<Ranking> {
    let detector = Detector::open()?;
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let mut session = detector.session()?;
    let mut samples = Samples::new(&mut session)?;
    sample(options, || samples.take(&mut session).map(|()| true))?;
    let rising = progress::during("finding who allocates", || samples.rising(&mut session))?;
    let mut ranking = Ranking::new(samples, rising, options.top);
    symbolizer.resolve(ranking.stacks());
    Ok(ranking)
}

fn of_process(options: &Options, pid: i32) -> Result<Ranking> {
    let mut names = Names::new(&options.symbols, Some(pid))?;
    let tracer = Tracer::attach(pid, Settings::default())?;
    let (pid, comm) = tracer.subject().unwrap_or((pid, String::new()));
    let mut samples = Samples::empty();
    sample(options, || {
        if let Some(reason) = tracer.ended() {
            progress::warning(&reason);
            return Ok(false);
        }
        let (time, all) = (Instant::now(), tracer.outstanding(|_| true, false));
        let usage =
            (all.iter().enumerate()).map(|(stack, it)| Usage::new(stack, it.kind, it.total));
        let stacks = all.iter().map(|it| names.stack(&it.trace)).collect();
        samples.add(time, stacks, usage.collect());
        Ok(true)
    })?;
    tracer.show_warnings();
    let gaps = tracer.gaps();
    gaps.iter().for_each(|gap| progress::warning(gap));
    samples.inaccurate = !gaps.is_empty();
    let traces = tracer.traces();
    tracer.detach();

    let all = traces.iter().map(|trace| names.stack(trace)).collect();
    let mut rising = samples.rising_among(all);
    (rising.iter_mut()).for_each(|entry| entry.processes = Processes::one(&comm, pid.into()));
    let mut ranking = Ranking::new(samples, rising, options.top);
    names.resolve(ranking.stacks());
    Ok(ranking)
}

pub fn run(options: &Options) -> Result<()> {
    let output = options
        .output
        .prepare(&[Format::Text, Format::Json], &options.symbols.debug_info)?;
    let ranking = match options.pid {
        Some(pid) => of_process(options, pid)?,
        None => of_kernel(options)?,
    };
    output.emit(|format, colour| match format {
        Format::Json => json::document("kmemleakctl-growth", &ranking),
        _ => render(
            &ranking,
            Style {
                colour,
                verbose: false,
            },
        ),
    })
}
