// SPDX-License-Identifier: GPL-2.0

//! Objects and their backtraces, whichever source they came from.

use crate::suspects::Suspects;
use crate::symbols::BuildIds;
use crate::{allocators, blame};
use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::borrow::Cow;
use std::fmt::{self, Write};
use std::hash::{BuildHasher, Hash, Hasher};
use std::iter::Sum;
use std::ops::AddAssign;

/// An address. In JSON it is a string, as many readers lose a number's bits above 53.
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
    /// The text that it was read from may have lost frames just before this one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub after_gap: bool,
}

impl Frame {
    /// The symbol, demangled, or else the address.
    pub fn name(&self) -> String {
        self.borrow_name().into_owned()
    }

    fn borrow_name(&self) -> Cow<'_, str> {
        match &self.symbol {
            Some(symbol) if is_plain(symbol) => symbol.into(),
            Some(symbol) => demangle(symbol).into(),
            None => self.address.unwrap_or_default().to_string().into(),
        }
    }

    /// The function as its source names it: without `.isra.0`, `.cold` and the like.
    pub fn function(&self) -> String {
        self.borrow_function().into_owned()
    }

    /// The same, with no copy if the symbol is just that.
    pub fn borrow_function(&self) -> Cow<'_, str> {
        if let Some(symbol) = self.symbol.as_ref().filter(|symbol| is_plain(symbol)) {
            return symbol.into();
        }
        let name = self.name();
        match name.split_once('.') {
            Some((stem, _)) if !stem.is_empty() && !name.contains("::") => stem.to_owned().into(),
            _ => name.into(),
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

    /// What [`Self::place`] keeps, without a copy.
    fn key(&self) -> impl Hash + Eq {
        let rest = self
            .offset
            .is_none()
            .then_some((self.address, &self.source));
        (
            &self.symbol,
            self.offset,
            self.size,
            &self.module,
            self.after_gap,
            rest,
        )
    }
}

/// Several times as fast as `{:#x}`, and a large report has millions of these.
fn write_hex(f: &mut fmt::Formatter<'_>, prefix: &str, value: u64) -> fmt::Result {
    f.write_str(prefix)?;
    (0..=value.checked_ilog2().unwrap_or(0) / 4)
        .rev()
        .try_for_each(|place| {
            let digit = b"0123456789abcdef"[(value >> (4 * place)) as usize % 16];
            f.write_char(digit.into())
        })
}

/// As the kernel's `%pS`.
impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.borrow_name())?;
        if let Some(offset) = self.offset {
            write_hex(f, "+0x", offset)?;
        }
        if let Some(size) = self.size {
            write_hex(f, "/0x", size)?;
        }
        if let Some(module) = &self.module {
            write!(f, " [{module}]")?;
        }
        Ok(())
    }
}

/// Whether a symbol is neither mangled nor has a suffix, as most are.
fn is_plain(symbol: &str) -> bool {
    let bytes = symbol.as_bytes();
    !matches!(
        bytes,
        [b'R' | b'Z', ..] | [b'_', b'R' | b'Z', ..] | [b'_', b'_', b'R' | b'Z', ..]
    ) && !bytes.contains(&b'.')
}

pub fn demangle(symbol: &str) -> String {
    let is_rust = rustc_demangle::try_demangle(symbol).is_ok();
    let cxx = (!is_rust).then(|| demangle_cxx(symbol)).flatten();
    cxx.unwrap_or_else(|| format!("{:#}", rustc_demangle::demangle(symbol)))
}

/// Without the parameters, as one would name the function in a suppression.
fn demangle_cxx(symbol: &str) -> Option<String> {
    let stem = symbol.split('.').next().filter(|it| it.starts_with("_Z"))?;
    let options = cpp_demangle::DemangleOptions::new();
    let symbol = cpp_demangle::Symbol::new(stem).ok()?;
    symbol.demangle(&options.no_params().no_return_type()).ok()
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
        let site = blame::BUILT_IN.site(&frames);
        Self { site, frames }
    }

    /// A process's backtrace begins with its allocator's name and file alone, and goes on with addresses.
    pub fn is_of_process(&self) -> bool {
        matches!(&self.frames[..], [first, second, ..]
            if first.address.is_none() && first.offset.is_none() && first.module.is_some() && second.address.is_some())
    }

    pub fn site_index(&self) -> Option<usize> {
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
    /// By hash, so that no stack is kept twice.
    index: HashMap<u64, Vec<usize>>,
}

impl StackTable {
    pub fn intern(&mut self, stack: Stack) -> usize {
        let mut hasher = self.index.hasher().build_hasher();
        for frame in &stack.frames {
            frame.key().hash(&mut hasher);
        }
        let is_same = |&number: &usize| {
            let known: &Stack = &self.stacks[number];
            known.site.is_some() == stack.site.is_some()
                && (known.all_frames().map(Frame::key)).eq(stack.all_frames().map(Frame::key))
        };
        let numbers = self.index.entry(hasher.finish()).or_default();
        numbers.iter().copied().find(is_same).unwrap_or_else(|| {
            numbers.push(self.stacks.len());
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
    /// Its pointers into modules, but for those that an earlier leak of its backtrace has too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub points_into: Vec<Clue>,
    /// Further objects of this backtrace, which were counted and not listed.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unlisted: u64,
    /// The sum of their sizes. Where it is not known, each is taken to be as large as this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unlisted_bytes: Option<u64>,
}

/// A pointer from a leak into a module.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clue {
    /// Its offset in the leak.
    pub at: u64,
    #[serde(flatten)]
    pub target: Frame,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unloaded: bool,
}

/// Who answers for an object. Which fields are present depends on `kind`.
#[derive(Debug, Deserialize)]
pub struct Owner {
    pub object: Address,
    pub kind: String,
    pub comm: Option<String>,
    pub pid: Option<i64>,
    #[serde(default)]
    pub kernel_thread: bool,
    pub fd: Option<u64>,
    pub file: Option<Address>,
    pub socket: Option<Address>,
    pub name: Option<String>,
    pub device: Option<String>,
    pub inode: Option<u64>,
}

/// A cache's name, for people.
pub fn cache_label(name: &str, is_shared: bool) -> String {
    let note = if is_shared { " [shared]" } else { "" };
    format!("{}{note}", crate::escape::line(name))
}

/// Whether a kind of memory is one of a process's, and not the kernel's.
pub fn is_process_kind(kind: &str) -> bool {
    matches!(kind, "heap" | "mapping")
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Object {
    pub fn is_of_process(&self) -> bool {
        is_process_kind(self.kind.as_deref().unwrap_or(""))
    }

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
        let digit = |byte: u8| char::from(byte).to_digit(16);
        (self.data.as_bytes().chunks_exact(2))
            .map_while(|pair| Some((digit(pair[0])? * 16 + digit(pair[1])?) as u8))
            .collect()
    }
}

/// An amount of memory. Sums saturate, since a saved report may claim any size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

/// What was amiss in the text that a report was read from.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Flaws {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// What shows that there are leaks which the report lacks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing: Option<String>,
}

/// The process that a report is of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subject {
    pub pid: i32,
    pub comm: String,
    /// The longest time for which it was stopped, if it ran on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pause_ms: Option<f64>,
}

/// What a report is made from.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub stacks: Vec<Stack>,
    /// In allocation order.
    pub objects: Vec<Object>,
    /// The kernel's release, if known.
    pub kernel: Option<String>,
    /// If the objects are not the kernel's.
    pub process: Option<Subject>,
    /// Those that a saved report gives.
    pub build_ids: BuildIds,
    /// Allocations were sampled, filtered or lost, or the text is incomplete.
    pub inaccurate: bool,
    pub flaws: Flaws,
    /// `points_to` was worked out from the objects' first bytes alone.
    pub partial_links: bool,
    /// If they were looked for.
    pub suspects: Option<Suspects>,
}
