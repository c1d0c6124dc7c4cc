// SPDX-License-Identifier: GPL-2.0

//! A kernel memory leak detector that loads into a running kernel.
//!
//! ```text
//! allocator event -> hooks -> store -> scan -> account -> files
//! ```
//!
//! [`engine`] has the algorithms, and [`sys`] the ties to the kernel. `docs/architecture.md`
//! describes the whole, with its locks and their order.

// Some versions of `pin_init!` recurse several times for each field.
#![recursion_limit = "256"]

mod account;
mod budget;
mod detector;
mod engine;
mod files;
mod hooks;
mod refs;
mod scan;
mod settings;
mod store;
mod sys;

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::detector::Detector;
use crate::engine::command::boot_parameter;
use crate::sys::annotations::Export;
use crate::sys::param::Param;
use crate::sys::symbols::Variables;
use crate::sys::{log, read, task};

macro_rules! named {
    ($name:tt) => {
        module! {
            type: Kmemleak,
            name: $name,
            description: "Kernel memory leak detector and allocation profiler",
            license: "GPL",
        }
    };
}

// As `sys::NAME`, which the macro cannot take.
#[cfg(not(CONFIG_DEBUG_KMEMLEAK))]
named!("kmemleak");
#[cfg(CONFIG_DEBUG_KMEMLEAK)]
named!("kmemleak_rs");

struct Kmemleak {
    // Fields drop in order: nothing can start the thread again once the files are gone.
    _files: files::Files,
    _detector: Running,
    _export: Export,
    _rules: read::Rules,
}

impl Drop for Kmemleak {
    /// Removing the files waits for their readers, who may be waiting for a scan.
    fn drop(&mut self) {
        task::Interruption::new().forever();
    }
}

struct Running(Arc<Detector>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

impl kernel::Module for Kmemleak {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let export = Export;
        let rules = read::Rules::learn()?;
        task::wipe_stack();
        let detector = Running(Detector::new()?);
        let variables = Variables::find()?;
        let command_line = variables.read_command_line()?;
        let profiling = files::Profiling::at_boot(&command_line);
        if is_wanted(&command_line) {
            Detector::start(&detector.0, variables)?;
        } else {
            log!(pr_info, "Kernel memory leak detector disabled");
        }
        Ok(Self {
            _files: files::Files::new(&detector.0, profiling)?,
            _detector: detector,
            _export: export,
            _rules: rules,
        })
    }
}

/// The module's parameter overrides the kernel's command line, which overrides the build.
fn is_wanted(command_line: &[u8]) -> bool {
    let at_boot = boot_parameter(command_line, "kmemleak").filter(|_| !cfg!(CONFIG_DEBUG_KMEMLEAK));
    if let Some(value) = at_boot.filter(|_| settings::ENABLE.get() == Param::UNSET) {
        // A bad value is logged, and leaves the default.
        let _ = settings::ENABLE.set(value);
    }
    match settings::ENABLE.get() {
        Param::UNSET => !cfg!(default_off),
        _ => settings::ENABLE.is_on(),
    }
}
