// SPDX-License-Identifier: GPL-2.0

//! pprof's format: a protocol buffer, compressed with gzip. The fields are those of its `profile.proto`.

use crate::escape;
use crate::model::{Frame, Stack, Tally};
use flate2::{Compression, write::GzEncoder};
use foldhash::HashMap;
use std::io::Write;

/// A message as it is encoded. The format needs only two of the wire types.
#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }

    fn number(&mut self, field: u64, value: u64) {
        self.varint(field << 3);
        self.varint(value);
    }

    fn bytes(&mut self, field: u64, bytes: &[u8]) {
        self.varint((field << 3) | 2);
        self.varint(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }

    /// A message of numbers, each with its field.
    fn of(fields: &[(u64, u64)]) -> Self {
        let mut message = Self::default();
        for &(field, value) in fields {
            message.number(field, value);
        }
        message
    }
}

/// The fields of the outermost message.
const SAMPLE_TYPE: u64 = 1;
const SAMPLE: u64 = 2;
const MAPPING: u64 = 3;
const LOCATION: u64 = 4;
const FUNCTION: u64 = 5;
const STRING: u64 = 6;
const COMMENT: u64 = 13;

/// A heap profile. Whatever a sample refers to is written when it is first needed.
pub struct Profile {
    out: Message,
    strings: HashMap<String, u64>,
    /// By the string that names them.
    mappings: HashMap<u64, u64>,
    /// By the strings of their names and files.
    functions: HashMap<(u64, u64), u64>,
    locations: HashMap<Frame, u64>,
}

impl Profile {
    pub fn new(title: &str) -> Self {
        let mut profile = Self {
            out: Message::default(),
            strings: HashMap::default(),
            mappings: HashMap::default(),
            functions: HashMap::default(),
            locations: HashMap::default(),
        };
        profile.string("");
        // Readers show the last type by default, and take the first mapping for the program.
        for (name, unit) in [("inuse_objects", "count"), ("inuse_space", "bytes")] {
            let fields = [(1, profile.string(name)), (2, profile.string(unit))];
            profile.out.bytes(SAMPLE_TYPE, &Message::of(&fields).0);
        }
        profile.mapping(None);
        let title = profile.string(title);
        profile.out.number(COMMENT, title);
        profile
    }

    fn string(&mut self, text: &str) -> u64 {
        if let Some(&index) = self.strings.get(text) {
            return index;
        }
        let index = self.strings.len() as u64;
        self.out.bytes(STRING, escape::line(text).as_bytes());
        self.strings.insert(text.into(), index);
        index
    }

    fn mapping(&mut self, module: Option<&str>) -> u64 {
        let (name, next) = (
            self.string(module.unwrap_or("vmlinux")),
            self.mappings.len() as u64 + 1,
        );
        *self.mappings.entry(name).or_insert_with(|| {
            // It has functions, files, lines and inlined frames, so readers look for no binary.
            let fields = [(1, next), (5, name), (7, 1), (8, 1), (9, 1), (10, 1)];
            self.out.bytes(MAPPING, &Message::of(&fields).0);
            next
        })
    }

    fn line(&mut self, function: &str, file: &str, line: u32) -> Message {
        let (name, file) = (self.string(function), self.string(file));
        let next = self.functions.len() as u64 + 1;
        let id = *self.functions.entry((name, file)).or_insert_with(|| {
            let fields = [(1, next), (2, name), (4, file)];
            self.out.bytes(FUNCTION, &Message::of(&fields).0);
            next
        });
        Message::of(&[(1, id), (2, line.into())])
    }

    fn location(&mut self, frame: &Frame) -> u64 {
        if let Some(&id) = self.locations.get(frame) {
            return id;
        }
        let id = self.locations.len() as u64 + 1;
        let mut location = Message::of(&[(1, id), (2, self.mapping(frame.module.as_deref()))]);
        for at in &frame.source {
            location.bytes(4, &self.line(&at.function, &at.file, at.line).0);
        }
        if frame.source.is_empty() {
            location.bytes(4, &self.line(&frame.function(), "", 0).0);
        }
        self.out.bytes(LOCATION, &location.0);
        self.locations.insert(frame.clone(), id);
        id
    }

    /// Adds memory under its callers, or else under `name`.
    pub fn add(
        &mut self,
        stack: Option<&Stack>,
        name: &str,
        amount: Tally,
        labels: &[(&str, &str)],
    ) {
        let mut sample = Message::default();
        for frame in stack.into_iter().flat_map(Stack::callers) {
            sample.number(1, self.location(frame));
        }
        if sample.0.is_empty() {
            let frame = Frame {
                symbol: Some(name.into()),
                ..Frame::default()
            };
            sample.number(1, self.location(&frame));
        }
        for value in [amount.count, amount.bytes] {
            sample.number(2, value.min(i64::MAX as u64));
        }
        for (key, value) in labels {
            let fields = [(1, self.string(key)), (2, self.string(value))];
            sample.bytes(3, &Message::of(&fields).0);
        }
        self.out.bytes(SAMPLE, &sample.0);
    }

    pub fn render(self) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        (encoder
            .write_all(&self.out.0)
            .and_then(|()| encoder.finish()))
        .expect("writing to memory cannot fail")
    }
}
