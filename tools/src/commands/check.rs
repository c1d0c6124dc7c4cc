// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl check`.

use super::report::ReportOptions;
use crate::detector::{self, Answer, Detector, Session};
use crate::leaks::Report;
use crate::model::Snapshot;
use crate::output::Format;
use crate::{Outcome, progress};
use anyhow::{Context, Result, bail};
use std::ffi::OsString;
use std::process::Command;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
    #[command(flatten)]
    common: ReportOptions,
}

/// Returns what went wrong, if anything.
fn run_command(command: &[OsString], stdout_is_taken: bool) -> Option<String> {
    let mut child = Command::new(&command[0]);
    child.args(&command[1..]);
    if stdout_is_taken {
        child.stdout(std::io::stderr());
    }
    let name = command[0].to_string_lossy();
    match child.status() {
        Ok(status) if status.success() => None,
        Ok(status) => Some(format!(
            "{name} failed ({status}); make it pass, and check again"
        )),
        Err(error) => Some(format!(
            "cannot run {name}: {error}; check its path and mode"
        )),
    }
}

/// Refuses settings under which a leak could go unseen.
fn ensure_tracking_everything(detector: &Detector) -> Result<()> {
    let stats = detector.stats()?;
    if !stats.is_on() {
        return Err(detector.off_error());
    }
    stats.ensure_scans_allowed().context("cannot tell")?;
    let filters = detector.filters();
    if !filters.is_empty() {
        bail!(
            "cannot tell: with {} the detector skips allocations; reset that in {}",
            filters.join(" and "),
            detector.parameter_directory()
        );
    }
    Ok(())
}

/// The leaks since the mark, and whether a leak made on purpose was found among them.
///
/// The canary is planted only now, so that a command that scans for itself does not come upon it.
fn audit(detector: &Detector, session: &mut Session<'_>, since: &str) -> Result<(Answer, bool)> {
    let mut cage = detector.session()?;
    let planted = match cage.ask("canary") {
        Err(error) if detector::errno(&error) == Some(libc::ENOENT) => Answer::default(),
        planted => planted?,
    };
    let answer = progress::during("scanning kernel memory", || {
        session.ask(&format!("audit {since}"))
    })?;
    let Some(canary) = planted.objects.first() else {
        return Ok((answer, false));
    };
    let found = answer
        .objects
        .iter()
        .any(|object| object.address == canary.address);
    Ok((answer, found))
}

/// Runs the command under watch. Reasons to doubt a clean result go into `doubts`.
fn watch(detector: &Detector, run: impl FnOnce(), doubts: &mut Vec<String>) -> Result<Snapshot> {
    ensure_tracking_everything(detector)?;
    let mut session = detector.session()?;
    let before = detector.stats()?;
    let since = session.since_now()?;
    run();
    let (answer, canary_found) = audit(detector, &mut session, &since).context("cannot tell")?;

    if !canary_found {
        doubts.push(format!("cannot tell: the detector missed a canary leak; see dmesg and {}.d/stats, and reload it", detector.name));
    }
    doubts.extend(
        ensure_tracking_everything(detector)
            .err()
            .map(|error| format!("{error:#}")),
    );
    for (counter, rise) in detector.stats()?.losses_since(&before) {
        let remedy = match counter {
            "dropped_no_memory" => {
                "raise max_metadata, or reload the detector with a larger pool_size"
            }
            "dropped_stack_table" => "reload the detector with a larger max_stacks",
            _ => "stop other tracers and profilers, and check again",
        };
        doubts.push(format!(
            "cannot tell: the detector missed events ({counter} rose by {rise}); {remedy}"
        ));
    }
    // Losses from before the command do not bear on it.
    Ok(Snapshot {
        inaccurate: !doubts.is_empty(),
        ..answer.into_snapshot()
    })
}

pub fn run(options: &Options) -> Result<Outcome> {
    let mut reporter = options.common.prepare()?;
    let stdout_is_taken = reporter.output.stdout != Format::Text;
    let (mut failure, mut doubts) = (None, Vec::new());
    let result = Detector::open_or_load().and_then(|detector| {
        let mut symbolizer = options.common.symbols.for_running(&detector)?;
        let snapshot = watch(
            &detector,
            || failure = run_command(&options.command, stdout_is_taken),
            &mut doubts,
        )?;
        Ok(reporter.analyse(snapshot, &mut symbolizer))
    });

    // The files are written whatever happened, so that CI never picks up those of an earlier run.
    let mut report = result.unwrap_or_else(|error| Report {
        errors: vec![format!("{error:#}")],
        ..Report::default()
    });
    // A leak that was found is real, whatever else was missed.
    if report.outcome() == Outcome::Leaks {
        doubts
            .iter()
            .for_each(|doubt| progress::warning(doubt.trim_start_matches("cannot tell: ")));
    } else {
        report.errors.append(&mut doubts);
    }
    report.errors.extend(failure);
    report.command = Some(
        options
            .command
            .iter()
            .map(|word| word.to_string_lossy().into_owned())
            .collect(),
    );
    reporter.publish(&report)
}
