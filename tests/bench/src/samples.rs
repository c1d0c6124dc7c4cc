// SPDX-License-Identifier: GPL-2.0

//! What the guests measured. A line of the file is `KERNEL DETECTOR METRIC VALUE...` or
//! `about KEY TEXT`, with tabs between the fields.

use anyhow::{bail, Context, Result};
use std::collections::BTreeMap;

/// Repeated measurements of one thing, in ascending order. There is at least one.
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn new(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        (!values.is_empty()).then_some(Self(values))
    }

    pub fn median(&self) -> f64 {
        let count = self.0.len();
        (self.0[(count - 1) / 2] + self.0[count / 2]) / 2.0
    }

    /// Half the range, in percent of the median. A single sample has none.
    pub fn spread(&self) -> Option<f64> {
        let [least, .., most] = self.0[..] else {
            return None;
        };
        Some((most - least) / 2.0 / self.median() * 100.0)
    }
}

/// A kernel, and the detector that ran on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Setup<'a> {
    pub kernel: &'a str,
    pub detector: &'a str,
}

impl<'a> Setup<'a> {
    pub const fn new(kernel: &'a str, detector: &'a str) -> Self {
        Self { kernel, detector }
    }

    /// The same kernel with no detector.
    pub fn bare(self) -> Self {
        Self::new(self.kernel, "none")
    }
}

/// Everything that one run measured.
#[derive(Default)]
pub struct Run<'a> {
    about: BTreeMap<&'a str, &'a str>,
    /// By kernel: no detector, then ours, then the peers.
    pub setups: Vec<Setup<'a>>,
    samples: BTreeMap<Setup<'a>, BTreeMap<&'a str, Samples>>,
}

impl<'a> Run<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let mut run = Self::default();
        for line in text.lines() {
            run.add(line).with_context(|| format!("line {line:?}"))?;
        }
        run.setups.sort_by_key(|s| {
            (
                s.kernel,
                s.detector != "none",
                !s.detector.starts_with("ours"),
                s.detector,
            )
        });
        Ok(run)
    }

    fn add(&mut self, line: &'a str) -> Result<()> {
        match line.split('\t').collect::<Vec<_>>()[..] {
            ["about", key, text] => {
                self.about.insert(key, text);
            }
            [kernel, detector, metric, ref values @ ..] => {
                let values: Result<Vec<f64>, _> = values.iter().map(|v| v.parse()).collect();
                let samples = Samples::new(values?).context("no values")?;
                let setup = Setup::new(kernel, detector);
                if !self.setups.contains(&setup) {
                    self.setups.push(setup);
                }
                self.samples
                    .entry(setup)
                    .or_default()
                    .insert(metric, samples);
            }
            _ => bail!("too few fields"),
        }
        Ok(())
    }

    pub fn about(&self, key: &str) -> &'a str {
        self.about.get(key).copied().unwrap_or("unknown")
    }

    pub fn samples(&self, setup: Setup<'a>, metric: &str) -> Option<&Samples> {
        self.samples.get(&setup)?.get(metric)
    }

    pub fn median(&self, setup: Setup<'a>, metric: &str) -> Option<f64> {
        self.samples(setup, metric).map(Samples::median)
    }

    /// The cost above that with no detector.
    pub fn added(&self, setup: Setup<'a>, metric: &str) -> Option<f64> {
        Some(self.median(setup, metric)? - self.median(setup.bare(), metric)?)
    }

    /// The memory that the detector took under a heap load, in bytes for each live object.
    pub fn metadata(&self, setup: Setup<'a>, load: &str) -> Option<f64> {
        let free = self.added(setup, &format!("{load}.free"))?;
        Some(-free / self.median(setup, &format!("{load}.objects"))?)
    }

    /// The allocations that the detector failed to record under a load.
    pub fn dropped(&self, setup: Setup<'a>, load: &str) -> f64 {
        self.median(setup, &format!("{load}.dropped"))
            .unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_ignores_an_outlier_and_spread_shows_it() {
        let samples = Samples::new(vec![300.0, 100.0, 100.0]).unwrap();
        assert_eq!((samples.median(), samples.spread()), (100.0, Some(100.0)));
    }

    #[test]
    fn median_of_an_even_count_is_between_the_middle_two() {
        assert_eq!(
            Samples::new(vec![4.0, 1.0, 2.0, 9.0]).unwrap().median(),
            3.0
        );
    }

    #[test]
    fn malformed_lines_are_refused() {
        for line in ["ref", "ref\tours\tpair", "ref\tours\tpair\tfast"] {
            assert!(Run::parse(line).is_err(), "{line}");
        }
    }
}
