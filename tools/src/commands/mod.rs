// SPDX-License-Identifier: GPL-2.0

//! One file for each subcommand.

pub mod allocinfo;
pub mod check;
pub mod diagnose;
pub mod growth;
mod manual;
pub mod module;
mod process;
pub mod refs;
pub mod report;
pub mod top;
pub mod why;

use crate::Outcome;
use crate::cli::Command;
use anyhow::Result;

pub fn run(command: Command) -> Result<Outcome> {
    match command {
        Command::Diagnose(options) => return diagnose::run(&options),
        Command::Refs(options) => return refs::run(&options),
        Command::Report(options) => return report::run(&options),
        Command::Check(options) => return check::run(&options),
        Command::Module(options) => return module::run(&options),
        Command::Why(options) => why::run(&options)?,
        Command::Allocinfo(options) => allocinfo::run(&options)?,
        Command::Top(options) => top::run(&options)?,
        Command::Growth(options) => growth::run(&options)?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man => manual::man()?,
    }
    Ok(Outcome::Clean)
}
