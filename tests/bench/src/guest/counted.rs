// SPDX-License-Identifier: GPL-2.0

//! The loads for large machines, which the plugin in `tests/bench/plugin` counts.

use super::{detector::Detector, fixture, system, work, Recorder};
use anyhow::{anyhow, bail, ensure, Context, Result};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

const DIRECTORY: &str = "/.vm/io";

/// What the plugin has counted.
struct Counts {
    instructions: f64,
    in_modules: f64,
    shared_writes: f64,
    locked: f64,
}

/// Gives the mark's number.
fn mark() -> usize {
    static MARKS: AtomicUsize = AtomicUsize::new(0);
    // SAFETY: The instruction does nothing.
    unsafe { std::arch::asm!(".byte 0x0f, 0x1f, 0x84, 0", ".ascii \"kml!\"") };
    MARKS.fetch_add(1, Ordering::Relaxed)
}

fn counted<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Counts)> {
    mark();
    let result = work()?;
    let text = system::read(&format!("{DIRECTORY}/counts.{}", mark()))?;
    let numbers: Result<Vec<f64>, _> = text.split_whitespace().map(str::parse).collect();
    let [instructions, in_modules, shared_writes, locked] = numbers?[..] else {
        bail!("the plugin wrote {text:?}");
    };
    Ok((
        result,
        Counts {
            instructions,
            in_modules,
            shared_writes,
            locked,
        },
    ))
}

/// Has the plugin follow the accesses of a module's code.
fn follow(module: &str) -> Result<()> {
    let (symbols, suffix) = (system::read("/proc/kallsyms")?, format!("\t[{module}]"));
    let functions = symbols.lines().filter_map(|line| {
        let (address, rest) = line.strip_suffix(&suffix)?.split_once(' ')?;
        u64::from_str_radix(address, 16)
            .ok()
            .filter(|_| rest.starts_with(['t', 'T']))
    });
    let (first, last) = functions
        .clone()
        .min()
        .zip(functions.max())
        .context("the module has no code")?;
    // Code takes whole pages.
    system::write(
        &format!("{DIRECTORY}/code"),
        &format!("{first} {}", (last | 0xfff) + 1),
    )
}

/// Runs `work` once on each of `cpus`, all at once.
fn on_each(cpus: std::ops::Range<usize>, work: impl Fn() -> Result<()> + Sync) -> Result<()> {
    thread::scope(|scope| {
        let work = &work;
        let on_cpu = |cpu| scope.spawn(move || system::pin(&[cpu]).and_then(|()| work()));
        let threads: Vec<_> = cpus.map(on_cpu).collect();
        (threads.into_iter())
            .try_for_each(|thread| thread.join().map_err(|_| anyhow!("a thread died"))?)
    })
}

/// Writes to shared lines, in 1,000 allocations and frees.
pub fn shared_writes(detector: &Detector, recorder: &Recorder<'_>) -> Result<()> {
    const OBJECTS: u64 = 100_000;
    const PAGES: u64 = 32_768;
    let cpus = thread::available_parallelism()?.get();
    ensure!(cpus > 1, "this needs several CPUs");
    let file = detector.file().context("this detector is no module")?;
    follow(file.rsplit('/').next().unwrap_or(file))?;

    type Load<'a> = &'a dyn Fn() -> Result<()>;
    let loads: [(&str, u64, Load<'_>); 3] = [
        ("bursts", OBJECTS * cpus as u64, &|| {
            on_each(0..cpus, || fixture::mixed(OBJECTS))
        }),
        ("remote", OBJECTS, &|| {
            on_each(0..1, || fixture::hold(OBJECTS))?;
            on_each(1..2, || fixture::hold(0))
        }),
        ("faults", PAGES * cpus as u64, &|| {
            on_each(0..cpus, || work::faults(PAGES))
        }),
    ];
    for (name, allocations, load) in loads {
        load()?;
        let rounds: Vec<Counts> = (0..3)
            .map(|_| Ok(counted(load)?.1))
            .collect::<Result<_>>()?;
        ensure!(
            rounds.iter().any(|round| round.shared_writes > 0.0),
            "the plugin saw nothing"
        );
        let shares = |of: fn(&Counts) -> f64| -> Vec<f64> {
            (rounds
                .iter()
                .map(|round| of(round) * 1000.0 / (2 * allocations) as f64))
            .collect()
        };
        recorder.record(&format!(".{name}"), &shares(|round| round.shared_writes));
        recorder.record(&format!(".{name}.locked"), &shares(|round| round.locked));
    }
    Ok(())
}

/// The instructions that it takes to load, to scan and to unload, with so many more tasks.
pub fn life_cycle(name: &str, tasks: usize, recorder: &Recorder<'_>) -> Result<()> {
    system::write("/proc/sys/kernel/threads-max", "100000")?;
    system::write("/proc/sys/vm/max_map_count", "1000000")?;
    for _ in 0..tasks {
        thread::Builder::new().stack_size(64 << 10).spawn(|| loop {
            thread::park();
        })?;
    }
    let (detector, load) = counted(|| Detector::start(name))?;
    let file = detector
        .file()
        .context("this detector is no module")?
        .to_owned();
    let ((), scan) = counted(|| system::write(&file, "scan"))?;
    let stats = format!("{file}.d/stats");
    ensure!(
        system::sum(&stats, "scans ")? == 1,
        "the scan did not complete"
    );
    recorder.record(
        ".kib",
        &[(system::sum(&stats, "total_bytes ")? / 1024) as f64],
    );
    recorder.record(".dropped", &[detector.dropped()? as f64]);
    detector.prove_it_is_watching()?;
    let ((), unload) = counted(|| system::rmmod(file.rsplit('/').next().unwrap_or(&file)))?;
    for (suffix, counts) in [(".load", load), (".scan", scan), (".unload", unload)] {
        // Among several CPUs, the kernel spins for as long as the host keeps another from running.
        let instructions = match thread::available_parallelism()?.get() {
            1 => counts.instructions,
            _ => counts.in_modules,
        };
        recorder.record(suffix, &[instructions / 1e3]);
    }
    Ok(())
}
