// SPDX-License-Identifier: GPL-2.0

//! The guest's files, memory and processors.

use anyhow::{ensure, Context, Result};
use rustix::thread::{sched_setaffinity, CpuSet};
use std::{arch::x86_64::__cpuid, fs, process::Command};

const PAGE_SIZE: u64 = 4096;

pub fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("reading {path}"))
}

pub fn write(path: &str, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("writing {text} to {path}"))
}

pub fn modprobe(module: &str, parameters: &[&str]) -> Result<()> {
    let status = Command::new("modprobe")
        .arg(module)
        .args(parameters)
        .status()?;
    ensure!(status.success(), "modprobe {module} failed");
    Ok(())
}

pub fn rmmod(module: &str) -> Result<()> {
    let status = Command::new("rmmod").arg(module).status()?;
    ensure!(status.success(), "rmmod {module} failed");
    Ok(())
}

/// The sum of the numbers that follow `prefix` at the start of a line's first word.
pub fn sum(path: &str, prefix: &str) -> Result<u64> {
    let text = read(path)?;
    let mut lines = text
        .lines()
        .map(str::trim_start)
        .filter(|l| l.starts_with(prefix))
        .peekable();
    ensure!(lines.peek().is_some(), "{path} has no line for {prefix}");
    lines
        .map(|line| {
            let number = line
                .split_whitespace()
                .nth(1)
                .and_then(|word| word.parse::<u64>().ok());
            number.with_context(|| format!("{path} has no number in {line:?}"))
        })
        .sum()
}

/// Bytes that nothing uses. Free pages on per-CPU lists and file contents count among them.
pub fn free_memory() -> Result<u64> {
    write("/proc/sys/vm/drop_caches", "3")?;
    write("/proc/sys/vm/stat_refresh", "1")?;
    let pages = sum("/proc/vmstat", "nr_free_pages ")?
        + sum("/proc/vmstat", "nr_file_pages ")?
        + sum("/proc/zoneinfo", "count:")?;
    Ok(pages * PAGE_SIZE)
}

/// Seconds for which the processors have idled, to a hundredth.
pub fn idle_time() -> Result<f64> {
    let uptime = read("/proc/uptime")?;
    Ok(uptime
        .split_whitespace()
        .nth(1)
        .context("/proc/uptime is short")?
        .parse()?)
}

/// Waits until the work that boot has left is done. It would count as the first load's.
pub fn wait_until_idle() -> Result<()> {
    for _ in 0..300 {
        let before = idle_time()?;
        std::thread::sleep(std::time::Duration::from_millis(200));
        if idle_time()? - before > 0.185 {
            return Ok(());
        }
    }
    anyhow::bail!("the guest is still busy after a minute")
}

/// Binds the calling thread to those processors.
pub fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set).with_context(|| format!("moving to CPUs {cpus:?}"))
}

pub fn accelerator() -> &'static str {
    // SAFETY: Every x86-64 processor has `cpuid`, and it accepts any leaf.
    let hypervisor = unsafe { __cpuid(0x4000_0000) };
    match &hypervisor.ebx.to_le_bytes() {
        b"KVMK" => "KVM",
        b"TCGT" => "emulation",
        _ => "an unknown hypervisor",
    }
}
