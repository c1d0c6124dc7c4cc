// SPDX-License-Identifier: GPL-2.0

//! When an unreferenced object becomes a reported leak.
//!
//! Memory changes under a scan, so one white pass proves nothing. These are upstream's rules: the
//! object is old enough, was white with the same contents in the scan before, and stays white in a
//! confirming pass, for as many scans as are asked for.

use super::record::{Note, Stamp};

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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    /// The same history, of an object whose checksum is now taken in another way.
    pub(crate) fn with_checksum(self, checksum: u32) -> Self {
        Self { checksum, ..self }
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

/// Whose history of an object is meant. A [`Note`] has room for both, with one checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Judge {
    /// The scans that make the report.
    Scan,
    /// An audit, which needs no count of confirmations and reports nothing.
    Audit,
}

/// From the low end, a state has the audit's finding, the scans', whether the object was reported,
/// and its confirmations. A finding of zero is no history.
impl Note {
    const FINDINGS: [Finding; 3] = [Finding::Referenced, Finding::Changed, Finding::Unreferenced];
    const AUDIT: u32 = 0b11;
    const SCAN_SHIFT: u32 = 2;
    const REPORTED: u32 = 1 << 4;
    const CONFIRMATIONS_SHIFT: u32 = 5;
    /// No more than this can be asked of an object that has only a note.
    pub(crate) const MOST_CONFIRMATIONS: u32 =
        (1 << (Self::STATE_BITS - Self::CONFIRMATIONS_SHIFT)) - 1;

    /// A checksum as a note keeps it.
    pub(crate) fn shorten(checksum: u32) -> u32 {
        checksum % (1 << Self::CHECKSUM_BITS)
    }

    pub(crate) fn history(self, judge: Judge) -> Option<History> {
        let state = match judge {
            Judge::Scan => self.state,
            Judge::Audit => (self.state & Self::AUDIT) << Self::SCAN_SHIFT,
        };
        let finding = (state >> Self::SCAN_SHIFT) as usize % 4;
        Some(History {
            checksum: self.checksum,
            confirmations: state >> Self::CONFIRMATIONS_SHIFT,
            finding: *Self::FINDINGS.get(finding.checked_sub(1)?)?,
            reported: state & Self::REPORTED != 0,
        })
    }

    /// Replaces one judge's history. A new checksum ends the other's. `None` if neither has one.
    pub(crate) fn with(self, judge: Judge, history: Option<History>) -> Option<Self> {
        let checksum = history.map_or(self.checksum, |history| Self::shorten(history.checksum));
        let kept = match judge {
            _ if checksum != self.checksum => 0,
            Judge::Scan => self.state & Self::AUDIT,
            Judge::Audit => self.state & !Self::AUDIT,
        };
        let own = history.map_or(0, |history| match (judge, history.finding as u32 + 1) {
            (Judge::Audit, finding) => finding,
            (Judge::Scan, finding) => {
                (finding << Self::SCAN_SHIFT)
                    | if history.reported { Self::REPORTED } else { 0 }
                    | (history.confirmations.min(Self::MOST_CONFIRMATIONS)
                        << Self::CONFIRMATIONS_SHIFT)
            }
        });
        let state = kept | own;
        (state != 0).then_some(Self { state, checksum })
    }
}
