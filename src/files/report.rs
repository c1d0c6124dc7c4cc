// SPDX-License-Identifier: GPL-2.0

//! `/sys/kernel/debug/kmemleak`.

use core::fmt;

use kernel::prelude::*;
use kernel::sync::Arc;

use super::quote;
use crate::account::Listing;
use crate::detector::Detector;
use crate::engine::command::{self, Command, Fault};
use crate::sys::file::{File, Output};
use crate::sys::{complain, task};

pub(super) struct Report {
    detector: Arc<Detector>,
    /// Taken when a read starts from the beginning, not on opening: clients write `scan` and
    /// then read through one descriptor.
    listing: Listing,
}

impl File for Report {
    type Owner = Detector;

    const MAX_WRITE: usize = command::MAX_LENGTH;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        let listing = Listing::default();
        Ok(Self { detector, listing })
    }

    fn prepare(&mut self, index: usize, _may_block: bool) -> Result {
        if index == 0 {
            self.listing = Listing::default();
            self.listing = self.detector.report(false)?;
        }
        Ok(())
    }

    fn end(&self) -> usize {
        self.listing.items.len()
    }

    fn show(&self, index: usize, out: &mut Output<'_>) -> fmt::Result {
        self.listing.write_leak(out, index, true)
    }

    fn write(&mut self, text: &[u8], _length: usize) -> Result {
        let result = match Command::parse(text) {
            Ok(command) => Detector::obey(&self.detector, command),
            Err(_) if !self.detector.is_on() => Err(EPERM),
            Err(fault) => {
                complain!("refused \"{}\": {fault}", quote(text));
                return Err(if fault == Fault::TooLarge {
                    ERANGE
                } else {
                    EINVAL
                });
            }
        };
        if result == Err(EPERM) {
            complain!(
                "refused \"{}\": the detector is off; load the module again to turn it on",
                quote(text)
            );
        }
        // The command has not begun, so it can be given again.
        match result {
            Err(error) if error == EINTR && task::has_signal() => Err(ERESTARTSYS),
            result => result,
        }
    }
}
