// SPDX-License-Identifier: GPL-2.0

//! The module's files in `kmemleak.d/`, which docs/interface.md describes.

mod answer;
mod loan;
mod locate;

pub use answer::{Answer, Event, Link, Usage};
pub use loan::{Loan, Presence};

use crate::blame::Wrappers;
use crate::sys;
use anyhow::{Context, Result, anyhow, bail};
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const INTERFACE_VERSION: &str = "1";

pub struct Detector {
    /// `kmemleak` or `kmemleak_rs`.
    pub name: &'static str,
    directory: PathBuf,
}

/// The contents of `stats`.
pub struct Stats(HashMap<String, String>);

impl Stats {
    pub fn is_on(&self) -> bool {
        self.0.get("state").is_some_and(|state| state == "on")
    }

    pub fn is_accounting(&self) -> bool {
        self.0.get("accounting").is_none_or(|state| state == "on")
    }

    /// Fails, with the cause, on a machine that the detector does not scan.
    pub fn ensure_scans_allowed(&self) -> Result<()> {
        let cause = match self.0.get("scans_refused").map(String::as_str) {
            None | Some("no") => return Ok(()),
            Some("encrypted_guest") => "this guest's memory is encrypted (SEV or TDX)".into(),
            Some("tdx_host") => "this machine can host TDX guests".into(),
            Some(other) => crate::escape::line(other),
        };
        bail!(
            "the detector refuses to scan, as that could crash the machine: {cause}; `kmemleakctl growth`, `top` and `allocinfo` still work"
        )
    }

    /// All the memory that the detector holds.
    pub fn metadata_bytes(&self) -> u64 {
        (self.0.get("metadata_bytes")).map_or(0, |bytes| bytes.parse().unwrap_or(0))
    }

    /// By how much a counter has risen, if it has.
    pub fn rise_since(&self, earlier: &Self, name: &str) -> Option<u64> {
        let count = |stats: &Self| stats.0.get(name)?.parse::<u64>().ok();
        (count(self)?.checked_sub(count(earlier)?)).filter(|&rise| rise > 0)
    }

    /// The counters of events that the detector missed, and by how much each has risen.
    pub fn losses_since(&self, earlier: &Self) -> Vec<(&str, u64)> {
        let mut losses: Vec<_> = (self.0.keys())
            .filter(|name| name.starts_with("dropped_") || *name == "missed_frees")
            .filter_map(|name| Some((name.as_str(), self.rise_since(earlier, name)?)))
            .collect();
        losses.sort_unstable();
        losses
    }
}

impl Detector {
    pub fn open() -> Result<Self> {
        locate::find()?.checked()
    }

    pub fn open_or_load() -> Result<Self> {
        locate::find_or_load()?.checked()
    }

    fn checked(self) -> Result<Self> {
        let version = self.read("version")?;
        if version.trim() != INTERFACE_VERSION {
            bail!(
                "the module has interface version {}, and this program reads version {INTERFACE_VERSION}; install the kmemleakctl that came with the module",
                version.trim()
            );
        }
        Ok(self)
    }

    /// Where a file of `kmemleak.d` is.
    pub fn path_of(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    fn read(&self, name: &str) -> Result<String> {
        let path = self.path_of(name);
        let bytes = fs::read(&path).map_err(|error| self.explain_open(&path, error))?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// `EPERM` means lockdown, unless `stats` opens and says that the detector is off.
    fn explain_open(&self, path: &Path, error: io::Error) -> anyhow::Error {
        let is_off = || !path.ends_with("stats") && self.stats().is_ok_and(|stats| !stats.is_on());
        if error.raw_os_error() == Some(libc::EPERM) && is_off() {
            self.off_error()
        } else {
            locate::explain_open(path, error)
        }
    }

    pub fn stats(&self) -> Result<Stats> {
        let text = self.read("stats")?;
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        Ok(Stats(
            pairs
                .map(|(name, value)| (name.into(), value.trim().into()))
                .collect(),
        ))
    }

    pub fn wrappers(&self) -> Result<Wrappers> {
        // The list goes when the detector is turned off, but the report stays.
        if !self.stats()?.is_on() {
            return Ok(Wrappers::built_in_and(&[]));
        }
        Ok(Wrappers::new(self.read("wrappers")?.split_whitespace()))
    }

    pub fn parameter_directory(&self) -> String {
        format!("/sys/module/{}/parameters", self.name)
    }

    /// The parameters that leave some allocations untracked, as `name=value`.
    pub fn filters(&self) -> Vec<String> {
        let neutral: [(&str, &[u64]); 3] = [
            ("sample", &[0, 1]),
            ("min_size", &[0]),
            ("max_size", &[0, u32::MAX as u64, u64::MAX]),
        ];
        let differs = |(name, values): (&str, &[u64])| {
            let text = fs::read_to_string(format!("{}/{name}", self.parameter_directory())).ok()?;
            let value = text.trim().parse().ok()?;
            (!values.contains(&value)).then(|| format!("{name}={value}"))
        };
        neutral.into_iter().filter_map(differs).collect()
    }

    pub fn off_error(&self) -> anyhow::Error {
        anyhow!(
            "the detector is off; start it afresh with `rmmod {0} && modprobe {0} kmemleak=on`",
            self.name
        )
    }

    pub fn session(&self) -> Result<Session<'_>> {
        let path = self.path_of("query");
        let file = File::options().read(true).write(true).open(&path);
        Ok(Session {
            detector: self,
            file: file.map_err(|error| self.explain_open(&path, error))?,
        })
    }

    /// Opens `trace`, non-blocking.
    pub fn trace(&self) -> Result<File> {
        let path = self.path_of("trace");
        File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(&path)
            .map_err(|error| match error.raw_os_error() {
                Some(libc::EBUSY) => anyhow!(
                    "another program is reading {}; stop it first",
                    path.display()
                ),
                _ => self.explain_open(&path, error),
            })
    }
}

/// An open `query` file. It keeps the module loaded, and its canary and plugs allocated.
pub struct Session<'a> {
    detector: &'a Detector,
    file: File,
}

impl Session<'_> {
    /// A signal ends a scan, which is begun again unless the program has been told to stop.
    fn send(&mut self, request: &str) -> io::Result<()> {
        while !sys::terminated() {
            match self.file.write(request.as_bytes()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(drop),
            }
        }
        Err(io::ErrorKind::Interrupted.into())
    }

    pub fn ask(&mut self, request: &str) -> Result<Answer> {
        self.send(request).map_err(|error| match error.raw_os_error() {
            Some(libc::EPERM) => self.detector.off_error(),
            Some(libc::ENOMEM) => anyhow!("the detector has too little memory to answer `{request}`; free some, or raise max_metadata, and try again"),
            Some(libc::EIO) => anyhow!("the scan gave no verdict, as some memory that is in use cannot be read; see unreadable_roots in {}.d/stats, and dmesg", self.detector.name),
            Some(libc::EOPNOTSUPP) => (self.detector.stats().and_then(|stats| stats.ensure_scans_allowed())).err().unwrap_or(error.into()),
            _ => anyhow!(error).context(format!("the detector refused `{request}` (dmesg may say why)")),
        })?;
        Answer::read(BufReader::with_capacity(1 << 16, &self.file)).with_context(|| {
            format!("cannot read the answer to `{request}`; check that the module and kmemleakctl are of one release")
        })
    }

    /// A filter that stands for this moment.
    pub fn since_now(&mut self) -> Result<String> {
        let mark = self
            .ask("mark")?
            .mark
            .context("the detector gave no mark")?;
        Ok(format!("since={mark}"))
    }
}

/// The error number with which the detector refused a request.
pub fn errno(error: &anyhow::Error) -> Option<i32> {
    error.downcast_ref::<io::Error>()?.raw_os_error()
}

pub fn kernel_release() -> Option<String> {
    Some(
        fs::read_to_string("/proc/sys/kernel/osrelease")
            .ok()?
            .trim()
            .to_owned(),
    )
}
