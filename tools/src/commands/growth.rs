// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl growth`.

use crate::detector::{self, Detector, Session};
use crate::format::text::{self, Style};
use crate::format::{json, put};
use crate::leaks::fingerprint;
use crate::model::{Stack, StackTable, Tally};
use crate::output::{Format, OutputOptions};
use crate::symbols::SymbolOptions;
use crate::trend::{MIN_SAMPLES, growth_rate};
use crate::{cli, progress, sys};
use anyhow::{Result, ensure};
use serde::Serialize;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Seconds between samples
    #[arg(default_value = "5", value_parser = cli::seconds)]
    interval: Duration,
    /// How many samples to take, from 8 to 1000
    #[arg(default_value_t = 13, value_parser = clap::value_parser!(u32).range(i64::from(MIN_SAMPLES)..=1000))]
    count: u32,
    /// Show this many stacks
    #[arg(short = 'T', long, value_name = "N", default_value_t = 10)]
    top: usize,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

#[derive(Default)]
struct Samples {
    times: Vec<f64>,
    table: StackTable,
    /// For each sample, the live memory of each stack that was known by then.
    live: Vec<Vec<Tally>>,
    inaccurate: bool,
}

impl Samples {
    fn take(&mut self, session: &mut Session<'_>, start: Instant) -> Result<()> {
        self.times.push(start.elapsed().as_secs_f64());
        let answer = session.ask("usage")?;
        let numbers: Vec<_> = answer
            .stacks
            .into_iter()
            .map(|stack| self.table.intern(stack))
            .collect();
        let mut live = vec![Tally::default(); self.table.stacks.len()];
        answer
            .usage
            .iter()
            .for_each(|usage| live[numbers[usage.stack]] += usage.tally());
        self.live.push(live);
        self.inaccurate |= !answer.accurate;
        Ok(())
    }

    fn growing(&self) -> Vec<Growing> {
        let judge = |(number, stack): (usize, &Stack)| {
            let of = |live: &Vec<Tally>| live.get(number).copied().unwrap_or_default();
            let samples: Vec<_> = self.live.iter().map(|live| of(live).bytes).collect();
            Some(Growing {
                bytes_per_second: growth_rate(&self.times, &samples)?,
                fingerprint: fingerprint(stack),
                live: of(self.live.last()?),
                samples,
                stack: stack.clone(),
            })
        };
        let mut growing: Vec<_> = self
            .table
            .stacks
            .iter()
            .enumerate()
            .filter_map(judge)
            .collect();
        growing.sort_by(|a, b| b.bytes_per_second.total_cmp(&a.bytes_per_second));
        growing
    }
}

#[derive(Serialize)]
struct Growing {
    fingerprint: String,
    bytes_per_second: f64,
    #[serde(flatten)]
    live: Tally,
    samples: Vec<u64>,
    #[serde(flatten)]
    stack: Stack,
}

#[derive(Serialize)]
struct Ranking {
    kernel: Option<String>,
    accurate: bool,
    times: Vec<f64>,
    growing: Vec<Growing>,
}

fn render(ranking: &Ranking, found: usize, watched: usize, style: Style) -> String {
    let mut out = String::new();
    for entry in &ranking.growing {
        let rate = entry.bytes_per_second;
        let headline = format!(
            "Growing by {rate:.*} bytes/s",
            if rate < 10.0 { 2 } else { 0 }
        );
        put!(
            out,
            "{}, from {} bytes to {}",
            style.bold(&headline),
            entry.samples[0],
            entry.live
        );
        put!(
            out,
            "  allocated  at {}",
            style.bold(&text::site(&entry.stack))
        );
        text::frames(&mut out, "    ", entry.stack.callers(), style);
        put!(out);
    }
    if !ranking.accurate {
        put!(
            out,
            "Some allocations were sampled out, filtered or lost, so the rates may be too low."
        );
    }
    let seconds = ranking.times.last().unwrap_or(&0.0);
    put!(
        out,
        "{found} of {watched} stacks kept rising over {} samples in {seconds:.0} s.",
        ranking.times.len()
    );
    out
}

pub fn run(options: &Options) -> Result<()> {
    let output = options.output.prepare(&[Format::Text, Format::Json])?;
    let detector = Detector::open()?;
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let mut session = detector.session()?;

    sys::catch_interrupt();
    let mut samples = Samples::default();
    let start = Instant::now();
    let activity = format!(
        "sampling for {:.0} s",
        (options.interval * (options.count - 1)).as_secs_f64()
    );
    progress::during(&activity, || {
        let mut next = start;
        while samples.times.len() < options.count as usize && sys::sleep_until(next) {
            next = Instant::now() + options.interval;
            samples.take(&mut session, start)?;
        }
        anyhow::Ok(())
    })?;
    ensure!(
        samples.times.len() >= MIN_SAMPLES as usize,
        "stopped before the {MIN_SAMPLES} samples that a trend needs; let it run longer, or give a shorter interval"
    );

    let mut growing = samples.growing();
    let found = growing.len();
    growing.truncate(options.top);
    symbolizer.resolve(growing.iter_mut().map(|entry| &mut entry.stack));
    let ranking = Ranking {
        kernel: detector::kernel_release(),
        accurate: !samples.inaccurate,
        times: samples.times,
        growing,
    };
    output.emit(|format, colour| match format {
        Format::Json => json::document("kmemleakctl-growth", &ranking),
        _ => render(
            &ranking,
            found,
            samples.table.stacks.len(),
            Style {
                colour,
                verbose: false,
            },
        ),
    })
}
