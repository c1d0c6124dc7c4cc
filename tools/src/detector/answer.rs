// SPDX-License-Identifier: GPL-2.0

//! The lines of JSON that `query` and `trace` give.

use crate::escape::name_from_bytes;
use crate::model::{Address, Object, Owner, Snapshot, Stack, StackTable, Tally};
use crate::suspects::SuspectsLine;
use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io::BufRead;

const CANARY: &[u8] = b"kmemleak canary, freed on close.";

/// The live memory of one stack in one cache.
#[derive(Debug, Default, Deserialize)]
pub struct Usage {
    pub stack: usize,
    pub kind: String,
    pub cache: Option<String>,
    bytes: u64,
    count: u64,
    pub peak: u64,
    pub site_peak: u64,
    pub module_peak: u64,
}

impl Usage {
    /// For memory that is in no cache, and has no known peak.
    pub fn new(stack: usize, kind: &str, Tally { bytes, count }: Tally) -> Self {
        Self {
            stack,
            kind: kind.into(),
            bytes,
            count,
            ..Self::default()
        }
    }

    pub fn tally(&self) -> Tally {
        Tally {
            bytes: self.bytes,
            count: self.count,
        }
    }
}

/// A pointer to an object. Which fields are present depends on `holder`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Link {
    pub holder: String,
    pub to: Address,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub symbol: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cache_shared: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comm: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pfn: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fd: Option<u64>,
    /// The offset of the byte that it points to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub into: Option<u64>,
    /// It is the head of a list that the object is on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub listed: bool,
    /// The rest is from BTF: the struct and the member that it is, and what it points to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub structure: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to_structure: Option<String>,
    /// They rest on what the allocating function returns.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub guessed: bool,
}

/// A line of `trace`.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Event {
    Alloc(Object),
    Free(Object),
    Lost {
        count: u64,
    },
    #[serde(other)]
    Unknown,
}

impl Event {
    pub fn parse(line: &[u8]) -> Result<Self> {
        let mut event = serde_json::from_slice(line).context("cannot read the detector's trace")?;
        if let Self::Alloc(object) | Self::Free(object) = &mut event {
            decode(&mut object.comm);
        }
        Ok(event)
    }
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Line {
    Stack {
        id: usize,
        #[serde(flatten)]
        stack: Stack,
    },
    Object(Object),
    Usage(Usage),
    Link(Link),
    Owner(Owner),
    Partial,
    Suspects(SuspectsLine),
    Census {
        unexamined: u64,
    },
    Mark {
        value: serde_json::Value,
    },
    End {
        accurate: bool,
    },
    #[serde(other)]
    Unknown,
}

/// Every `stack` field in it is an index into `stacks`.
#[derive(Debug, Default)]
pub struct Answer {
    pub stacks: Vec<Stack>,
    pub objects: Vec<Object>,
    pub usage: Vec<Usage>,
    pub links: Vec<Link>,
    pub owners: Vec<Owner>,
    /// A search could not follow every pointer.
    pub partial: bool,
    pub suspects: Vec<SuspectsLine>,
    /// The bytes that a search for suspects had no room for.
    pub unexamined: u64,
    pub mark: Option<String>,
    pub accurate: bool,
}

/// The detector sends each byte of a name as one code point.
fn decode(name: &mut Option<String>) {
    if let Some(name) = name.as_mut().filter(|name| !name.is_ascii()) {
        if let Ok(bytes) = name.chars().map(u8::try_from).collect() {
            *name = name_from_bytes(bytes);
        }
    }
}

impl Answer {
    pub fn read(reader: impl BufRead) -> Result<Self> {
        let mut answer = Self::default();
        let mut table = StackTable::default();
        let mut ids = HashMap::new();
        for (number, line) in (1..).zip(reader.lines()) {
            let index = |id| {
                ids.get(&id)
                    .copied()
                    .with_context(|| format!("line {number}: no stack {id}"))
            };
            match serde_json::from_str(&line?).with_context(|| format!("line {number}"))? {
                Line::Stack { id, stack } => _ = ids.insert(id, table.intern(stack)),
                Line::Object(mut object) => {
                    object.stack = index(object.stack)?;
                    decode(&mut object.comm);
                    decode(&mut object.cache);
                    answer.objects.push(object);
                }
                Line::Usage(mut usage) => {
                    usage.stack = index(usage.stack)?;
                    decode(&mut usage.cache);
                    answer.usage.push(usage);
                }
                Line::Link(mut link) => {
                    decode(&mut link.comm);
                    decode(&mut link.cache);
                    answer.links.push(link);
                }
                Line::Owner(mut owner) => {
                    decode(&mut owner.comm);
                    decode(&mut owner.name);
                    answer.owners.push(owner);
                }
                Line::Partial => answer.partial = true,
                Line::Suspects(mut line) => {
                    let newer = line.newer.iter_mut().map(|newer| &mut newer.stack);
                    for stack in line.stack.iter_mut().chain(newer) {
                        *stack = index(*stack)?;
                    }
                    decode(&mut line.cache);
                    answer.suspects.push(line);
                }
                Line::Census { unexamined } => answer.unexamined = unexamined,
                Line::Mark { value } => {
                    answer.mark = Some(
                        value
                            .as_str()
                            .map_or_else(|| value.to_string(), str::to_owned),
                    );
                }
                Line::End { accurate } => {
                    return Ok(Self {
                        stacks: table.stacks,
                        accurate,
                        ..answer
                    });
                }
                Line::Unknown => {}
            }
        }
        bail!("it stops before its end")
    }

    /// The object that begins at `address`.
    pub fn object(&self, address: Address) -> Option<&Object> {
        self.objects.iter().find(|object| object.address == address)
    }

    /// Leaves out canaries, which may be those of any `check` that is running.
    pub fn into_snapshot(mut self) -> Snapshot {
        self.objects.retain(|object| object.bytes() != CANARY);
        Snapshot {
            stacks: self.stacks,
            objects: self.objects,
            kernel: super::kernel_release(),
            inaccurate: !self.accurate,
            ..Snapshot::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Answer;

    const START: &str = r#"{"type":"stack","id":70,"frames":[{"address":"0x10"}],"site":{"address":"0x10"}}
{"type":"novelty","x":1}
{"type":"object","address":"0xffff888000000008","size":8,"stack":70,"comm":"caf\u00c3\u00a9","new":1}
"#;

    #[test]
    fn unknown_lines_and_keys_are_ignored() {
        let answer =
            Answer::read(format!("{START}{{\"type\":\"end\",\"accurate\":true}}").as_bytes())
                .unwrap();
        assert_eq!(answer.objects[0].comm.as_deref(), Some("café"));
        assert_eq!(answer.stacks[answer.objects[0].stack].frames.len(), 1);
    }

    #[test]
    fn answer_without_an_end_is_an_error() {
        assert!(Answer::read(START.as_bytes()).is_err());
    }
}
