// SPDX-License-Identifier: GPL-2.0

//! The command line. The help, the man page and the completions all come from here.

use crate::commands::{allocinfo, check, diagnose, growth, module, refs, report, top, why};
use crate::help;
use clap::{Parser, Subcommand};
use std::time::Duration;

/// Find kernel memory leaks, and see where kernel memory goes
///
/// kmemleakctl reads the kmemleak module, which needs root, or a saved report, which does not. The module knows only the memory that was allocated after it was loaded. With -p, report, top and growth watch a process instead, which needs root and no module.
#[derive(Parser)]
#[command(name = "kmemleakctl", version, after_help = help::PROGRAM)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Show no progress and no hints
    #[arg(short, long, global = true)]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Find out why this machine is losing memory
    ///
    /// Loads the detector if need be, watches for about a minute, and says where the memory is, what is wrong, and what to run next. It changes nothing on the machine. Exits with 0 if it finds nothing wrong in the kernel, 1 if it does, and 2 for an error.
    #[command(after_help = help::DIAGNOSE)]
    Diagnose(diagnose::Options),
    /// Show leaks, grouped by stack, with causes first
    ///
    /// Scans the running kernel or a process, or reads FILE. Exits with 0 for no leaks, 1 for leaks and 2 for an error.
    #[command(after_help = help::REPORT)]
    Report(report::Options),
    /// Run a command, and report what it leaked
    ///
    /// Loads the detector if need be, and proves with a canary leak that it works. Memory that an unloaded module left behind counts as leaked. With --user, it judges the command's own memory instead. Exits with 0 for no leaks, 1 for leaks, and 2 if it could not tell or the command failed.
    #[command(after_help = help::CHECK)]
    Check(check::Options),
    /// Show what a module left behind when it was unloaded
    ///
    /// Prints nothing for a clean module. Exits with 0 for clean, 1 if anything was left and 2 for an error.
    #[command(after_help = help::MODULE)]
    Module(module::Options),
    /// Show the pointers that keep an object alive, or that lead to a leak
    #[command(after_help = help::WHY)]
    Why(why::Options),
    /// Run a command, and show who takes references that are never dropped
    ///
    /// Puts hardware watchpoints on the reference counts of a few new objects from a leak's stack, or of a network device, and matches their gets with their puts. Ctrl-C ends the watch early. Exits with 0 if every reference was dropped, 1 if some are still held, and 2 if it could not tell or the command failed.
    #[command(after_help = help::REFS)]
    Refs(refs::Options),
    /// Show live memory as /proc/allocinfo does, with source lines
    #[command(after_help = help::ALLOCINFO)]
    Allocinfo(allocinfo::Options),
    /// Watch outstanding allocations, as bcc's memleak does
    #[command(after_help = help::TOP)]
    Top(top::Options),
    /// Rank the stacks whose live memory keeps rising
    ///
    /// Finds leaks that stay reachable, such as a list that only grows. Ctrl-C ends the sampling early.
    #[command(after_help = help::GROWTH)]
    Growth(growth::Options),
    /// Print a completion script for a shell
    #[command(after_help = help::COMPLETIONS)]
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Print the manual page, as roff
    #[command(after_help = help::MAN)]
    Man,
}

fn seconds_from(least: f64, text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) if (least..=1e6).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err(format!("give a number of seconds from {least} to 1000000")),
    }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    seconds_from(0.01, text)
}

pub fn short_time(text: &str) -> Result<Duration, String> {
    seconds_from(0.001, text)
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    #[test]
    fn each_help_ends_with_examples_that_parse_and_a_next_command() {
        let program = super::Cli::command();
        for command in program.get_subcommands().chain([&program]) {
            let (name, help) = (
                command.get_name(),
                command.clone().render_long_help().to_string(),
            );
            let (_, end) = help.split_once("\nExamples:\n").expect(name);
            let (examples, next) = end.split_once("\n\nNext: ").expect(name);
            for example in examples.lines() {
                let (line, _) = example.trim().split_once("  ").expect(example);
                let words = line.trim_start_matches("sudo ").split(' ');
                let parsed = super::Cli::try_parse_from(words.map(|word| word.trim_matches('\'')));
                assert!(line.contains(name) && parsed.is_ok(), "{line}");
            }
            let suggested = next.split_once("`kmemleakctl ").expect(name).1;
            let suggested = suggested.split([' ', '`']).next().unwrap();
            assert!(
                suggested == "help" || program.find_subcommand(suggested).is_some(),
                "{name}"
            );
        }
    }

    #[test]
    fn options_do_not_clash() {
        super::Cli::command().debug_assert();
    }
}
