// SPDX-License-Identifier: GPL-2.0

//! Objects and their backtraces, whichever source they came from.

use crate::allocators::{self, Wrappers};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::collections::HashMap;
use std::fmt;
use std::iter::Sum;
use std::ops::AddAssign;

/// A kernel address. In JSON it is a string, as many readers lose a number's bits above 53.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

impl Address {
    /// Reads hexadecimal, with or without `0x`.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X"));
        u64::from_str_radix(digits.unwrap_or(text), 16)
            .ok()
            .map(Self)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("expected a hexadecimal address"))
    }
}

/// A line of source, and the function that it is in.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location {
    pub function: String,
    pub file: String,
    pub line: u32,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// A return address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Frame {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub symbol: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    /// Innermost first. All but the last were inlined.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub source: Vec<Location>,
}

impl Frame {
    /// The symbol, demangled, or else the address.
    pub fn name(&self) -> String {
        match &self.symbol {
            Some(symbol) => demangle(symbol),
            None => self.address.unwrap_or_default().to_string(),
        }
    }

    /// The function as its source names it: without `.isra.0`, `.cold` and the like.
    pub fn function(&self) -> String {
        let name = self.name();
        match name.split_once('.') {
            Some((stem, _)) if !stem.is_empty() && !name.contains("::") => stem.to_owned(),
            _ => name,
        }
    }

    /// The innermost function, which may have been inlined.
    pub fn innermost_function(&self) -> String {
        self.source
            .first()
            .map_or_else(|| self.function(), |at| at.function.clone())
    }

    /// `symbol+0x1a`.
    pub fn position(&self) -> String {
        match self.offset {
            Some(offset) => format!("{}+{offset:#x}", self.name()),
            None => self.name(),
        }
    }

    /// The same place in the code, wherever it was loaded.
    pub fn place(&self) -> Self {
        let mut place = self.clone();
        if self.offset.is_some() {
            place.address = None;
            place.source.clear();
        }
        place
    }
}

/// As the kernel's `%pS`.
impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.position())?;
        if let Some(size) = self.size {
            write!(f, "/{size:#x}")?;
        }
        if let Some(module) = &self.module {
            write!(f, " [{module}]")?;
        }
        Ok(())
    }
}

pub fn demangle(symbol: &str) -> String {
    format!("{:#}", rustc_demangle::demangle(symbol))
}

/// A backtrace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stack {
    /// The frame that is charged. After `kmemleak_charge()` it need not be one of `frames`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<Frame>,
    /// Innermost first.
    pub frames: Vec<Frame>,
}

impl Stack {
    /// For records that do not say which frame is charged.
    pub fn from_frames(frames: Vec<Frame>) -> Self {
        let site = allocators::skip(&frames).first().cloned();
        let mut stack = Self { site, frames };
        stack.skip_inlined_wrappers(&Wrappers::default());
        stack
    }

    /// Makes the site's first location the caller of `kmalloc()`, and not a line of slab.h.
    pub fn skip_inlined_wrappers(&mut self, wrappers: &Wrappers) {
        if let Some(Frame { source, .. }) = &mut self.site {
            let inlined = &source[..source.len().saturating_sub(1)];
            let count = inlined
                .iter()
                .take_while(|at| wrappers.contains(&at.function))
                .count();
            source.drain(..count);
        }
    }

    fn site_index(&self) -> Option<usize> {
        let site = self.site.as_ref()?;
        self.frames.iter().position(|frame| {
            (frame.address, &frame.symbol, frame.offset)
                == (site.address, &site.symbol, site.offset)
        })
    }

    /// The allocator or wrapper that the site called.
    pub fn allocator(&self) -> Option<&Frame> {
        self.frames.get(self.site_index()?.checked_sub(1)?)
    }

    /// The site and then its callers.
    pub fn callers(&self) -> impl DoubleEndedIterator<Item = &Frame> {
        let rest = match self.site_index() {
            Some(index) => &self.frames[index + 1..],
            None => allocators::skip(&self.frames),
        };
        self.site.iter().chain(rest)
    }

    pub fn all_frames(&self) -> impl Iterator<Item = &Frame> {
        self.site.iter().chain(&self.frames)
    }

    /// The same path through the code, wherever it was loaded.
    pub fn place(&self) -> Self {
        Self {
            site: self.site.as_ref().map(Frame::place),
            frames: self.frames.iter().map(Frame::place).collect(),
        }
    }
}

/// Numbers backtraces, so that those of the same place share a number.
#[derive(Default)]
pub struct StackTable {
    pub stacks: Vec<Stack>,
    index: HashMap<Stack, usize>,
}

impl StackTable {
    pub fn intern(&mut self, stack: Stack) -> usize {
        *self.index.entry(stack.place()).or_insert_with(|| {
            self.stacks.push(stack);
            self.stacks.len() - 1
        })
    }
}

/// One allocation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub address: Address,
    pub size: u64,
    /// An index into the accompanying list of stacks.
    #[serde(default, skip_serializing)]
    pub stack: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<String>,
    /// The kernel has merged other caches into that one, so its name may be another subsystem's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cache_shared: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comm: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jiffies: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub age_ms: Option<u64>,
    #[serde(default)]
    pub leaked: bool,
    /// The first bytes, in hexadecimal.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub data: String,
    /// The other leaked objects that this one refers to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub points_to: Vec<Address>,
    /// Further objects of this backtrace, which were counted and not listed.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unlisted: u64,
    /// The sum of their sizes. Where it is not known, each is taken to be as large as this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unlisted_bytes: Option<u64>,
}

/// A cache's name, for people.
pub fn cache_label(name: &str, is_shared: bool) -> String {
    let note = if is_shared { " [shared]" } else { "" };
    format!("{}{note}", crate::escape::line(name))
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Object {
    pub fn tally(&self) -> Tally {
        let mut tally = self.unlisted_tally();
        tally += Tally {
            bytes: self.size,
            count: 1,
        };
        tally
    }

    pub fn unlisted_tally(&self) -> Tally {
        Tally {
            bytes: (self.unlisted_bytes).unwrap_or(self.size.saturating_mul(self.unlisted)),
            count: self.unlisted,
        }
    }

    /// The slab cache, or else the kind of memory.
    pub fn origin(&self) -> Option<String> {
        match self.cache.as_deref() {
            Some(cache) => Some(cache_label(cache, self.cache_shared)),
            None => self.kind.as_deref().map(crate::escape::line),
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        (self.data.as_bytes().chunks_exact(2))
            .map_while(|pair| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok())
            .collect()
    }
}

/// An amount of memory. Sums saturate, since a saved report may claim any size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    pub bytes: u64,
    pub count: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.count = self.count.saturating_add(other.count);
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |mut total, part| {
            total += part;
            total
        })
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} in {}",
            plural(self.bytes, "byte"),
            plural(self.count, "object")
        )
    }
}

pub fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// What a report is made from.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub stacks: Vec<Stack>,
    /// In allocation order.
    pub objects: Vec<Object>,
    /// The kernel's release, if known.
    pub kernel: Option<String>,
    /// Allocations were sampled, filtered or lost.
    pub inaccurate: bool,
    /// `points_to` was worked out from the objects' first bytes alone.
    pub partial_links: bool,
}
