// SPDX-License-Identifier: GPL-2.0

//! When an unreferenced object becomes a reported leak.
//!
//! Memory changes under a scan, so one white pass proves nothing. These are upstream's rules: the
//! object is old enough, was white with the same contents in the scan before, and stays white in a
//! confirming pass, for as many scans as are asked for.

use super::record::Stamp;

/// How much evidence a report needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) min_age_jiffies: u64,
    pub(crate) min_unref_scans: u32,
}

impl Rules {
    pub(crate) fn is_old_enough(self, allocated: Stamp, scan_started: Stamp) -> bool {
        u64::try_from(scan_started.jiffies_since(allocated))
            .is_ok_and(|age| age >= self.min_age_jiffies)
    }
}

/// What the latest scan made of an object that some scan has found white.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    Referenced,
    /// White for the first time, or with new contents. Someone may be using it, so in this scan
    /// it counts as referenced, and so does all it points to.
    Changed,
    Unreferenced,
}

/// An object's history in the scans that found it white.
#[derive(Clone, Copy, Debug)]
pub(crate) struct History {
    checksum: u32,
    confirmations: u32,
    finding: Finding,
    reported: bool,
}

impl History {
    pub(crate) fn new(checksum: u32) -> Self {
        Self {
            checksum,
            confirmations: 0,
            finding: Finding::Changed,
            reported: false,
        }
    }

    /// Another scan has found the object white.
    pub(crate) fn found_white(&mut self, checksum: u32, is_transient: bool) {
        if checksum == self.checksum && !is_transient {
            self.finding = Finding::Unreferenced;
        } else {
            *self = Self {
                reported: self.reported,
                ..Self::new(checksum)
            };
        }
    }

    /// A pass has reached the object.
    pub(crate) fn found_referenced(&mut self) {
        self.confirmations = 0;
        self.finding = Finding::Referenced;
    }

    /// The object stayed white through the confirming pass. True if that makes it a new leak.
    pub(crate) fn confirm(&mut self, rules: Rules) -> bool {
        if !self.is_suspect() {
            return false;
        }
        self.confirmations = self.confirmations.saturating_add(1);
        self.reported = self.confirmations >= rules.min_unref_scans;
        self.reported
    }

    pub(crate) fn checksum(self) -> u32 {
        self.checksum
    }

    pub(crate) fn finding(self) -> Finding {
        self.finding
    }

    pub(crate) fn was_reported(self) -> bool {
        self.reported
    }

    /// Whether it would be a new leak, given age and confirmation.
    pub(crate) fn is_suspect(self) -> bool {
        self.finding == Finding::Unreferenced && !self.reported
    }

    /// Whether it belongs in the report.
    pub(crate) fn is_leak(self) -> bool {
        self.finding == Finding::Unreferenced && self.reported
    }
}
