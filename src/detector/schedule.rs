// SPDX-License-Identifier: GPL-2.0

//! The thread that scans from time to time.

use kernel::prelude::*;
use kernel::sync::Arc;

use super::Detector;
use crate::sys::thread::{Body, Thread};
use crate::sys::{clock, log, task, NAME};

/// The thread, if it is running, and its settings.
pub(super) struct Schedule {
    thread: Option<Thread<Timer>>,
    pub(super) period_ms: u32,
    /// The wait before the next thread's first scan. Only the very first has one.
    delay_ms: u32,
}

impl Schedule {
    pub(super) fn new() -> Self {
        Self {
            thread: None,
            period_ms: 600_000,
            delay_ms: 60_000,
        }
    }

    pub(super) fn start(&mut self, detector: &Arc<Detector>) -> Result {
        const NICE: isize = 10;
        if self.thread.is_none() {
            let timer = Timer {
                detector: detector.clone(),
                delay_ms: core::mem::take(&mut self.delay_ms),
                period_ms: self.period_ms,
            };
            let thread = Thread::spawn(NAME, NICE, timer)
                .inspect_err(|_| log!(pr_warn, "Failed to create the scan thread"))?;
            self.thread = Some(thread);
        }
        Ok(())
    }

    /// Interrupts a scan that is in progress.
    pub(super) fn stop(&mut self) {
        self.thread = None;
    }
}

struct Timer {
    detector: Arc<Detector>,
    delay_ms: u32,
    period_ms: u32,
}

impl Body for Timer {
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
