// SPDX-License-Identifier: GPL-2.0

//! Debug info from the servers in `DEBUGINFOD_URLS`.
//!
//! elfutils' own client fetches it, so the cache and the settings are those that gdb and perf use.

use super::BuildId;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const CLIENT: &str = "debuginfod-find";

pub struct Debuginfod {
    limit: Duration,
    /// Of the limit, which is for all files together.
    left: Duration,
    /// The modules that each thing went wrong for.
    failures: BTreeMap<String, Vec<String>>,
}

impl Debuginfod {
    pub fn from_environment(limit: Duration) -> Option<Self> {
        let urls = std::env::var_os("DEBUGINFOD_URLS")?;
        (!urls.to_string_lossy().trim().is_empty()).then(|| Self {
            limit,
            left: limit,
            failures: BTreeMap::new(),
        })
    }

    /// The file in the cache for the module `name`.
    pub fn fetch(&mut self, name: &str, id: Option<&BuildId>) -> Option<PathBuf> {
        let start = Instant::now();
        let result = match id {
            Some(id) => self.ask(id, start),
            None => Err("no build ID is known; give it with --build-id".into()),
        };
        self.left = self.left.saturating_sub(start.elapsed());
        let note = |reason| self.failures.entry(reason).or_default().push(name.into());
        result.map_err(note).ok()
    }

    fn ask(&self, id: &BuildId, start: Instant) -> Result<PathBuf, String> {
        let too_late = || {
            let limit = self.limit.as_secs_f64();
            format!("the time limit of {limit} s ran out; raise --debuginfod-timeout")
        };
        if self.left.is_zero() {
            return Err(too_late());
        }
        let failed = |error: std::io::Error| match error.kind() {
            ErrorKind::NotFound => format!(
                "{CLIENT} is not installed (Debian: debuginfod; Fedora: elfutils-debuginfod-client)"
            ),
            _ => format!("cannot run {CLIENT}: {error}"),
        };
        let mut client = Command::new(CLIENT)
            .args(["debuginfo", &id.to_string()])
            // With these it would write more than a pipe holds.
            .env_remove("DEBUGINFOD_PROGRESS")
            .env_remove("DEBUGINFOD_VERBOSE")
            .env("LC_ALL", "C")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(failed)?;
        while client.try_wait().map_err(failed)?.is_none() {
            if start.elapsed() >= self.left {
                let _ = client.kill().and_then(|()| client.wait());
                return Err(too_late());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        let output = client.wait_with_output().map_err(failed)?;
        if output.status.success() {
            return Ok(String::from_utf8_lossy(&output.stdout).trim_end().into());
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        Err(match complaint.trim_end().rsplit(": ").next() {
            Some("No such file or directory") => "no server in DEBUGINFOD_URLS has it".into(),
            Some("") | None => format!("{CLIENT} ended with {}", output.status),
            Some(reason) => format!("{reason}; check DEBUGINFOD_URLS"),
        })
    }

    /// Each reason since the last call, with the modules that it was given for.
    pub fn take_failures(&mut self) -> BTreeMap<String, Vec<String>> {
        std::mem::take(&mut self.failures)
    }
}
