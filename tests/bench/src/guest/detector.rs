// SPDX-License-Identifier: GPL-2.0

//! Starting each detector, and making sure that it was really at work.

use super::{fixture, system};
use anyhow::{bail, ensure, Context, Result};
use rustix::process::{kill_process, Pid, Signal};
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

const IN_TREE: &str = "/sys/kernel/debug/kmemleak";

pub enum Detector {
    None,
    Ours {
        file: String,
    },
    InTree,
    Profiling,
    Bcc {
        process: Child,
        output: BufReader<ChildStdout>,
    },
}

impl Detector {
    /// In-tree kmemleak and allocation profiling have been running since boot.
    pub fn start(name: &str) -> Result<Self> {
        let detector = match name.split(':').collect::<Vec<_>>()[..] {
            ["none"] => Self::None,
            ["in-tree"] => Self::InTree,
            ["profiling"] => Self::Profiling,
            ["bcc"] => Self::start_bcc()?,
            ["ours", ref parameters @ ..] => {
                let taken = Path::new("/sys/module/kmemleak").exists();
                let module = if taken { "kmemleak_rs" } else { "kmemleak" };
                system::modprobe(module, parameters)?;
                for parameter in parameters {
                    // The kernel only warns of a parameter that a module does not have.
                    let name = parameter.split('=').next().unwrap_or(parameter);
                    let unknown = format!("unknown parameter '{name}'");
                    let log = Command::new("dmesg").output()?.stdout;
                    ensure!(!String::from_utf8_lossy(&log).contains(&unknown), unknown);
                }
                Self::Ours {
                    file: format!("/sys/kernel/debug/{module}"),
                }
            }
            _ => bail!("no such detector"),
        };
        if let Some(file) = detector.file() {
            system::write(file, "scan=off")?;
        }
        Ok(detector)
    }

    fn start_bcc() -> Result<Self> {
        // It prints its one report when it is interrupted, long before the interval ends.
        let mut process = Command::new("stdbuf")
            .args([
                "-oL",
                "memleak-libbpf",
                "--older=0",
                "--top=100",
                "100000",
                "1",
            ])
            .stdout(Stdio::piped())
            .spawn()?;
        let mut output = BufReader::new(process.stdout.take().context("no pipe")?);
        let attached = (&mut output)
            .lines()
            .map_while(Result::ok)
            .any(|l| l.starts_with("Tracing"));
        ensure!(attached, "memleak-libbpf ended before it had attached");
        Ok(Self::Bcc { process, output })
    }

    /// The file that takes `scan` and gives the report, if the detector scans.
    pub fn file(&self) -> Option<&str> {
        match self {
            Self::Ours { file } => Some(file),
            Self::InTree => Some(IN_TREE),
            _ => None,
        }
    }

    /// The allocations that it admits to having left out so far.
    pub fn dropped(&self) -> Result<u64> {
        match self {
            Self::Ours { file } => system::sum(&format!("{file}.d/stats"), "dropped_"),
            _ => Ok(0),
        }
    }

    /// A detector that has turned itself off is cheap, so its figures stand only if this passes.
    pub fn prove_it_is_watching(self) -> Result<()> {
        const LEAKS: u64 = 5000;
        let watching = match self {
            Self::None => true,
            Self::Ours { file } => {
                let objects = || system::sum(&format!("{file}.d/stats"), "objects ");
                let name = file.rsplit('/').next().unwrap_or(&file);
                let sample = system::read(&format!("/sys/module/{name}/parameters/sample"))?;
                let before = objects()?;
                fixture::leak(LEAKS * sample.trim().parse::<u64>()?.min(100))?;
                objects()? > before + LEAKS / 2
            }
            // Once it is disabled, it refuses this.
            Self::InTree => system::write(IN_TREE, "scan=off").is_ok(),
            Self::Profiling => {
                fixture::leak(LEAKS)?;
                system::read("/proc/allocinfo")?.lines().any(|row| {
                    let calls = row.split_whitespace().nth(1).and_then(|n| n.parse().ok());
                    row.contains("func:bench_leak") && calls >= Some(LEAKS)
                })
            }
            Self::Bcc {
                mut process,
                mut output,
            } => {
                fixture::leak(LEAKS)?;
                kill_process(Pid::from_child(&process), Signal::INT)?;
                let mut report = String::new();
                output.read_to_string(&mut report)?;
                process.wait()?;
                report.contains("bench_leak")
            }
        };
        ensure!(
            watching,
            "the detector no longer sees allocations, so its figures are void"
        );
        Ok(())
    }
}
