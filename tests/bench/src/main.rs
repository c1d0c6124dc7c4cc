// SPDX-License-Identifier: GPL-2.0

//! The benchmark's program. `measure` runs in a guest and prints samples; `report` runs on the
//! host and turns the samples of a whole run into tables and a chart.

mod guest;
mod report;
mod samples;

use anyhow::{bail, Context, Result};
use std::{env, fs};

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["measure", kernel, detector, ref loads @ ..] => guest::measure(kernel, detector, loads),
        ["report", samples, chart] => {
            let text = fs::read_to_string(samples).with_context(|| format!("reading {samples}"))?;
            let run = samples::Run::parse(&text).with_context(|| format!("in {samples}"))?;
            print!("{}", report::tables(&run));
            fs::write(chart, report::chart(&run)).with_context(|| format!("writing {chart}"))
        }
        _ => bail!("usage: kmemleak-bench measure KERNEL DETECTOR LOAD... | report SAMPLES CHART"),
    }
}
