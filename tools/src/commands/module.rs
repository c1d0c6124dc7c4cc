// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl module`.

use super::report::ReportOptions;
use crate::detector::{self, Detector};
use crate::leaks::Report;
use crate::{Outcome, progress};
use anyhow::{Result, anyhow};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The module, as lsmod or modprobe names it
    #[arg(value_parser = module_name)]
    name: String,
    #[command(flatten)]
    common: ReportOptions,
}

pub fn module_name(text: &str) -> Result<String, String> {
    let name = text.strip_suffix(".ko").unwrap_or(text).replace('-', "_");
    if (1..64).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    {
        Ok(name)
    } else {
        Err("give a module's name, without a directory".into())
    }
}

pub fn run(options: &Options) -> Result<Outcome> {
    let name = &options.name;
    let mut reporter = options.common.prepare()?;
    let detector = Detector::open()?;
    let mut symbolizer = options.common.symbols.for_running(&detector)?;
    let mut session = detector.session()?;
    let answer = progress::during("scanning kernel memory", || {
        session.ask(&format!("module {name}"))
    });
    let answer = answer.map_err(|error| match detector::errno(&error) {
        Some(libc::EBUSY) => anyhow!("{name} is still loaded; run `rmmod {name}` first, or see what it holds with `kmemleakctl allocinfo --module {name}`"),
        Some(libc::ENOENT) => anyhow!("the detector has not seen {name} being unloaded; check the name, or load, use and unload it now"),
        _ => error,
    })?;
    let report = Report {
        module: Some(name.clone()),
        ..reporter.analyse(answer.into_snapshot(), &mut symbolizer)
    };
    reporter.publish(&report)
}
