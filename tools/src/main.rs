// SPDX-License-Identifier: GPL-2.0

//! Finds kernel memory leaks, and shows where kernel memory goes.
//!
//! Records come from the [`detector`], a [`process`] or a [`saved`] report, get their source lines
//! from [`symbols`], are sorted out by [`leaks`] or [`usage`], and are written in some [`mod@format`].

mod allocators;
mod blame;
mod btf;
mod cli;
mod commands;
mod detector;
mod diagnosis;
// The module's own marker. The tool uses only some of what is with it.
#[allow(dead_code)]
#[rustfmt::skip]
#[path = "../../src/engine/mod.rs"]
mod engine;
mod escape;
mod format;
mod growth;
mod help;
mod holders;
mod leaks;
mod memory;
mod model;
mod output;
mod patterns;
mod process;
mod progress;
mod refs;
mod saved;
mod suspects;
mod symbols;
mod sys;
mod trend;
mod usage;

use clap::Parser;
use std::process::ExitCode;

/// How a command ended. The values are the exit statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Clean = 0,
    Leaks = 1,
    Trouble = 2,
}

fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    progress::set_quiet(cli.quiet);
    let outcome = commands::run(cli.command).unwrap_or_else(|error| {
        progress::error(&format!("{error:#}"));
        Outcome::Trouble
    });
    ExitCode::from(outcome as u8)
}
