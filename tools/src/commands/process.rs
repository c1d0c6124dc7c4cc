// SPDX-License-Identifier: GPL-2.0

//! `report -p` and `check --user`: from a process to a report.

use super::report::{ReportOptions, Reporter};
use crate::leaks::Report;
use crate::model::{Snapshot, StackTable, Subject, plural};
use crate::output::Format;
use crate::process::{self, Follower, Names, Settings, Tracer, Verdict};
use crate::{escape, progress, sys};
use anyhow::{Context, Result, bail};
use foldhash::HashMap;
use std::ffi::OsString;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

fn analyse(
    tracer: &Tracer,
    verdict: Verdict,
    subject: Subject,
    names: &mut Names,
    reporter: &mut Reporter,
) -> Report {
    tracer.show_warnings();
    if !tracer.has_seen_allocations() {
        progress::warning(
            "no allocation was seen: it was idle, its children do the work, or its allocator has no symbols",
        );
    }
    let mut doubts = tracer.gaps();
    doubts.extend(verdict.doubts);

    let (mut table, mut numbers) = (StackTable::default(), HashMap::default());
    let mut objects = Vec::with_capacity(verdict.leaks.len());
    for (mut object, trace) in verdict.leaks {
        let number = numbers.entry(Arc::as_ptr(&trace));
        object.stack = *number.or_insert_with(|| table.intern(names.stack(&trace)));
        objects.push(object);
    }
    names.resolve(&mut table.stacks);
    let mut report = reporter.sort_out(Snapshot {
        stacks: table.stacks,
        objects,
        build_ids: std::mem::take(&mut names.build_ids),
        inaccurate: !doubts.is_empty(),
        process: Some(subject),
        ..Snapshot::default()
    });
    report.weigh(
        doubts
            .into_iter()
            .map(|it| format!("cannot tell: {it}"))
            .collect(),
    );
    report
}

pub fn watch(
    pid: i32,
    length: Duration,
    max_pause: Duration,
    options: &ReportOptions,
    reporter: &mut Reporter,
) -> Result<Report> {
    let mut names = Names::new(&options.symbols, Some(pid))?;
    sys::catch_interrupt();
    let tracer = Tracer::attach(pid, Settings::default())?;
    let (pid, comm) = tracer.subject().unwrap_or((pid, String::new()));
    let name = format!("pid {pid} ({})", escape::quoted(&comm));

    progress::note(&format!(
        "watching {name} for {} s; Ctrl-C ends that early",
        length.as_secs_f64()
    ));
    let deadline = Instant::now() + length;
    progress::lasting("recording allocations", length, || {
        tracer.sleep_until(deadline)
    });
    if let Some(reason) = tracer.ended() {
        bail!("cannot tell: {reason}; `kmemleakctl check --user` judges a program at its exit");
    }
    let verdict = progress::during("scanning its memory", || {
        process::judge_running(&tracer, max_pause)
    });
    let verdict = verdict.with_context(|| format!("cannot tell of {name}"))?;
    let pause_ms = (verdict.pause.as_secs_f64() * 1e4).ceil() / 10.0;
    let blocks = plural(verdict.judged as u64, "new block");
    progress::note(&format!(
        "judged {blocks}, and paused it for {pause_ms} ms at most"
    ));
    let subject = Subject {
        pid,
        comm: tracer.subject().map_or(comm, |subject| subject.1),
        pause_ms: Some(pause_ms),
    };
    tracer.detach();
    Ok(analyse(&tracer, verdict, subject, &mut names, reporter))
}

pub fn check(
    command: &[OsString],
    options: &ReportOptions,
    reporter: &mut Reporter,
) -> Result<(Report, ExitStatus)> {
    let mut names = Names::new(&options.symbols, None)?;
    let tracer = Tracer::new(Settings {
        follows: true,
        ..Settings::default()
    })?;
    let stdout_is_taken = reporter.output.stdout != Format::Text;
    // Whatever the command leaves running is let go when the thread that traces it ends.
    let follow = || {
        let mut follower = Follower::start(&tracer, command, stdout_is_taken, true)?;
        let status = follower.run(|_| {})?;
        anyhow::Ok((
            follower.task().0,
            status,
            follower.verdict.unwrap_or_default(),
        ))
    };
    let (pid, status, verdict) = sys::on_own_thread(follow)??;
    let name = std::path::Path::new(&command[0]).file_name();
    let subject = Subject {
        pid,
        comm: name.unwrap_or_default().to_string_lossy().into(),
        pause_ms: None,
    };
    tracer.detach();
    Ok((
        analyse(&tracer, verdict, subject, &mut names, reporter),
        status,
    ))
}
