// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl diagnose`.

use crate::detector::Loan;
use crate::diagnosis::{Diagnosis, page, text};
use crate::format::json;
use crate::format::text::Style;
use crate::output::{Format, OutputOptions};
use crate::symbols::SymbolOptions;
use crate::{Outcome, cli, progress, sys};
use anyhow::{Result, ensure};
use std::time::Duration;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// How long to watch. A longer watch finds a slower loss
    #[arg(default_value = "60", value_parser = cli::seconds)]
    seconds: Duration,
    /// Leave the detector loaded, with its records, for the commands that follow
    #[arg(short, long)]
    keep: bool,
    /// Show this many findings in text
    #[arg(short = 'T', long, value_name = "N", default_value_t = 5)]
    top: usize,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

pub fn run(options: &Options) -> Result<Outcome> {
    let output = (options.output).prepare(
        &[Format::Text, Format::Json, Format::Html],
        &options.symbols.debug_info,
    )?;
    ensure!(
        sys::is_root(),
        "only root can see all of the machine's memory; run this with sudo"
    );
    sys::catch_termination();
    let mut loan = Loan::new(options.keep);
    let detector = loan.detector();
    let mut symbolizer = match &detector {
        Ok(detector) => Some(options.symbols.for_running(detector)?),
        Err(error) => {
            progress::warning(&format!("going on without the detector: {error:#}"));
            None
        }
    };
    let mut diagnosis = Diagnosis::make(detector.as_ref(), options.seconds)?;
    diagnosis.part_with(loan.end(), options.seconds);
    sys::release_termination();

    if let Some(symbolizer) = &mut symbolizer {
        symbolizer.resolve(diagnosis.stacks());
    }
    output.emit(|format, colour| match format {
        Format::Json => json::document("kmemleakctl-diagnosis", &diagnosis),
        Format::Html => page::render(&diagnosis),
        _ => {
            let style = Style {
                colour,
                verbose: false,
            };
            text::render(&diagnosis, options.top, style)
        }
    })?;
    Ok(diagnosis.outcome())
}
