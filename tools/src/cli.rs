// SPDX-License-Identifier: GPL-2.0

//! The command line. The help, the man page and the completions all come from here.

use crate::commands::{allocinfo, check, growth, module, report, top, why};
use clap::{Parser, Subcommand};
use std::time::Duration;

/// Find kernel memory leaks, and see where kernel memory goes
///
/// kmemleakctl reads the kmemleak module, which needs root, or a saved report, which does not. The module knows only the memory that was allocated after it was loaded.
#[derive(Parser)]
#[command(name = "kmemleakctl", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Show no progress and no hints
    #[arg(short, long, global = true)]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show leaks, grouped by stack, with causes first
    ///
    /// Scans the running kernel, or reads FILE. Exits with 0 for no leaks, 1 for leaks and 2 for an error.
    Report(report::Options),
    /// Run a command, and report what it leaked
    ///
    /// Loads the detector if need be, and proves with a canary leak that it works. Memory that an unloaded module left behind counts as leaked. Exits with 0 for no leaks, 1 for leaks, and 2 if it could not tell or the command failed.
    Check(check::Options),
    /// Show what a module left behind when it was unloaded
    ///
    /// Prints nothing for a clean module. Exits with 0 for clean, 1 if anything was left and 2 for an error.
    Module(module::Options),
    /// Show the pointers that keep an object alive, or that lead to a leak
    Why(why::Options),
    /// Show live memory as /proc/allocinfo does, with source lines
    Allocinfo(allocinfo::Options),
    /// Watch outstanding allocations, as bcc's memleak does
    Top(top::Options),
    /// Rank the stacks whose live memory keeps rising
    ///
    /// Finds leaks that stay reachable, such as a list that only grows. Ctrl-C ends the sampling early.
    Growth(growth::Options),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Print the manual page, as roff
    Man,
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) if (0.01..=1e6).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give a number of seconds from 0.01 to 1000000".into()),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn options_do_not_clash() {
        super::Cli::command().debug_assert();
    }
}
