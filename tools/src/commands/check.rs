// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl check`.

use super::report::{ReportOptions, ensure_pages_are_tracked};
use super::why;
use crate::detector::{self, Answer, Detector, Session};
use crate::leaks::Report;
use crate::model::{Address, Snapshot};
use crate::output::Format;
use crate::suspects::{self, Wanted};
use crate::{Outcome, progress};
use anyhow::{Context, Result, bail};
use std::ffi::OsString;
use std::process::{Command, ExitStatus};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
    /// Also fail on pages that it allocated, and that nothing refers to
    #[arg(long)]
    pages: bool,
    /// Report what the command's own processes leak, each at its exit, instead of the kernel
    #[arg(long, conflicts_with = "pages")]
    user: bool,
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
    match child.status() {
        Ok(status) => failure_of(command, status),
        Err(error) => Some(format!(
            "cannot run {}: {error}; check its path and mode",
            command[0].to_string_lossy()
        )),
    }
}

fn failure_of(command: &[OsString], status: ExitStatus) -> Option<String> {
    let name = command[0].to_string_lossy();
    (!status.success()).then(|| format!("{name} failed ({status}); make it pass, and check again"))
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

/// Says what holds a canary that an audit did not find.
fn explain_miss(session: &mut Session<'_>, canary: Address) -> String {
    let answer = progress::during("looking for what holds the canary", || {
        session.ask(&format!("why {canary}"))
    });
    let answer = match answer {
        Ok(answer) => answer,
        Err(error) => return format!("and cannot say why ({error:#})"),
    };
    let is_leaked = answer.objects.first().is_some_and(|object| object.leaked);
    let holders: Vec<_> = answer.links.iter().map(why::holder).collect();
    if is_leaked || holders.is_empty() {
        return "which an exemption covers or something held only for a moment".into();
    }
    format!(
        "as its address is in {}; other leaks may be hidden in the same way",
        holders.join(", then ")
    )
}

/// What was lost or left behind since the mark. If a leak made on purpose is not among them, also the reason.
///
/// The canary is planted only now, so that a command that scans for itself does not come upon it.
fn audit(
    detector: &Detector,
    session: &mut Session<'_>,
    since: &str,
) -> Result<(Answer, Option<String>)> {
    let mut cage = detector.session()?;
    let planted = match cage.ask("canary") {
        Err(error) if detector::errno(&error) == Some(libc::ENOENT) => Answer::default(),
        planted => planted?,
    };
    let answer = progress::during("scanning kernel memory", || {
        match session.ask(&format!("check {since}")) {
            // An older module, which cannot tell what unloaded modules left behind.
            Err(error) if detector::errno(&error) == Some(libc::EINVAL) => {
                session.ask(&format!("audit {since}"))
            }
            answer => answer,
        }
    })?;
    let is_found = |canary| answer.objects.iter().any(|object| object.address == canary);
    let miss = match planted.objects.first() {
        None => Some("which it did not track".into()),
        Some(canary) if is_found(canary.address) => None,
        Some(canary) => Some(explain_miss(session, canary.address)),
    };
    Ok((answer, miss))
}

/// Runs the command under watch. Reasons to doubt a clean result go into `doubts`.
fn watch(
    detector: &Detector,
    pages: bool,
    run: impl FnOnce(),
    doubts: &mut Vec<String>,
) -> Result<Snapshot> {
    ensure_tracking_everything(detector)?;
    let mut session = detector.session()?;
    if let Err(error) = progress::during("looking for stale pointers", || session.ask("plug")) {
        progress::warning(&format!("stale pointers may hide leaks: {error:#}"));
    }
    let before = detector.stats()?;
    pages
        .then(|| ensure_pages_are_tracked(&before))
        .transpose()?;
    let since = session.since_now()?;
    run();
    let (answer, miss) = audit(detector, &mut session, &since).context("cannot tell")?;
    let wanted = Wanted {
        pages,
        older: false,
    };
    let suspects = pages.then(|| suspects::find(&mut session, wanted, &since));
    let suspects = suspects.transpose().context("cannot tell")?;

    doubts.extend(miss.map(|why| format!("cannot tell: the detector missed a canary leak, {why}")));
    let filtered = ensure_tracking_everything(detector).err();
    let is_filtered = filtered.is_some();
    doubts.extend(filtered.map(|error| format!("{error:#}")));
    let after = detector.stats()?;
    if !(before.is_accounting() && after.is_accounting()) {
        progress::warning(
            "accounting is off (vm.mem_profiling), so pages and mappings that a module left behind go unseen",
        );
    }
    // The kernel's BPF makes such allocations all the time, so they are no reason for doubt.
    if let Some(rise) = after.rise_since(&before, "uncounted") {
        progress::warning(&format!(
            "some allocations, such as those of kmalloc_nolock, are never tracked (uncounted rose by {rise}), so their leaks go unseen"
        ));
    }
    let losses = after.losses_since(&before);
    for &(counter, rise) in &losses {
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
        inaccurate: is_filtered || !losses.is_empty(),
        suspects,
        ..answer.into_snapshot()
    })
}

pub fn run(options: &Options) -> Result<Outcome> {
    let mut reporter = options.common.prepare()?;
    let stdout_is_taken = reporter.output.stdout != Format::Text;
    let (mut failure, mut doubts) = (None, Vec::new());
    let result = if options.user {
        super::process::check(&options.command, &options.common, &mut reporter).map(
            |(report, status)| {
                failure = failure_of(&options.command, status);
                report
            },
        )
    } else {
        Detector::open_or_load().and_then(|detector| {
            let mut symbolizer = options.common.symbols.for_running(&detector)?;
            let snapshot = watch(
                &detector,
                options.pages,
                || failure = run_command(&options.command, stdout_is_taken),
                &mut doubts,
            )?;
            Ok(reporter.analyse(snapshot, &mut symbolizer))
        })
    };

    // The files are written whatever happened, so that CI never picks up those of an earlier run.
    let mut report = result.unwrap_or_else(|error| Report {
        errors: vec![format!("{error:#}")],
        ..Report::default()
    });
    report.weigh(doubts);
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
