// SPDX-License-Identifier: GPL-2.0

//! Puts the lines of kmemleak's text together into records.

use super::line;
use crate::model::{Address, Frame, Location, Object, Snapshot, Stack, StackTable, plural};
use anyhow::{Result, bail, ensure};
use std::collections::{BTreeMap, HashSet};

const MAX_RECORDS: usize = 1_000_000;
/// A longer line is not kmemleak's, and is passed over.
const MAX_LINE: usize = 4096;
/// kmemleak keeps no more, so any further ones belong to something else.
const MAX_FRAMES: usize = 16;
/// Each byte of a task's name may be a line break.
const MAX_COMM_LINES: usize = 16;

/// The part of a record that is being read.
enum Part {
    Head,
    Dump { left: usize, skip: usize },
    Frames { speaker: String },
}

struct Record {
    first_line: usize,
    object: Object,
    part: Part,
    frames: Vec<Frame>,
    inlined: Vec<Location>,
    /// A stack dump from something else has begun in the middle of the record.
    in_call_trace: bool,
}

impl Record {
    fn read(&mut self, text: &str) {
        if let Some(count) = line::unlisted(text) {
            self.object.unlisted = count.into();
        } else if text.ends_with("Call Trace:") || text.ends_with("Call trace:") {
            self.in_call_trace = true;
        } else if text.ends_with("</TASK>") || text.contains("---[ end trace") {
            self.in_call_trace = false;
        } else if let Part::Frames { speaker } = &self.part {
            let speaker = speaker.clone();
            self.read_frame(text, &speaker);
        } else if let Some(prefix) = line::backtrace(text) {
            self.part = Part::Frames {
                speaker: line::speaker(prefix).into(),
            };
        } else if let Some(left) = line::dump_length(text) {
            let prefix = text.split(' ').take_while(|word| *word != "(first");
            self.part = Part::Dump {
                left: left.min(32),
                skip: prefix.filter(|word| line::is_byte(word)).count(),
            };
        } else if let Part::Dump {
            left: left @ 1..,
            skip,
        } = &mut self.part
        {
            let count = (*left).min(16);
            if let Some(row) = line::dump_row(text, count, *skip) {
                self.object.data += &row;
                *left -= count;
            }
        }
    }

    fn read_frame(&mut self, text: &str, speaker: &str) {
        let Some(line::FrameLine {
            prefix,
            mut frame,
            inlined,
        }) = line::frame(text)
        else {
            // A mail program has wrapped the line.
            let module =
                line::module(text.trim_start_matches(['>', ' '])).filter(|name| name != "inline");
            if let (Some(module), Some(last)) = (module, self.frames.last_mut()) {
                last.module.get_or_insert(module);
            }
            return;
        };
        let foreign = line::speaker(prefix) != speaker
            || self.in_call_trace && !speaker.starts_with("kmemleak");
        if foreign || self.frames.len() == MAX_FRAMES {
            return;
        }
        self.inlined.append(&mut frame.source);
        if !inlined {
            frame.source = std::mem::take(&mut self.inlined);
            self.frames.push(frame);
        }
    }
}

#[derive(Default)]
struct Parser {
    table: StackTable,
    objects: Vec<Object>,
    /// A report that was read twice lists its objects twice.
    seen: HashSet<(Address, u64, u64, usize)>,
    record: Option<Record>,
    /// Line numbers of records without a backtrace, and of those without a readable first line.
    cut_off: Vec<usize>,
    unreadable: Vec<usize>,
}

impl Parser {
    fn finish_record(&mut self) {
        let Some(Record {
            first_line,
            mut object,
            frames,
            ..
        }) = self.record.take()
        else {
            return;
        };
        if frames.is_empty() {
            self.cut_off.push(first_line);
        }
        object.stack = self.table.intern(Stack::from_frames(frames));
        let identity = object.jiffies.filter(|_| object.address != Address(0));
        if identity.is_none_or(|jiffies| {
            self.seen
                .insert((object.address, object.size, jiffies, object.stack))
        }) {
            self.objects.push(object);
        }
    }

    fn read(&mut self, number: usize, text: &str) {
        if let Some(object) = line::header(text) {
            self.finish_record();
            self.record = Some(Record {
                first_line: number,
                object,
                part: Part::Head,
                frames: Vec::new(),
                inlined: Vec::new(),
                in_call_trace: false,
            });
            return;
        }
        let damaged_header = text
            .split_once(line::HEADER)
            .is_some_and(|(_, rest)| rest.starts_with(" 0") || rest.starts_with(" ("));
        let in_head = self
            .record
            .as_ref()
            .is_some_and(|record| !matches!(record.part, Part::Frames { .. }));
        if damaged_header || !in_head && line::backtrace(text).is_some() {
            // The frames that follow must not be added to the record before.
            if self.record.is_some() || self.unreadable.is_empty() || damaged_header {
                self.unreadable.push(number);
            }
            self.finish_record();
        } else if let Some(record) = &mut self.record {
            record.read(text);
        }
    }

    /// Reads the task's line if `text` starts one, and returns how many `following` lines it took.
    ///
    /// In-tree kmemleak prints the name raw. Whatever lines it holds must stay part of the name.
    fn read_task<'a>(
        &mut self,
        text: &str,
        following: impl Iterator<Item = &'a str>,
    ) -> Option<usize> {
        let record = self
            .record
            .as_mut()
            .filter(|record| matches!(record.part, Part::Head) && record.object.comm.is_none())?;
        let mut name = line::after_comm(text)?.to_owned();
        let mut following = following
            .take(MAX_COMM_LINES)
            .take_while(|next| !next.contains(line::HEADER));
        let mut taken = 0;
        while !line::task(&name, &mut record.object) {
            name.push('\n');
            name.push_str(following.next().filter(|next| next.len() <= MAX_LINE)?);
            taken += 1;
        }
        Some(taken)
    }
}

pub fn parse(text: &str) -> Result<(Snapshot, Vec<String>)> {
    let count = text.matches(line::HEADER).take(MAX_RECORDS + 1).count();
    ensure!(
        count <= MAX_RECORDS,
        "more than the limit of {MAX_RECORDS} records; split it"
    );

    let mut parser = Parser::default();
    let mut lines = (1..).zip(text.lines());
    while let Some((number, text)) = lines.next() {
        if text.len() > MAX_LINE {
            if text.contains(line::HEADER) {
                parser.unreadable.push(number);
            }
        } else if let Some(taken) = parser.read_task(text, lines.clone().map(|(_, text)| text)) {
            lines.by_ref().take(taken).for_each(drop);
        } else {
            parser.read(number, &line::tidy(text));
        }
    }
    parser.finish_record();

    let Parser {
        table,
        mut objects,
        cut_off,
        unreadable,
        ..
    } = parser;
    if objects.is_empty() {
        ensure_clean(text, unreadable.first())?;
    }
    let problems = [
        (cut_off, "cut off before the backtrace"),
        (unreadable, "left out for want of a whole first line"),
    ];
    let warnings = problems.iter().filter_map(|(lines, problem)| {
        Some(format!(
            "line {}: {} {problem}",
            lines.first()?,
            plural(lines.len() as u64, "record")
        ))
    });
    link_by_contents(&mut objects);
    Ok((
        Snapshot {
            stacks: table.stacks,
            objects,
            partial_links: true,
            ..Snapshot::default()
        },
        warnings.collect(),
    ))
}

/// Having no records is good news only from a file that would have shown them.
fn ensure_clean(text: &str, unreadable: Option<&usize>) -> Result<()> {
    if let Some(number) = unreadable {
        bail!(
            "not understood: line {number} is part of a record, but none is whole; copy it from its 'unreferenced object' line on"
        );
    }
    ensure!(
        !text.contains("new suspected memory leaks"),
        "this log announces leaks but does not list them; save /sys/kernel/debug/kmemleak instead"
    );
    let lines = text.lines().filter(|text| !text.trim().is_empty());
    let (total, logged) = lines.fold((0, 0), |(total, logged), text| {
        (total + 1, logged + usize::from(line::is_kernel_log(text)))
    });
    ensure!(
        logged * 2 >= total,
        "not understood: this is neither a kmemleak report, a kernel log nor kmemleakctl's JSON; save one with `kmemleakctl report -o FILE.json`"
    );
    Ok(())
}

/// Finds the pointers between leaks that the hex dumps show.
fn link_by_contents(objects: &mut [Object]) {
    // Per-CPU and physical addresses are small numbers, which plain data could equal.
    let ordinary = objects
        .iter()
        .filter(|object| object.kind.is_none() && object.address != Address(0));
    let sizes: BTreeMap<_, _> = ordinary
        .map(|object| (object.address.0, object.size))
        .collect();
    let width = if sizes.keys().all(|&address| address <= u32::MAX.into()) {
        4
    } else {
        8
    };
    for object in objects {
        for word in object.bytes().chunks_exact(width) {
            let value = word
                .iter()
                .rev()
                .fold(0, |value, byte| (value << 8) | u64::from(*byte));
            let Some((&start, &size)) = sizes.range(..=value).next_back() else {
                continue;
            };
            if value - start < size
                && start != object.address.0
                && !object.points_to.contains(&Address(start))
            {
                object.points_to.push(Address(start));
            }
        }
    }
}
