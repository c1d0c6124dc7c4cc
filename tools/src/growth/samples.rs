// SPDX-License-Identifier: GPL-2.0

//! Each stack's live memory over time.

use super::{Nature, Processes};
use crate::detector::{Session, Usage};
use crate::leaks::fingerprint;
use crate::model::{Stack, StackTable, Tally};
use crate::trend::growth_rate;
use anyhow::Result;
use serde::Serialize;
use std::collections::HashMap;
use std::time::Instant;

/// About as many objects are listed to learn who allocates. This program must stay small on a
/// machine that is short of memory.
const MOST_OBJECTS: u64 = 50_000;

pub struct Samples {
    start: Instant,
    /// The filter for what has been allocated since `start`.
    since: String,
    /// In seconds.
    pub times: Vec<f64>,
    table: StackTable,
    /// For each sample, the live memory of each stack that was known by then.
    live: Vec<Vec<Tally>>,
    /// By stack, the largest part of its memory in the latest sample.
    largest: HashMap<usize, Usage>,
    pub inaccurate: bool,
}

/// A stack whose live memory keeps rising.
#[derive(Clone, Default, Serialize)]
pub struct Rising {
    pub fingerprint: String,
    pub bytes_per_second: f64,
    #[serde(flatten)]
    pub live: Tally,
    pub samples: Vec<u64>,
    /// How many more objects it has than at first.
    #[serde(skip)]
    pub gained: u64,
    pub kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<String>,
    pub nature: Nature,
    pub processes: Processes,
    #[serde(flatten)]
    pub stack: Stack,
}

impl Samples {
    pub fn new(session: &mut Session<'_>) -> Result<Self> {
        Ok(Self {
            since: session.since_now()?,
            ..Self::empty()
        })
    }

    /// For samples that do not come from the detector.
    pub fn empty() -> Self {
        Self {
            since: String::new(),
            start: Instant::now(),
            times: Vec::new(),
            table: StackTable::default(),
            live: Vec::new(),
            largest: HashMap::new(),
            inaccurate: false,
        }
    }

    pub fn take(&mut self, session: &mut Session<'_>) -> Result<()> {
        let time = Instant::now();
        // A filter leaves out the stacks that hold nothing, which are most of a busy machine's.
        let answer = session.ask("usage min_size=1")?;
        self.inaccurate |= !answer.accurate;
        self.add(time, answer.stacks, answer.usage);
        Ok(())
    }

    /// Each of `usage` is of one of `stacks`.
    pub fn add(&mut self, time: Instant, stacks: Vec<Stack>, usage: Vec<Usage>) {
        let numbers: Vec<_> = (stacks.into_iter())
            .map(|stack| self.table.intern(stack))
            .collect();
        let mut live = vec![Tally::default(); self.table.stacks.len()];
        self.largest.clear();
        for usage in usage {
            let number = numbers[usage.stack];
            live[number] += usage.tally();
            let known = self.largest.get(&number);
            if known.is_none_or(|known| known.tally().bytes < usage.tally().bytes) {
                self.largest.insert(number, usage);
            }
        }
        self.times.push((time - self.start).as_secs_f64());
        self.live.push(live);
    }

    /// All that have been seen.
    pub fn stacks(&self) -> &[Stack] {
        &self.table.stacks
    }

    fn series(&self, number: usize) -> impl Iterator<Item = Tally> {
        (self.live.iter()).map(move |live| live.get(number).copied().unwrap_or_default())
    }

    fn nature(&self, number: usize) -> Nature {
        self.largest.get(&number).map_or(Nature::Kernel, |usage| {
            Nature::of(&self.stacks()[number], &usage.kind, usage.cache.as_deref())
        })
    }

    /// The bytes, sample by sample, of the stacks that `wanted` picks.
    pub fn bytes_of(&self, wanted: impl Fn(&Stack) -> bool) -> Vec<u64> {
        let mut sums = vec![0; self.live.len()];
        for (number, _) in (self.stacks().iter().enumerate()).filter(|(_, stack)| wanted(stack)) {
            (sums.iter_mut().zip(self.series(number))).for_each(|(sum, live)| *sum += live.bytes);
        }
        sums
    }

    /// The stacks that had memory in the latest sample, with its bytes and nature.
    pub fn latest(&self) -> impl Iterator<Item = (&Stack, u64, Nature)> {
        let live = self.live.last().into_iter().flatten().enumerate();
        live.filter(|(_, live)| live.bytes > 0)
            .map(|(number, live)| (&self.stacks()[number], live.bytes, self.nature(number)))
    }

    /// Fastest first. From then on, [`Self::stacks`] has those that held nothing too.
    pub fn rising(&mut self, session: &mut Session<'_>) -> Result<Vec<Rising>> {
        let mut rising = self.rising_among(session.ask("usage")?.stacks);
        if !rising.is_empty() {
            let mut processes = self.processes(session)?;
            for entry in &mut rising {
                entry.processes = processes.remove(&entry.stack.place()).unwrap_or_default();
            }
        }
        Ok(rising)
    }

    /// The same, but for who allocates. `all` is every stack, with those that hold nothing.
    pub fn rising_among(&mut self, all: Vec<Stack>) -> Vec<Rising> {
        for stack in all {
            self.table.intern(stack);
        }
        let judge = |(number, stack): (usize, &Stack)| {
            let samples: Vec<_> = self.series(number).map(|live| live.bytes).collect();
            let (first, live) = (self.series(number).next()?, self.series(number).last()?);
            let largest = self.largest.get(&number)?;
            Some(Rising {
                bytes_per_second: growth_rate(&self.times, &samples)?,
                fingerprint: fingerprint(stack),
                live,
                samples,
                gained: live.count.saturating_sub(first.count),
                kind: largest.kind.clone(),
                cache: largest.cache.clone(),
                nature: self.nature(number),
                processes: Processes::default(),
                stack: stack.clone(),
            })
        };
        let mut rising: Vec<_> = self.stacks().iter().enumerate().filter_map(judge).collect();
        rising.sort_by(|a, b| b.bytes_per_second.total_cmp(&a.bytes_per_second));
        rising
    }

    /// By place, who allocated what is left from the run. If that is too much to list, only from
    /// its beginning: what has lasted longest says most about growth.
    fn processes(&self, session: &mut Session<'_>) -> Result<HashMap<Stack, Processes>> {
        const TRIES: usize = 4;
        let age_ms = || self.start.elapsed().as_millis() as u64;
        let filter = |span_ms| {
            let min_age_ms = age_ms().saturating_sub(span_ms);
            format!("{} min_age_ms={min_age_ms}", self.since)
        };
        let mut span_ms = age_ms();
        for _ in 0..TRIES {
            let usage = session.ask(&format!("usage {}", filter(span_ms)))?.usage;
            let count: u64 = usage.iter().map(|usage| usage.tally().count).sum();
            if count > MOST_OBJECTS {
                span_ms = span_ms * (MOST_OBJECTS * 3 / 4) / count;
                continue;
            }
            let answer = session.ask(&format!("objects {}", filter(span_ms)))?;
            let mut processes = vec![Processes::default(); answer.stacks.len()];
            (answer.objects.iter()).for_each(|object| processes[object.stack].add(object));
            return Ok((answer.stacks.iter().map(Stack::place).zip(processes)).collect());
        }
        Ok(HashMap::new())
    }
}

#[cfg(test)]
pub(super) mod tests {
    use crate::model::{Frame, Stack};

    /// From the names of its functions, innermost first.
    pub fn stack(names: &str) -> Stack {
        let frame = |name: &str| Frame {
            symbol: Some(name.into()),
            ..Frame::default()
        };
        Stack::from_frames(names.split(' ').map(frame).collect())
    }
}
