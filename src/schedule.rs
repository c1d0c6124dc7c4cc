// SPDX-License-Identifier: GPL-2.0

//! The thread that scans from time to time.

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::detector::Detector;
use crate::sys::thread::{Body, Thread};
use crate::sys::{clock, log, task};

/// The thread, if it is running, and its settings.
pub(crate) struct Schedule {
    thread: Option<Thread<Scanner>>,
    pub(crate) period_ms: u32,
    /// The wait before the next thread's first scan. Only the very first has one.
    delay_ms: u32,
}

impl Schedule {
    pub(crate) fn new() -> Self {
        Self {
            thread: None,
            period_ms: 600_000,
            delay_ms: 60_000,
        }
    }

    pub(crate) fn start(&mut self, detector: &Arc<Detector>) -> Result {
        const NICE: isize = 10;
        if self.thread.is_none() {
            let scanner = Scanner {
                detector: detector.clone(),
                delay_ms: core::mem::take(&mut self.delay_ms),
                period_ms: self.period_ms,
            };
            let thread = Thread::spawn(crate::NAME, NICE, scanner)
                .inspect_err(|_| log!(pr_warn, "Failed to create the scan thread"))?;
            self.thread = Some(thread);
        }
        Ok(())
    }

    /// Interrupts a scan that is in progress.
    pub(crate) fn stop(&mut self) {
        self.thread = None;
    }
}

struct Scanner {
    detector: Arc<Detector>,
    delay_ms: u32,
    period_ms: u32,
}

impl Body for Scanner {
    fn run(&self) {
        log!(pr_info, "Automatic memory scanning thread started");
        let mut wait = self.delay_ms;
        while clock::sleep_ms(wait).is_ok() {
            // A scan that fails is counted, and the next may fare better.
            let _ = self.detector.scan();
            task::wipe_stack();
            wait = self.period_ms;
        }
        log!(pr_info, "Automatic memory scanning thread ended");
    }
}
