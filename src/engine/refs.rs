// SPDX-License-Identifier: GPL-2.0

//! The requests of `kmemleak.d/refs`, and the events that answer them.

use super::backtrace::MAX_DEPTH;
use super::command::{number, Fault};
use super::record::Stamp;
use super::symbol::Symbol;

/// The bytes of a count that are watched. Those of a longer count are its low ones.
pub(crate) const COUNT_SIZE: usize = 4;

/// A function's name, hashed. A frame that has no symbol is called `?`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Name(u64);

impl Name {
    fn new(text: &[u8]) -> Self {
        Self(text.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        }))
    }
}

/// The functions that a backtrace begins with. Names outlast a module's reloading, as addresses do not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Callers {
    names: [Name; MAX_DEPTH],
    length: usize,
    /// Any frames may come before the first.
    is_floating: bool,
}

impl Callers {
    fn parse(text: &[u8]) -> Result<Self, Fault> {
        let rest = text.strip_prefix(b"*<");
        let mut callers = Self {
            is_floating: rest.is_some(),
            ..Self::default()
        };
        for name in rest.unwrap_or(text).split(|&byte| byte == b'<') {
            let place = callers.names.get_mut(callers.length);
            *place.filter(|_| !name.is_empty()).ok_or(Fault::Unknown)? = Name::new(name);
            callers.length += 1;
        }
        Ok(callers)
    }

    /// Takes the next frame outwards, as `%pS` prints it. `fitted` counts those that have fitted,
    /// from zero. Gives the verdict once there is one.
    pub(crate) fn compare(&self, fitted: &mut usize, frame: &[u8]) -> Option<bool> {
        let name = match Symbol::parse(frame) {
            Some(symbol) if symbol.is_tracepoint() => return None,
            Some(symbol) => Name::new(symbol.function()),
            None => Name::new(b"?"),
        };
        if self.names.get(*fitted) != Some(&name) {
            return (*fitted > 0 || !self.is_floating).then_some(false);
        }
        *fitted += 1;
        (*fitted == self.length).then_some(true)
    }
}

/// Some objects, and the places of counts in them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selection {
    pub(crate) callers: Callers,
    /// The memory that each takes up.
    pub(crate) bytes: Option<usize>,
    pub(crate) with_reads: bool,
    offsets: [u32; Self::MAX_OFFSETS],
    offset_count: usize,
}

impl Selection {
    const MAX_OFFSETS: usize = 16;

    fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Self, Fault> {
        let mut selection = Self::default();
        for word in words {
            let mut parts = word.splitn(2, |&byte| byte == b'=');
            match (parts.next(), parts.next().unwrap_or_default()) {
                (Some(b"stack"), value) => selection.callers = Callers::parse(value)?,
                (Some(b"bytes"), value) => selection.bytes = Some(number(value)? as usize),
                (Some(b"reads"), value) => selection.with_reads = number(value)? != 0,
                (Some(b"offset"), value) => selection.add_offset(number(value)?)?,
                _ => return Err(Fault::Unknown),
            }
        }
        let is_whole = selection.callers.length > 0 && selection.offset_count > 0;
        is_whole.then_some(selection).ok_or(Fault::Unknown)
    }

    fn add_offset(&mut self, offset: u64) -> Result<(), Fault> {
        let offset = u32::try_from(offset).map_err(|_| Fault::TooLarge)?;
        if offset as usize % COUNT_SIZE != 0 || self.offsets().contains(&offset) {
            return Err(Fault::Unknown);
        }
        let place = self.offsets.get_mut(self.offset_count);
        *place.ok_or(Fault::Unknown)? = offset;
        self.offset_count += 1;
        Ok(())
    }

    pub(crate) fn offsets(&self) -> &[u32] {
        self.offsets.get(..self.offset_count).unwrap_or_default()
    }

    /// Whether an object of this size has all of the counts in it.
    pub(crate) fn lies_within(&self, size: usize) -> bool {
        (self.offsets().iter()).all(|&offset| offset as usize + COUNT_SIZE <= size)
    }
}

/// A network device's name, padded with zeros.
pub(crate) type DeviceName = [u8; 16];

/// A request. docs/refs.md says what each one means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Sample(Selection),
    Objects(Selection),
    Device(DeviceName),
    Stop { wait_ms: u32 },
}

impl Request {
    const MAX_WAIT_MS: u64 = 60_000;

    pub(crate) fn parse(text: &[u8]) -> Result<Self, Fault> {
        let mut words = (text.split(u8::is_ascii_whitespace)).filter(|word| !word.is_empty());
        let request = match words.next().unwrap_or_default() {
            b"sample" => Self::Sample(Selection::parse(&mut words)?),
            b"objects" => Self::Objects(Selection::parse(&mut words)?),
            b"netdev" => {
                let mut name = DeviceName::default();
                let word = (words.next())
                    .filter(|word| word.len() < name.len() && !word.contains(&0))
                    .ok_or(Fault::Unknown)?;
                name[..word.len()].copy_from_slice(word);
                Self::Device(name)
            }
            b"stop" => match words.next().map_or(Ok(0), number)? {
                wait_ms @ ..=Self::MAX_WAIT_MS => Self::Stop {
                    wait_ms: wait_ms as u32,
                },
                _ => return Err(Fault::TooLarge),
            },
            _ => return Err(Fault::Unknown),
        };
        match words.next() {
            None => Ok(request),
            Some(_) => Err(Fault::Unknown),
        }
    }
}

/// What happens to one count while it is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Begin {
        object: usize,
        offset: u32,
        value: i32,
    },
    Write {
        change: i32,
        stack: u32,
        pid: u32,
        cpu: u32,
    },
    /// The device has begun to wait for its references.
    Unregistered,
    Freed,
    /// Its register was given to a newer object. The stamp is that of the object's record.
    Left {
        count: usize,
        stamp: Stamp,
    },
    /// It was still allocated at the end.
    Kept {
        value: i32,
    },
}

impl Event {
    /// With the number of the watch that it is part of. The first word is never zero.
    pub(crate) fn to_words(self, watch: u32) -> [u64; 3] {
        let pair = |low: u32, high: u32| u64::from(low) | (u64::from(high) << 32);
        let (tag, second, third) = match self {
            Self::Begin {
                object,
                offset,
                value,
            } => (1, object as u64, pair(offset, value as u32)),
            Self::Write {
                change,
                stack,
                pid,
                cpu,
            } => (2, pair(change as u32, stack), pair(pid, cpu)),
            Self::Unregistered => (3, 0, 0),
            Self::Freed => (4, 0, 0),
            Self::Left { count, stamp } => (5, count as u64, stamp.0),
            Self::Kept { value } => (6, pair(value as u32, 0), 0),
        };
        [pair(tag, watch), second, third]
    }

    pub(crate) fn from_words([first, second, third]: [u64; 3]) -> Option<(u32, Self)> {
        let high = |word: u64| (word >> 32) as u32;
        let event = match first as u32 {
            1 => Self::Begin {
                object: second as usize,
                offset: third as u32,
                value: high(third) as i32,
            },
            2 => Self::Write {
                change: second as i32,
                stack: high(second),
                pid: third as u32,
                cpu: high(third),
            },
            3 => Self::Unregistered,
            4 => Self::Freed,
            5 => Self::Left {
                count: second as usize,
                stamp: Stamp(third),
            },
            6 => Self::Kept {
                value: second as i32,
            },
            _ => return None,
        };
        Some((high(first), event))
    }
}
