// SPDX-License-Identifier: GPL-2.0

//! The module's file `refs`, which docs/refs.md describes.

use crate::detector::Detector;
use crate::model::{Address, Frame};
use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Write as _};

/// A write to a count.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Write {
    pub change: i64,
    pub stack: u32,
    pub pid: u32,
    pub cpu: u32,
}

/// How a watch ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum End {
    #[default]
    Unknown,
    Freed,
    /// It was still allocated, and its count had this value.
    Kept(i64),
}

/// One count of one object.
#[derive(Debug, Default)]
pub struct Watch {
    pub object: Address,
    pub offset: u64,
    pub first_value: i64,
    pub writes: Vec<Write>,
    pub is_unregistered: bool,
    /// It gave its debug register up before its end.
    pub was_left: bool,
    pub end: End,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Coverage {
    pub registers: u64,
    pub matched: u64,
    pub too_small: u64,
    pub lost: u64,
    pub blind_cpus: u64,
}

#[derive(Debug, Default)]
pub struct Recording {
    pub stacks: HashMap<u32, Vec<Frame>>,
    /// In the order in which they began.
    pub watches: Vec<Watch>,
    pub coverage: Coverage,
}

#[derive(Deserialize)]
struct Line {
    #[serde(default)]
    watch: u32,
    #[serde(flatten)]
    content: Content,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Content {
    Stack {
        id: u32,
        frames: Vec<Frame>,
    },
    Begin {
        object: Address,
        offset: u64,
        value: i64,
    },
    Write(Write),
    Unregistered,
    Left,
    Freed,
    Kept {
        value: i64,
    },
    End(Coverage),
    #[serde(other)]
    Unknown,
}

impl Recording {
    pub fn read(reader: impl BufRead) -> Result<Self> {
        let (mut stacks, mut watches) = (HashMap::new(), BTreeMap::<u32, Watch>::new());
        for (number, line) in (1..).zip(reader.lines()) {
            let Line { watch: id, content } =
                serde_json::from_str(&line?).with_context(|| format!("line {number}"))?;
            match (content, watches.get_mut(&id)) {
                (Content::Stack { id, frames }, _) => _ = stacks.insert(id, frames),
                (
                    Content::Begin {
                        object,
                        offset,
                        value,
                    },
                    _,
                ) => {
                    let watch = watches.entry(id).or_default();
                    (watch.object, watch.offset, watch.first_value) = (object, offset, value);
                }
                (Content::Write(write), Some(watch)) => watch.writes.push(write),
                (Content::Unregistered, Some(watch)) => watch.is_unregistered = true,
                (Content::Left, Some(watch)) => watch.was_left = true,
                (Content::Freed, Some(watch)) => watch.end = End::Freed,
                (Content::Kept { value }, Some(watch)) => watch.end = End::Kept(value),
                (Content::End(coverage), _) => {
                    return Ok(Self {
                        stacks,
                        watches: watches.into_values().collect(),
                        coverage,
                    });
                }
                _ => {}
            }
        }
        bail!("it stops before its end")
    }
}

/// An open `refs` file. Its watchpoints go when it is closed, however that happens.
pub struct Recorder<'a> {
    detector: &'a Detector,
    file: File,
}

impl<'a> Recorder<'a> {
    pub fn open(detector: &'a Detector) -> Result<Self> {
        let path = detector.path_of("refs");
        match File::options().read(true).write(true).open(&path) {
            Ok(file) => Ok(Self { detector, file }),
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(
                "the module that is loaded is too old to watch references; load the one that came with this program"
            ),
            Err(error) => Err(error).with_context(|| format!("cannot open {}", path.display())),
        }
    }

    fn explain(&self, error: io::Error) -> anyhow::Error {
        anyhow!(match error.raw_os_error() {
            Some(libc::EPERM) => return self.detector.off_error(),
            Some(libc::ENOSPC) =>
                "no debug register is free on some CPU; stop the debugger or `perf` that has hardware watchpoints, and try again",
            Some(libc::EBUSY) =>
                "another `kmemleakctl refs` has the debug registers; wait for it to end",
            Some(libc::EOPNOTSUPP) =>
                "this kernel has no hardware watchpoints (CONFIG_HAVE_HW_BREAKPOINT)",
            Some(libc::ENODEV) =>
                "this kernel's hardware watchpoints cannot be used: it does not keep its debug registers as the module expects",
            Some(libc::ENOMEM) => "the detector has too little memory to watch references",
            _ =>
                return anyhow!(error).context("the detector cannot watch that (dmesg may say why)"),
        })
    }

    pub fn tell(&mut self, request: &str) -> Result<()> {
        (self.file.write_all(request.as_bytes())).map_err(|error| self.explain(error))
    }

    pub fn ask(&mut self, request: &str) -> Result<Recording> {
        self.tell(request)?;
        Recording::read(BufReader::with_capacity(1 << 16, &self.file)).context(
            "cannot read what the detector saw; check that the module and kmemleakctl are of one release",
        )
    }
}
