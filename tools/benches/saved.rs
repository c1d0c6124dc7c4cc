// SPDX-License-Identifier: GPL-2.0

//! Times `kmemleakctl report` on large saved reports.
//!
//!     cargo bench -p kmemleakctl --bench saved [-- OTHER_KMEMLEAKCTL]
//!
//! With another build of the program, it gives the ratio of their times, which is what to compare.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const TIME_LIMIT: Duration = Duration::from_secs(60);
const RUNS: usize = 3;

/// Records of 14 frames, and each with a stack of its own, which is the slowest case.
fn records(count: u64, has_dump: bool) -> String {
    let row = format!("    {} ................\n", "00 ".repeat(16));
    let dump = format!("  hex dump (first 32 bytes):\n{row}{row}");
    let mut text = String::new();
    for number in 0..count {
        let _ = write!(
            text,
            "unreferenced object {:#x} (size 64):\n  comm \"load\", pid 7, jiffies {number}\n{}  \
             backtrace (crc 0):\n    __kmalloc_noprof+0x21/0x300\n    take_{number}+0x2c/0x120 [acme]\n",
            0xffff_8880_0000_0000 + number * 64,
            if has_dump { &dump } else { "" }
        );
        (0..12).for_each(|depth| _ = writeln!(text, "    caller_{depth}+0x10/0x200"));
    }
    text
}

fn rules() -> String {
    let mut text = String::new();
    (0..10_000).for_each(|number| _ = writeln!(text, "function: *other_{number}_*"));
    text
}

/// The best of a few runs, or `None` past the limit.
fn time(program: &str, directory: &Path, arguments: &str) -> Option<Duration> {
    let mut best = TIME_LIMIT;
    for _ in 0..RUNS {
        let start = Instant::now();
        let mut child = (Command::new(program).args(["-q", "report", "--no-debug-info"]))
            .args(arguments.split(' '))
            .current_dir(directory)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        while child.try_wait().unwrap().is_none() && start.elapsed() < TIME_LIMIT {
            std::thread::sleep(Duration::from_millis(2));
        }
        let elapsed = start.elapsed();
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code()?, 1, "{program} {arguments}");
        best = best.min(elapsed);
    }
    Some(best)
}

fn main() {
    let other = std::env::args().skip(1).find(|it| !it.starts_with('-'));
    let other = other.map(|path| fs::canonicalize(path).unwrap().display().to_string());
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("saved");
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("rules"), rules()).unwrap();
    let shown = |time: Option<Duration>| match time {
        Some(time) => format!("{:.2} s", time.as_secs_f64()),
        None => format!("over {} s", TIME_LIMIT.as_secs()),
    };
    for (name, count, has_dump, arguments) in [
        ("100,000 records", 100_000, true, "in"),
        ("10,000 rules, 10,000 stacks", 10_000, false, "in -s rules"),
    ] {
        fs::write(directory.join("in"), records(count, has_dump)).unwrap();
        let ours = time(env!("CARGO_BIN_EXE_kmemleakctl"), &directory, arguments);
        print!("{name}: {}", shown(ours));
        if let Some((other, ours)) = other.as_ref().zip(ours) {
            let theirs = time(other, &directory, arguments);
            let ratio = theirs.unwrap_or(TIME_LIMIT).div_duration_f64(ours);
            print!(
                "; the other takes {}, {ratio:.1} times as long",
                shown(theirs)
            );
        }
        println!();
    }
    fs::remove_dir_all(directory).unwrap();
}
