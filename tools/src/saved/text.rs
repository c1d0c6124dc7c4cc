// SPDX-License-Identifier: GPL-2.0

//! Puts the lines of kmemleak's text together into records.

use super::record::{Problem, Record, Remark};
use super::tail::Tail;
use super::undo::{self, Line, Lines, MAX_LINE};
use super::{line, links, log};
use crate::blame;
use crate::model::{Address, Flaws, Frame, Object, Snapshot, Stack, StackTable, Tally, plural};
use crate::progress::Meter;
use anyhow::{Result, bail, ensure};
use foldhash::HashMap;
use std::collections::BTreeMap;

const MAX_RECORDS: usize = 1_000_000;
/// How many other sources may each be in the middle of a record.
const MAX_WAITING: usize = 15;

fn stack(frames: Vec<Frame>) -> Stack {
    let site = blame::FOR_TEXT.site(&frames);
    Stack { site, frames }
}

/// Whether `part` is `whole` with some frames left out, or with other details.
fn is_excerpt(part: &[Frame], whole: &[Frame]) -> bool {
    let mut whole = whole.iter();
    part.iter().all(|frame| {
        whole.any(|other| {
            frame.name() == other.name()
                && frame.offset.zip(other.offset).is_none_or(|(a, b)| a == b)
        })
    })
}

#[derive(Default)]
struct Parser {
    table: StackTable,
    objects: Vec<Object>,
    /// By address, size and jiffies. A reply quotes a record, and a log may have it twice.
    seen: HashMap<(Address, u64, Option<u64>), Vec<usize>>,
    /// By address and size, for a copy that has lost its jiffies.
    latest: HashMap<(Address, u64), usize>,
    record: Option<Record>,
    /// The latest records of other sources, which may yet go on.
    waiting: Vec<Record>,
    tail: Tail,
    /// For each object that has any.
    remarks: BTreeMap<usize, Vec<Remark>>,
    headless: Vec<Remark>,
}

impl Parser {
    /// The object that `record` is another copy of.
    fn original(&self, record: &mut Record) -> Option<usize> {
        const MOST_NAMESAKES: usize = 8;

        let Object {
            address,
            size,
            jiffies,
            ..
        } = record.object;
        let latest = (self.latest.get(&(address, size))).filter(|_| address != Address(0))?;
        let is_undated = jiffies.is_none() || self.objects[*latest].jiffies.is_none();
        let namesakes = self
            .seen
            .get(&(address, size, jiffies))
            .map_or(&[][..], |it| it);
        let mut candidates =
            (namesakes.iter().rev().take(MOST_NAMESAKES)).chain(is_undated.then_some(latest));
        let original = candidates.find(|&&index| {
            let frames = &self.table.stacks[self.objects[index].stack].frames;
            is_excerpt(&record.frames, frames) || is_excerpt(frames, &record.frames)
        });
        if original.is_none() && jiffies.is_some() && !namesakes.is_empty() {
            (record.remarks).push(Remark::new(Problem::TwoBacktraces, record.first_line, ""));
        }
        original.copied()
    }

    fn finish_record(&mut self) {
        let Some(mut record) = self.record.take() else {
            return;
        };
        record.finish();
        let original = self.original(&mut record);
        let Record {
            mut object,
            frames,
            remarks,
            ..
        } = record;
        let index = original.unwrap_or(self.objects.len());
        if let Some(first) = self.objects.get_mut(index) {
            // The copy with more in it stands for both.
            first.unlisted = first.unlisted.max(object.unlisted);
            if object.data.len() > first.data.len() {
                first.data = object.data;
            }
            let was_sound = !self.remarks.contains_key(&index);
            let had = (self.table.stacks[first.stack].frames.len(), was_sound);
            if (frames.len(), remarks.is_empty()) <= had {
                return;
            }
            self.remarks.remove(&index);
            first.stack = self.table.intern(stack(frames));
        } else {
            let Object {
                address,
                size,
                jiffies,
                ..
            } = object;
            self.seen
                .entry((address, size, jiffies))
                .or_default()
                .push(index);
            self.latest.insert((address, size), index);
            object.stack = self.table.intern(stack(frames));
            self.objects.push(object);
        }
        if !remarks.is_empty() {
            self.remarks.insert(index, remarks);
        }
    }

    /// Takes up the record of the source that wrote `text`, if that is waiting.
    fn resume(&mut self, text: &str) {
        if let Some(index) = self.waiting.iter().position(|it| it.source.wrote(text)) {
            let record = self.waiting.remove(index);
            self.waiting.extend(self.record.replace(record));
        }
    }

    fn begin_record(&mut self, number: usize, text: &str, object: Object) {
        let prefix = line::before_header(text).unwrap_or("");
        if let Some(other) = self.record.take_if(|it| it.source.differs_from(prefix)) {
            self.waiting.push(other);
            self.record = (self.waiting.len() > MAX_WAITING).then(|| self.waiting.remove(0));
        } else if self
            .record
            .as_ref()
            .is_some_and(|it| !it.source.is_alike(prefix))
        {
            // This is another log.
            self.finish_all();
        }
        self.finish_record();
        self.record = Some(Record::new(number, text, object));
    }

    fn finish_all(&mut self) {
        let mut records = std::mem::take(&mut self.waiting);
        records.extend(self.record.take());
        records.sort_by_key(|record| record.first_line);
        for record in records {
            self.record = Some(record);
            self.finish_record();
        }
    }

    fn read(&mut self, line: &Line<'_>) {
        let (number, text) = (line.number, &*line.text);
        self.resume(text);
        if self
            .record
            .as_mut()
            .is_some_and(|record| record.read_task(text))
        {
            return;
        }
        let is_readable = text.len() <= MAX_LINE;
        let mut is_damaged_header = false;
        if line.may_begin {
            if let Some(object) = line::header(text).filter(|_| is_readable) {
                return self.begin_record(number, text, object);
            }
            is_damaged_header = (text.split_once(line::HEADER)).is_some_and(|(_, rest)| {
                rest.starts_with(" 0") || rest.starts_with(" (") || rest.contains("(size ")
            });
        }
        if let Some(record) = self.record.as_mut().filter(|_| !is_damaged_header) {
            if !is_readable {
                return record.read_other(number, &text.chars().take(100).collect::<String>());
            } else if record.read_contents(number, text) {
                return;
            } else if !record.is_in_backtrace() || !line::is_sure_backtrace(text) {
                return record.read_other(number, text);
            }
        } else if !is_damaged_header && !line::is_sure_backtrace(text) {
            if is_readable && self.headless.is_empty() {
                self.tail.read(number, text);
            }
            return;
        }
        // The frames that follow must not be added to the record before.
        if self.record.is_some() || self.headless.is_empty() || is_damaged_header {
            self.headless
                .push(Remark::new(Problem::NoHeader, number, text));
        }
        self.finish_record();
    }
}

/// One for each kind of problem, with the first line that has it.
fn warnings(remarks: impl Iterator<Item = Remark>) -> impl Iterator<Item = String> {
    let mut kinds = BTreeMap::new();
    for remark in remarks {
        kinds.entry(remark.problem).or_insert((remark, 0)).1 += 1;
    }
    kinds.into_values().map(|(first, count)| {
        let problem = match first.problem {
            Problem::NoBacktrace => "cut off before the backtrace",
            Problem::NoHeader => "left out for want of a whole first line",
            Problem::NotUnderstood => "with a line that was not understood",
            Problem::FramesCut => "with frames cut out, so the place and the id may be wrong",
            Problem::FramesApart => "followed by frames that were taken for another trace",
            Problem::OtherSource => "with a frame whose prefix names another machine or task",
            Problem::TwoBacktraces => "repeated with another backtrace, and counted again",
        };
        let colon = if first.excerpt.is_empty() { "" } else { ": " };
        let records = plural(count, "record");
        format!(
            "line {}: {records} {problem}{colon}{}",
            first.number, first.excerpt
        )
    })
}

pub fn parse(pasted: &str, meter: &Meter) -> Result<(Snapshot, Vec<String>)> {
    let mut messages = Vec::new();
    let text = undo::encodings(pasted, &mut messages);
    ensure!(
        (memchr::memmem::find_iter(text.as_bytes(), line::HEADER).nth(MAX_RECORDS)).is_none(),
        "more than the limit of {MAX_RECORDS} records; split it"
    );

    let mut parser = Parser::default();
    let mut lines = Lines::new(&text);
    while let Some(line) = lines.next() {
        parser.read(&line);
        if line.number % 1024 == 0 {
            meter.set(text.len() - lines.bytes_left(), text.len());
        }
    }
    parser.finish_all();

    let Parser {
        table,
        mut objects,
        remarks,
        mut headless,
        tail,
        ..
    } = parser;
    headless.splice(..0, tail.stray);
    if objects.is_empty() {
        if let Some(Remark { number, .. }) = headless.first() {
            bail!(
                "not understood: line {number} is part of a record, but none is whole; copy it from its 'unreferenced object' line on"
            );
        } else if let Some(message) = messages.first() {
            bail!("not understood: {message}");
        }
        log::ensure_clean(&text, undo::is_journal(pasted))?;
    }
    let doubts = log::doubts(
        &text,
        objects.iter().map(Object::tally).sum::<Tally>().count,
    );
    let inaccurate = !doubts.is_empty() || !headless.is_empty();
    let left_out =
        (headless.first()).map(|it| format!("the record at line {} could not be read", it.number));
    let grave = doubts.iter().find(|doubt| doubt.is_grave);
    let missing = grave.map(|doubt| doubt.text.clone()).or(left_out);
    messages.extend(warnings(remarks.into_values().flatten().chain(headless)));
    messages.extend(doubts.into_iter().map(|doubt| doubt.text));
    links::find(&mut objects);
    let snapshot = Snapshot {
        stacks: table.stacks,
        objects,
        inaccurate,
        flaws: Flaws {
            warnings: messages.clone(),
            missing,
        },
        partial_links: true,
        ..Snapshot::default()
    };
    Ok((snapshot, messages))
}
