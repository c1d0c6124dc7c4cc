// SPDX-License-Identifier: GPL-2.0

//! Runs the program as a user does.

// Each test program uses a part of this.
#![allow(dead_code)]

use std::fs;
use std::path::PathBuf;
use std::process::Command;

const PROGRAM: &str = env!("CARGO_BIN_EXE_kmemleakctl");

pub struct Run {
    pub status: i32,
    pub out: String,
    pub err: String,
}

/// A record of 64 bytes. Its frames are separated by `|`.
pub fn record(number: u64, frames: &str) -> String {
    format!(
        "unreferenced object {:#x} (size 64):\n  comm \"sh\", pid 1, jiffies 5\n  backtrace:\n    {}\n",
        0xffff_8880_0000_0000 + 64 * number,
        frames.replace('|', "\n    ")
    )
}

/// An empty directory to work in.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Self {
        let name = format!("kmemleakctl-{}-{:x}", std::process::id(), fastrand::u64(..));
        let path = std::env::temp_dir().join(name);
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        fs::write(self.0.join(name), contents).unwrap();
        self
    }

    pub fn run(&self, arguments: &str) -> Run {
        self.finish(Command::new(PROGRAM).args(arguments.split(' ')))
    }

    /// Runs a script, in which `$0` is the program.
    pub fn shell(&self, script: &str) -> Run {
        self.finish(Command::new("sh").args(["-c", script, PROGRAM]))
    }

    fn finish(&self, command: &mut Command) -> Run {
        let output = command
            .current_dir(&self.0)
            .env_remove("DEBUGINFOD_URLS")
            .env_remove("KMEMLEAKCTL_WRAPPERS")
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Run {
            status: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    /// The JSON report on `text`.
    pub fn report(&self, text: &str, options: &str) -> serde_json::Value {
        let run = self
            .write("input", text)
            .run(format!("report input -f json {options}").trim());
        serde_json::from_str(&run.out).unwrap_or_else(|_| panic!("{}", run.err))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
