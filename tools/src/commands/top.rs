// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl top`, with the options and output of bcc's memleak in its kernel mode.

use crate::detector::{Detector, Event, Session};
use crate::format::put;
use crate::model::{Object, Stack, Tally};
use crate::output::print;
use crate::symbols::{SymbolOptions, Symbolizer};
use crate::usage::Order;
use crate::{cli, escape, progress, sys};
use anyhow::{Context, Result, ensure};
use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader, ErrorKind};
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Seconds between reports
    #[arg(default_value = "5", value_parser = cli::seconds)]
    interval: Duration,
    /// Stop after this many reports
    count: Option<u32>,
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

struct Top<'a> {
    options: &'a Options,
    /// Sampling is done here: the detector's own would apply to all its users.
    sampler: RandomState,
}

#[derive(Default, Clone)]
struct Outstanding<'a> {
    total: Tally,
    objects: Vec<&'a Object>,
}

/// As bcc counts it. A large `kmalloc` is reported at the size asked for, and takes a whole order.
fn bytes_taken(object: &Object) -> u64 {
    if object.kind.as_deref() == Some("large") {
        object.size.next_power_of_two()
    } else {
        object.size
    }
}

fn put_frames(out: &mut String, stack: &Stack) {
    for frame in &stack.frames {
        let address = frame.address.unwrap_or_default().0;
        let name = format!(
            "{} [{}]",
            frame.position(),
            frame.module.as_deref().unwrap_or("kernel")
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

impl Top<'_> {
    fn wants_kind(&self, kind: Option<&str>) -> bool {
        (kind == Some("percpu")) == self.options.percpu
    }

    /// The same object always gets the same answer, in every report and when it is freed.
    fn wants(&self, object: &Object) -> bool {
        let Options {
            min_size,
            max_size,
            sample_rate,
            ..
        } = self.options;
        self.wants_kind(object.kind.as_deref())
            && (min_size.unwrap_or(0)..=max_size.unwrap_or(u64::MAX)).contains(&bytes_taken(object))
            && self.sampler.hash_one((object.address, object.jiffies)) % sample_rate == 0
    }

    fn report(
        &self,
        session: &mut Session<'_>,
        since: &str,
        symbolizer: &mut Symbolizer,
    ) -> Result<String> {
        let options = self.options;
        let list = options.show_allocs && !options.combined_only;
        // `usage` is far shorter than `objects`, and will do where no single object matters.
        let is_filtered =
            options.min_size.or(options.max_size).is_some() || options.sample_rate > 1;
        let mut request = format!(
            "{} {since}",
            if list || is_filtered || options.percpu {
                "objects"
            } else {
                "usage"
            }
        );
        let older = (!options.combined_only).then_some(options.older.into());
        // The detector goes by the size that was asked for, which is over half of what was taken.
        let min_size = options.min_size.map(|size| size / 2);
        for (name, value) in [
            ("min_age_ms", older),
            ("min_size", min_size),
            ("max_size", options.max_size),
        ] {
            request.extend(value.map(|value| format!(" {name}={value}")));
        }
        let answer = progress::during("adding up live memory", || session.ask(&request))?;

        if answer.objects.iter().any(|object| object.unlisted > 0) {
            progress::warning(
                "the detector had room to list only some objects (max_metadata), so these totals are estimates",
            );
        }

        let mut totals = vec![Outstanding::default(); answer.stacks.len()];
        for usage in answer
            .usage
            .iter()
            .filter(|usage| self.wants_kind(Some(&usage.kind)))
        {
            totals[usage.stack].total += usage.tally();
        }
        for object in answer.objects.iter().filter(|object| self.wants(object)) {
            totals[object.stack].total += Tally {
                bytes: bytes_taken(object),
                count: 1,
            };
            totals[object.stack].total += object.unlisted_tally();
            totals[object.stack].objects.push(object);
        }
        let mut ranked: Vec<_> = answer
            .stacks
            .into_iter()
            .zip(totals)
            .filter(|(_, entry)| entry.total.count > 0)
            .collect();
        ranked.sort_by_key(|(_, entry)| options.sort.key(entry.total));
        ranked.truncate(options.top);
        symbolizer.resolve(ranked.iter_mut().map(|(stack, _)| stack));

        let mut out = String::new();
        put!(
            out,
            "[{}] Top {} stacks with outstanding allocations:",
            sys::time_of_day(),
            options.top
        );
        for (stack, Outstanding { total, objects }) in ranked {
            for object in objects.iter().filter(|_| list) {
                put!(
                    out,
                    "\taddr = {:x} size = {}",
                    object.address.0,
                    bytes_taken(object)
                );
            }
            put!(
                out,
                "\t{} bytes in {} allocations from stack",
                total.bytes,
                total.count
            );
            put_frames(&mut out, &stack);
        }
        if !answer.accurate {
            progress::warning(
                "some allocations were sampled out, filtered or lost, so the totals are too low",
            );
        }
        Ok(out)
    }

    fn put_event(&self, out: &mut String, event: &Event) {
        // Printing an event allocates, and would make more of them without end.
        let shown =
            |object: &Object| self.wants(object) && object.pid != Some(std::process::id().into());
        let task = |object: &Object| {
            format!(
                "{}-{}",
                escape::field(object.comm.as_deref().unwrap_or("?")),
                object.pid.unwrap_or(0)
            )
        };
        match event {
            Event::Alloc(object) if shown(object) => {
                put!(
                    out,
                    "{}: alloc exited, size = {}, result = {:x}",
                    task(object),
                    bytes_taken(object),
                    object.address.0
                );
            }
            Event::Free(object) if shown(object) => {
                put!(
                    out,
                    "{}: free entered, address = {:x}, size = {}",
                    task(object),
                    object.address.0,
                    bytes_taken(object)
                );
            }
            Event::Lost { count } => put!(out, "lost {count} events"),
            _ => {}
        }
    }

    fn trace(&self, file: std::fs::File) -> Result<()> {
        const PAUSE: Duration = Duration::from_millis(50);
        let start = Instant::now();
        let duration = self
            .options
            .count
            .map_or(Duration::MAX, |count| self.options.interval * count);
        let mut reader = BufReader::with_capacity(1 << 16, file);
        let (mut line, mut out) = (Vec::new(), String::new());
        while start.elapsed() < duration && !sys::interrupted() {
            match reader.read_until(b'\n', &mut line) {
                Ok(0) => break,
                Ok(_) => self.put_event(&mut out, &Event::parse(&std::mem::take(&mut line))?),
                Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::sleep(PAUSE),
                Err(error) => return Err(error).context("cannot read the detector's trace"),
            }
            if reader.buffer().is_empty() && !print(&std::mem::take(&mut out))? {
                break;
            }
        }
        print(&out).map(drop)
    }
}

pub fn run(options: &Options) -> Result<()> {
    const BANNER: &str = "Attaching to kernel allocators, Ctrl+C to quit.\n";
    ensure!(
        options.min_size.unwrap_or(0) <= options.max_size.unwrap_or(u64::MAX),
        "-z is larger than -Z, so nothing could match; swap them"
    );
    let detector = Detector::open()?;
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let mut session = detector.session()?;
    let since = session.since_now()?;
    let top = Top {
        options,
        sampler: RandomState::new(),
    };
    sys::catch_interrupt();
    if options.trace {
        let file = detector.trace()?;
        print(BANNER)?;
        return top.trace(file);
    }

    print(BANNER)?;
    for _ in 0..options.count.unwrap_or(u32::MAX) {
        if !sys::sleep_until(Instant::now() + options.interval)
            || !print(&top.report(
                &mut session,
                if options.all { "" } else { &since },
                &mut symbolizer,
            )?)?
        {
            break;
        }
    }
    Ok(())
}
