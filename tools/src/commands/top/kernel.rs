// SPDX-License-Identifier: GPL-2.0

//! `top` for the kernel.

use super::{Options, Outstanding, PAUSE, put_allocation, put_free};
use crate::detector::{Detector, Event, Session};
use crate::format::put;
use crate::model::{Object, Tally};
use crate::output::print;
use crate::symbols::Symbolizer;
use crate::{escape, progress, sys};
use anyhow::{Context, Result};
use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader, ErrorKind};
use std::time::Instant;

struct Top<'a> {
    options: &'a Options,
    /// Sampling is done here: the detector's own would apply to all its users.
    sampler: RandomState,
}

/// As bcc counts it. A large `kmalloc` is reported at the size asked for, and takes a whole order.
fn bytes_taken(object: &Object) -> u64 {
    if object.kind.as_deref() == Some("large") {
        object.size.next_power_of_two()
    } else {
        object.size
    }
}

impl Top<'_> {
    fn wants_kind(&self, kind: Option<&str>) -> bool {
        (kind == Some("percpu")) == self.options.percpu
    }

    /// The same object always gets the same answer, in every report and when it is freed.
    fn wants(&self, object: &Object) -> bool {
        self.wants_kind(object.kind.as_deref())
            && self.options.wants_size(bytes_taken(object))
            && self.sampler.hash_one((object.address, object.jiffies)) % self.options.sample_rate
                == 0
    }

    fn report(
        &self,
        session: &mut Session<'_>,
        since: &str,
        symbolizer: &mut Symbolizer,
    ) -> Result<String> {
        let options = self.options;
        let list = options.lists();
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
            let listed = list.then(|| (object.address.0, bytes_taken(object)));
            totals[object.stack].listed.extend(listed);
        }
        let mut ranked = options.rank(answer.stacks.into_iter().zip(totals));
        symbolizer.resolve(ranked.iter_mut().map(|(stack, _)| stack));
        let out = options.render(&ranked);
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
                put_allocation(out, &task(object), object.address.0, bytes_taken(object))
            }
            Event::Free(object) if shown(object) => {
                put_free(out, &task(object), object.address.0, bytes_taken(object))
            }
            Event::Lost { count } => put!(out, "lost {count} events"),
            _ => {}
        }
    }

    fn trace(&self, file: std::fs::File) -> Result<()> {
        let (start, duration) = (Instant::now(), self.options.trace_length());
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
