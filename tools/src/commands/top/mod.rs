// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl top`, with the options and output of bcc's memleak.

mod kernel;
mod process;

use crate::format::put;
use crate::model::{Stack, Tally};
use crate::symbols::SymbolOptions;
use crate::usage::Order;
use crate::{cli, escape, sys};
use anyhow::{Result, ensure};
use std::time::Duration;

/// Between looks at a trace that had nothing new.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Seconds between reports
    #[arg(default_value = "5", value_parser = cli::seconds)]
    interval: Duration,
    /// Stop after this many reports
    count: Option<u32>,
    /// Watch this process instead of the kernel
    #[arg(short, long, group = "process", value_parser = crate::process::pid, conflicts_with_all = ["percpu", "all"])]
    pid: Option<i32>,
    /// Run this command, split at spaces, and watch it and its descendants
    #[arg(short, long, group = "process", conflicts_with_all = ["percpu", "all"])]
    command: Option<String>,
    /// Probe only the allocator in this file, such as libjemalloc.so.2
    #[arg(short = 'O', long = "obj", value_name = "OBJECT", requires = "process")]
    object: Option<String>,
    /// The allocator's functions begin with this, as in je_malloc
    #[arg(short = 'S', long, value_name = "PREFIX", requires = "process")]
    symbols_prefix: Option<String>,
    /// Show this many stacks
    #[arg(short = 'T', long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// Leave out allocations younger than this
    #[arg(short, long, value_name = "MS", default_value_t = 500)]
    older: u32,
    /// List each allocation's address and size
    #[arg(short = 'a', long)]
    show_allocs: bool,
    /// Count only allocations of at least this size
    #[arg(short = 'z', long, value_name = "BYTES")]
    min_size: Option<u64>,
    /// Count only allocations of at most this size
    #[arg(short = 'Z', long, value_name = "BYTES")]
    max_size: Option<u64>,
    /// Count one allocation in N
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    sample_rate: u64,
    /// Print each allocation and free as it happens, and no reports
    #[arg(short, long)]
    trace: bool,
    /// Show totals only, whatever the allocations' age
    #[arg(long)]
    combined_only: bool,
    /// Count per-CPU allocations instead of the others
    #[arg(long)]
    percpu: bool,
    /// What to rank the stacks by
    #[arg(long, value_name = "KEY", default_value = "size")]
    sort: Order,
    /// Accepted for bcc's sake; no frees go missing here
    #[arg(long)]
    wa_missing_free: bool,
    /// Count all since the detector was loaded, not only since this command started
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    symbols: SymbolOptions,
}

/// The live memory of one stack.
#[derive(Default, Clone)]
struct Outstanding {
    total: Tally,
    /// With `-a`, each allocation's address and size.
    listed: Vec<(u64, u64)>,
}

/// As in bcc, a process's begin with the allocator's caller.
fn put_frames(out: &mut String, stack: &Stack) {
    for frame in stack.frames.iter().skip(stack.is_of_process().into()) {
        let address = frame.address.unwrap_or_default().0;
        let name = format!(
            "{} [{}]",
            frame.position(),
            frame.module.as_deref().unwrap_or(if stack.is_of_process() {
                "unknown"
            } else {
                "kernel"
            })
        );
        let line = frame
            .source
            .last()
            .map(|at| format!(" {at}"))
            .unwrap_or_default();
        put!(
            out,
            "\t\t{address:#018x}\t{}",
            escape::line(&(name + &line))
        );
    }
}

fn put_allocation(out: &mut String, task: &str, address: u64, size: u64) {
    put!(
        out,
        "{task}: alloc exited, size = {size}, result = {address:x}"
    );
}

fn put_free(out: &mut String, task: &str, address: u64, size: u64) {
    put!(
        out,
        "{task}: free entered, address = {address:x}, size = {size}"
    );
}

impl Options {
    fn lists(&self) -> bool {
        self.show_allocs && !self.combined_only
    }

    fn wants_size(&self, size: u64) -> bool {
        (self.min_size.unwrap_or(0)..=self.max_size.unwrap_or(u64::MAX)).contains(&size)
    }

    fn trace_length(&self) -> Duration {
        (self.count).map_or(Duration::MAX, |count| self.interval * count)
    }

    /// Those that are to be shown, in order.
    fn rank<T>(&self, all: impl Iterator<Item = (T, Outstanding)>) -> Vec<(T, Outstanding)> {
        let mut ranked: Vec<_> = all.filter(|(_, entry)| entry.total.count > 0).collect();
        ranked.sort_by_key(|(_, entry)| self.sort.key(entry.total));
        ranked.truncate(self.top);
        ranked
    }

    fn render(&self, ranked: &[(Stack, Outstanding)]) -> String {
        let mut out = String::new();
        let (time, top) = (sys::time_of_day(), self.top);
        put!(
            out,
            "[{time}] Top {top} stacks with outstanding allocations:"
        );
        for (stack, Outstanding { total, listed }) in ranked {
            for (address, size) in listed {
                put!(out, "\taddr = {address:x} size = {size}");
            }
            let Tally { bytes, count } = total;
            put!(out, "\t{bytes} bytes in {count} allocations from stack");
            put_frames(&mut out, stack);
        }
        out
    }
}

pub fn run(options: &Options) -> Result<()> {
    ensure!(
        options.min_size.unwrap_or(0) <= options.max_size.unwrap_or(u64::MAX),
        "-z is larger than -Z, so nothing could match; swap them"
    );
    if options.pid.is_some() || options.command.is_some() {
        process::run(options)
    } else {
        kernel::run(options)
    }
}
