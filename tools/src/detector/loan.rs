// SPDX-License-Identifier: GPL-2.0

//! Has the detector loaded for the length of one command.

use super::{Detector, locate};
use crate::{progress, sys};
use anyhow::{Context, Result};
use serde::Serialize;
use std::io::ErrorKind;
use std::time::Duration;
use std::{fs, thread};

/// What became of the detector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Presence {
    /// It could not be loaded.
    #[default]
    Absent,
    /// It was loaded already.
    Found,
    Kept,
    Unloaded,
}

/// Dropping it unloads a detector that was not loaded when it was made, unless that is to be kept.
pub struct Loan {
    name: &'static str,
    was_loaded: bool,
    keep: bool,
}

impl Loan {
    pub fn new(keep: bool) -> Self {
        let name = locate::module_name();
        Self {
            name,
            was_loaded: locate::is_loaded(name),
            keep,
        }
    }

    /// One that has to be loaded does not scan by itself.
    pub fn detector(&self) -> Result<Detector> {
        let detector = Detector::open_or_load()?;
        if !self.was_loaded {
            fs::write(detector.directory.with_file_name(self.name), "scan=off")
                .context("cannot stop the detector's automatic scans")?;
        }
        Ok(detector)
    }

    /// Every session must have been dropped.
    pub fn end(&mut self) -> Presence {
        if self.was_loaded {
            Presence::Found
        } else if !locate::is_loaded(self.name) {
            Presence::Absent
        } else if std::mem::replace(&mut self.keep, true) || !self.unload() {
            Presence::Kept
        } else {
            Presence::Unloaded
        }
    }

    fn unload(&self) -> bool {
        // Another program may have one of its files open for a moment.
        let mut tries = 20;
        while let Err(error) = sys::unload_module(self.name) {
            tries -= 1;
            let may_pass = matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
            if tries == 0 || !may_pass {
                progress::warning(&format!(
                    "cannot unload the detector ({error}); once nothing uses it, run `rmmod {}`",
                    self.name
                ));
                return false;
            }
            thread::sleep(Duration::from_millis(100));
        }
        true
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.end();
    }
}
