// SPDX-License-Identifier: GPL-2.0

//! Looks at the machine for a while.

use super::census::Census;
use super::kernel_log::KernelLog;
use super::ledger::{Ledger, Use};
use super::machine::{self, Counters};
use crate::trend::growth_rate;
use crate::{progress, sys};
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// As `growth` takes.
const SAMPLES: u32 = 13;

/// Less growth than this in one watch is what starting a few programs leaves behind.
pub const FLOOR: u64 = 1 << 20;

#[derive(Default)]
pub struct Moment {
    pub counters: Counters,
    pub census: Census,
}

/// What can be seen without the detector.
pub struct Watch {
    /// Of the ledgers, in seconds.
    pub times: Vec<f64>,
    /// Never empty.
    pub ledgers: Vec<Ledger>,
    /// Its census has no files.
    pub before: Moment,
    pub after: Moment,
    /// The usage count of each network device that cannot be removed, or why that is not known.
    pub stuck: Result<BTreeMap<String, u64>, String>,
}

impl Watch {
    /// Calls `also` at each sample, which gives the bytes that the detector holds.
    pub fn keep(length: Duration, mut also: impl FnMut() -> u64) -> Result<Self> {
        let mut log = KernelLog::open();
        let before = Moment {
            census: Census::take(),
            counters: Counters::read(),
        };
        let (mut times, mut ledgers) = (Vec::new(), Vec::new());
        let start = Instant::now();
        progress::lasting("watching", length, || {
            let mut next = start;
            for _ in 0..SAMPLES {
                ensure!(sys::sleep_until(next), "interrupted");
                next = Instant::now() + length / (SAMPLES - 1);
                times.push(start.elapsed().as_secs_f64());
                ledgers.push(machine::ledger(also())?);
                log.iter_mut().for_each(KernelLog::catch_up);
            }
            Ok(())
        })?;
        let after = Moment {
            counters: Counters::read(),
            census: progress::during("looking at open files", || Census::take().with_files()),
        };
        Ok(Self {
            times,
            ledgers,
            before,
            after,
            stuck: log.map(KernelLog::stuck).map_err(|error| error.to_string()),
        })
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledgers[self.ledgers.len() - 1]
    }

    /// The sum of some lines, sample by sample.
    pub fn series(&self, lines: &[Use]) -> Vec<u64> {
        let sum = |ledger: &Ledger| lines.iter().map(|what| ledger.bytes(*what)).sum();
        self.ledgers.iter().map(sum).collect()
    }

    /// In bytes a second, if the series keeps rising, and by at least the floor.
    pub fn rate(&self, series: &[u64]) -> Option<f64> {
        let rise = series.last()?.saturating_sub(*series.first()?);
        growth_rate(&self.times, series).filter(|_| rise >= FLOOR)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::diagnosis::ledger::tests::sources;

    /// Of a machine whose `meminfo`, in MiB, is a function of the second.
    pub fn watch(meminfo: impl Fn(u64) -> String) -> Watch {
        Watch {
            times: (0..SAMPLES).map(f64::from).collect(),
            ledgers: (0..SAMPLES.into())
                .map(|second| Ledger::new(&sources(&meminfo(second))).unwrap())
                .collect(),
            before: Moment::default(),
            after: Moment::default(),
            stuck: Ok(BTreeMap::new()),
        }
    }
}
