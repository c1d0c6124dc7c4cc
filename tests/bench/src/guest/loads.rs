// SPDX-License-Identifier: GPL-2.0

//! How each load is timed. Times are nanoseconds of the guest's clock, which under `--icount`
//! are instructions.

use super::{counted, detector::Detector, fixture, system, work, Recorder};
use anyhow::{bail, ensure, Context, Result};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::thread;
use std::time::{Duration, Instant};

/// A round repeats its batch for this long, so that it sees its share of ticks and deferred work.
const ROUND: Duration = Duration::from_millis(100);
/// An object must be 5 s old to be reported.
const MIN_AGE: Duration = Duration::from_secs(6);

type Batch = fn(u64) -> Result<()>;

pub fn run(load: &str, detector: &Detector, recorder: &Recorder<'_>) -> Result<()> {
    match load {
        "pair" => cost(fixture::pair, 5000, recorder),
        "stacks" => cost(fixture::stacks, 5120, recorder),
        "mixed" => cost(fixture::mixed, 100_000, recorder),
        "exec" => work::prepare().and_then(|()| cost(work::exec, 10, recorder)),
        "files" => work::prepare().and_then(|()| cost(work::files, 200, recorder)),
        "tcp" => cost(work::tcp, 20, recorder),
        "open" => cost(work::open, 1000, recorder),
        "unix" => cost(work::unix, 1000, recorder),
        "faults" => cost(work::faults, 2048, recorder),
        "huge" => cost(work::huge, 16, recorder),
        "tmpfs" => work::prepare().and_then(|()| cost(work::tmpfs, 2048, recorder)),
        "writes" => counted::shared_writes(detector, recorder),
        "sharing" => sharing(
            detector.file().context("this detector does not scan")?,
            recorder,
        ),
        "heap" => heap(1_000_000, detector, recorder),
        "heap-large" => heap(10_000_000, detector, recorder),
        "report" => report(
            detector.file().context("this detector has no report")?,
            recorder,
        ),
        _ => bail!("no such load"),
    }
}

fn per_item(time: Duration, items: u64) -> f64 {
    time.as_nanos() as f64 / items as f64
}

/// The time for one operation, over one round.
fn round(batch: Batch, size: u64) -> Result<f64> {
    let start = Instant::now();
    let mut done = 0;
    while start.elapsed() < ROUND {
        batch(size)?;
        done += size;
    }
    Ok(per_item(start.elapsed(), done))
}

/// Rounds follow a warm-up without a pause, so each pays for what the one before left to be done.
fn cost(batch: Batch, size: u64, recorder: &Recorder<'_>) -> Result<()> {
    round(batch, size)?;
    let (start, idle_before) = (Instant::now(), system::idle_time()?);
    let mut rounds = Vec::new();
    while rounds.len() < 3 || (rounds.len() < 5 && start.elapsed() < 10 * ROUND) {
        rounds.push(round(batch, size)?);
    }
    let idle = system::idle_time()? - idle_before;
    if idle > 0.015 {
        eprintln!("    warning: the next figure includes {idle:.2} s in which the guest was idle");
    }
    recorder.record("", &rounds);
    Ok(())
}

fn timed(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

/// A scan uses the processors that its caller may run on. One and two take turns.
fn sharing(file: &str, recorder: &Recorder<'_>) -> Result<()> {
    const OBJECTS: u64 = 1_000_000;
    let scan_on = |cpus: &[usize]| -> Result<f64> {
        system::pin(cpus)?;
        Ok(per_item(timed(|| system::write(file, "scan"))?, OBJECTS))
    };
    fixture::hold(OBJECTS)?;
    thread::sleep(MIN_AGE);
    scan_on(&[0, 1])?;
    let (mut one, mut two) = (Vec::new(), Vec::new());
    for _ in 0..7 {
        one.push(scan_on(&[0])?);
        two.push(scan_on(&[0, 1])?);
    }
    recorder.record(".1", &one);
    recorder.record(".2", &two);
    Ok(())
}

fn heap(objects: u64, detector: &Detector, recorder: &Recorder<'_>) -> Result<()> {
    recorder.record(".objects", &[objects as f64]);
    recorder.record(
        ".fill",
        &[per_item(timed(|| fixture::hold(objects))?, objects)],
    );
    thread::sleep(MIN_AGE);
    if let Some(file) = detector.file() {
        let scan = |_| Ok(per_item(timed(|| system::write(file, "scan"))?, objects));
        recorder.record(".scan", &(0..3).map(scan).collect::<Result<Vec<f64>>>()?);
        thread::sleep(Duration::from_secs(1));
    }
    // After the scans, so that whatever they keep is counted.
    recorder.record(".free", &[system::free_memory()? as f64]);
    Ok(())
}

/// A file that adds up the time spent in reading it.
struct TimedFile {
    file: File,
    spent: Duration,
}

impl Read for TimedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        let result = self.file.read(buffer);
        self.spent += start.elapsed();
        result
    }
}

/// The time to open and read the report, for each leak in it.
fn read_report(path: &str, planted: u64) -> Result<f64> {
    let start = Instant::now();
    let file = TimedFile {
        file: File::open(path)?,
        spent: start.elapsed(),
    };
    let mut reader = BufReader::with_capacity(128 << 10, file);
    let (mut line, mut leaks) = (Vec::new(), 0);
    while reader.read_until(b'\n', &mut line)? > 0 {
        leaks += u64::from(line.starts_with(b"unreferenced object"));
        line.clear();
    }
    ensure!(
        leaks >= planted * 9 / 10,
        "only {leaks} of {planted} leaks were reported"
    );
    Ok(per_item(reader.get_ref().spent, leaks))
}

fn report(file: &str, recorder: &Recorder<'_>) -> Result<()> {
    let mut planted = 0;
    for (suffix, leaks, reads) in [(".small", 10_000, 3), (".large", 100_000, 1)] {
        fixture::leak(leaks - planted)?;
        planted = leaks;
        thread::sleep(MIN_AGE);
        system::write(file, "scan")?;
        system::write(file, "scan")?;
        let times: Result<Vec<f64>> = (0..reads).map(|_| read_report(file, planted)).collect();
        recorder.record(suffix, &times?);
    }
    Ok(())
}
