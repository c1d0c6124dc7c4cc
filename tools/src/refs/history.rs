// SPDX-License-Identifier: GPL-2.0

//! Turns the writes to a count into gets and puts.

use super::recording::{End, Recording, Watch, Write};
use crate::model::Frame;
use std::collections::HashMap;

/// Stacks that agree in so many frames are one place.
const DEPTH: usize = 6;

/// The places that write to counts, by number.
#[derive(Default)]
pub struct Places {
    pub frames: Vec<Vec<Frame>>,
    numbers: HashMap<Vec<Frame>, usize>,
    of_stack: HashMap<u32, usize>,
}

impl Places {
    fn number(&mut self, recording: &Recording, stack: u32) -> usize {
        *self.of_stack.entry(stack).or_insert_with(|| {
            let frames = recording.stacks.get(&stack).map_or(&[][..], Vec::as_slice);
            let key = frames.iter().take(DEPTH).map(Frame::place).collect();
            *self.numbers.entry(key).or_insert_with(|| {
                self.frames.push(frames.to_vec());
                self.frames.len() - 1
            })
        })
    }
}

/// Who took a reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Taker {
    /// Someone, before the watch began.
    Earlier,
    /// The place that gave a new count its value.
    First(usize),
    Later(usize),
}

impl Taker {
    pub fn place(self) -> Option<usize> {
        match self {
            Self::Earlier => None,
            Self::First(place) | Self::Later(place) => Some(place),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Get(Taker),
    Put(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub action: Action,
    pub references: u64,
    pub pid: u32,
}

/// How a count begins.
pub enum Birth {
    /// It is in a new object from this function, and has this bias.
    New { allocator: String, bias: i64 },
    /// It is a network device's, whose last reference is never dropped.
    Device,
}

/// What was done to one count of one object.
pub struct History<'a> {
    pub watch: &'a Watch,
    pub steps: Vec<Step>,
}

impl History<'_> {
    /// Whether the writes that were seen add up to how it ended.
    pub fn is_whole(&self) -> bool {
        let Watch {
            first_value,
            writes,
            ..
        } = self.watch;
        let last = first_value + writes.iter().map(|write| write.change).sum::<i64>();
        match self.watch.end {
            End::Unknown => false,
            End::Freed => !self.watch.was_left,
            End::Kept(value) => value as i32 == last as i32,
        }
    }
}

/// How many of the first writes give a new count its value, and that value.
///
/// The memory may be cleared first, or copied from another object whose count is higher.
fn initialisation(
    recording: &Recording,
    watch: &Watch,
    allocator: &str,
    bias: i64,
) -> (usize, i64) {
    let is_allocators = |write: &Write| {
        let mut frames = recording.stacks.get(&write.stack).into_iter().flatten();
        frames.any(|frame| frame.function() == allocator)
    };
    let (mut length, mut value) = (0, watch.first_value + bias);
    for write in &watch.writes {
        let next = value + write.change;
        if length > 0 && value > 0 && (write.change > 0 || next <= 0 || !is_allocators(write)) {
            break;
        }
        (length, value) = (length + 1, next);
    }
    (length, value)
}

/// The change that each instruction mostly makes, by the number of a stack that begins with it.
fn usual_changes(recording: &Recording, writes: &[&[Write]]) -> HashMap<u32, i64> {
    let instruction = |stack: &u32| recording.stacks.get(stack)?.first()?.address;
    let mut seen = HashMap::<_, HashMap<i64, u64>>::new();
    for write in writes.iter().copied().flatten() {
        let changes = seen.entry(instruction(&write.stack)).or_default();
        *changes.entry(write.change).or_default() += 1;
    }
    let usual = |stack: &u32| {
        let changes = seen.get(&instruction(stack))?.iter();
        let most = changes.max_by_key(|&(&change, &times)| (times, change.abs() == 1, change))?;
        Some((*stack, *most.0))
    };
    recording.stacks.keys().filter_map(usual).collect()
}

/// When two CPUs write at once, one is given both changes and the other none. This gives them back.
///
/// A write that lost its change may have got another like it, so both odd ones can be of one CPU.
fn untangle(writes: &mut [Write], usual: &HashMap<u32, i64>) {
    const REACH: usize = 16;
    if writes.windows(2).all(|pair| pair[0].cpu == pair[1].cpu) {
        return;
    }
    let excess = |write: &Write| {
        usual
            .get(&write.stack)
            .map_or(0, |usual| write.change - usual)
    };
    let mut odd: Vec<usize> = Vec::new();
    for index in 0..writes.len() {
        for &other in odd.iter().rev().take(REACH) {
            let (ours, theirs) = (excess(&writes[index]), excess(&writes[other]));
            if ours.signum() * theirs.signum() < 0 {
                let moved = ours.signum() * ours.abs().min(theirs.abs());
                writes[index].change -= moved;
                writes[other].change += moved;
            }
        }
        odd.push(index);
        let recent = odd.split_off(odd.len().saturating_sub(REACH + 1));
        odd.extend(recent.into_iter().filter(|&at| excess(&writes[at]) != 0));
    }
}

/// The histories of the counts at one offset.
pub fn histories<'a>(
    recording: &'a Recording,
    offset: u64,
    birth: &Birth,
    places: &mut Places,
) -> Vec<History<'a>> {
    let start = |watch| match birth {
        Birth::New { allocator, bias } => initialisation(recording, watch, allocator, *bias),
        Birth::Device => (0, watch.first_value - 1),
    };
    let watches: Vec<_> = (recording.watches.iter())
        .filter(|watch| watch.offset == offset)
        .map(|watch| (watch, start(watch)))
        .collect();
    let later = watches
        .iter()
        .map(|(watch, (length, _))| &watch.writes[*length..]);
    let usual = usual_changes(recording, &later.collect::<Vec<_>>());

    let history = |(watch, (length, value)): (&'a Watch, (usize, i64))| {
        let (first, mut later) = (
            watch.writes[..length].last(),
            watch.writes[length..].to_vec(),
        );
        untangle(&mut later, &usual);
        let mut place = |write: &Write| places.number(recording, write.stack);
        let mut steps = vec![Step {
            action: Action::Get(first.map_or(Taker::Earlier, |write| Taker::First(place(write)))),
            references: value.max(0).unsigned_abs(),
            pid: first.map_or(0, |write| write.pid),
        }];
        steps.extend(later.iter().map(|write| Step {
            action: match write.change > 0 {
                true => Action::Get(Taker::Later(place(write))),
                false => Action::Put(place(write)),
            },
            references: write.change.unsigned_abs(),
            pid: write.pid,
        }));
        steps.retain(|step| step.references > 0);
        History { watch, steps }
    };
    watches.into_iter().map(history).collect()
}
