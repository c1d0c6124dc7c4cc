// SPDX-License-Identifier: GPL-2.0

//! `top -p` and `top -c`.

use super::{Options, Outstanding, PAUSE, put_allocation, put_free};
use crate::output::print;
use crate::process::{Allocation, Choice, Follower, Names, Settings, TracedCall, Tracer};
use crate::sys::ptrace::Task;
use crate::{progress, sys};
use anyhow::{Result, anyhow};
use std::ffi::OsString;
use std::sync::mpsc;
use std::time::{Duration, Instant};

fn announce(pid: i32) -> Result<bool> {
    print(&format!("Attaching to pid {pid}, Ctrl+C to quit.\n"))
}

/// Runs the command on a thread of its own, and returns once it has probes.
fn start(tracer: &Tracer, command: &str) -> Result<Task> {
    let words: Vec<_> = command.split_whitespace().map(OsString::from).collect();
    let (tracer, (sender, started)) = (tracer.clone(), mpsc::channel());
    std::thread::Builder::new().spawn(move || {
        let result = Follower::start(&tracer, &words, false, false).and_then(|mut follower| {
            follower.run(|task| _ = sender.send(announce(task.0).map(|_| task)))
        });
        tracer.end(match &result {
            Ok(status) => format!("the command has ended ({status})"),
            Err(error) => format!("{error:#}"),
        });
        result.err().map(|error| sender.send(Err(error)));
    })?;
    (started.recv()).map_err(|_| anyhow!("the command was killed before it began"))?
}

fn report(options: &Options, tracer: &Tracer, names: &mut Names, is_last: bool) -> String {
    // What a process has at its end will not be freed, however young it is.
    let has_age_limit = !options.combined_only && !is_last;
    let age = Duration::from_millis(if has_age_limit {
        options.older.into()
    } else {
        0
    });
    let now = Instant::now();
    let wanted = |it: &Allocation| {
        options.wants_size(it.span.size() as u64) && now.saturating_duration_since(it.born) >= age
    };
    let all = tracer.outstanding(wanted, options.lists());
    let ranked = options.rank(all.into_iter().map(|mut entry| {
        entry.listed.sort_unstable_by_key(|it| it.serial);
        let listed = entry.listed.iter().map(|it| it.span);
        let listed = (listed.map(|it| (it.start as u64, it.size() as u64))).collect();
        let total = entry.total;
        (entry.trace, Outstanding { total, listed })
    }));
    let named = ranked
        .into_iter()
        .map(|(trace, it)| (names.stack(&trace), it));
    let mut ranked: Vec<_> = named.collect();
    names.resolve(ranked.iter_mut().map(|(stack, _)| stack));
    options.render(&ranked)
}

fn show_reports(options: &Options, tracer: &Tracer, names: &mut Names) -> Result<()> {
    let mut shown_gaps = Vec::new();
    for _ in 0..options.count.unwrap_or(u32::MAX) {
        let is_last = !tracer.sleep_until(Instant::now() + options.interval);
        if sys::interrupted() || !print(&report(options, tracer, names, is_last))? {
            break;
        }
        tracer.show_warnings();
        let gaps = tracer.gaps();
        (gaps.iter().filter(|gap| !shown_gaps.contains(*gap))).for_each(|it| progress::warning(it));
        shown_gaps = gaps;
        if is_last {
            break;
        }
    }
    Ok(())
}

fn show_calls(options: &Options, tracer: &Tracer) -> Result<()> {
    let (start, mut goes_on) = (Instant::now(), true);
    while goes_on && start.elapsed() < options.trace_length() {
        goes_on = tracer.sleep_until(Instant::now() + PAUSE);
        let mut out = String::new();
        for (task, call) in tracer.take_log() {
            let (put, span): (fn(&mut String, &str, u64, u64), _) = match call {
                TracedCall::Allocated(span) => (put_allocation, span),
                TracedCall::Freed(span) => (put_free, span),
            };
            if options.wants_size(span.size() as u64) {
                put(&mut out, &task, span.start as u64, span.size() as u64);
            }
        }
        goes_on &= print(&out)?;
    }
    tracer.gaps().iter().for_each(|gap| progress::warning(gap));
    Ok(())
}

pub fn run(options: &Options) -> Result<()> {
    let mut names = Names::new(&options.symbols, options.pid)?;
    let settings = Settings {
        choice: Choice {
            object: options.object.clone(),
            prefix: options.symbols_prefix.clone(),
        },
        sample: options.sample_rate,
        logs: options.trace,
        follows: options.pid.is_none(),
    };
    sys::catch_interrupt();
    let (tracer, command) = match options.pid {
        Some(pid) => {
            let tracer = Tracer::attach(pid, settings)?;
            announce(pid)?;
            (tracer, None)
        }
        None => {
            let tracer = Tracer::new(settings)?;
            let command = start(&tracer, options.command.as_deref().unwrap_or(""))?;
            (tracer, Some(command))
        }
    };
    let result = match options.trace {
        true => show_calls(options, &tracer),
        false => show_reports(options, &tracer, &mut names),
    };
    match (tracer.ended(), command) {
        (Some(reason), _) => progress::note(&reason),
        (None, Some(command)) => command.signal(libc::SIGTERM),
        (None, None) => {}
    }
    result
}
