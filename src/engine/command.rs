// SPDX-License-Identifier: GPL-2.0

//! The commands of `/sys/kernel/debug/kmemleak`, parsed as upstream parses them.

use core::fmt;

/// The bytes of a write that count.
pub(crate) const MAX_LENGTH: usize = 63;

/// A command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Clear,
    Off,
    ScanStacks(bool),
    StartThread,
    StopThread,
    /// Restart the thread with this period, in milliseconds.
    Period(u32),
    Scan,
    Dump(usize),
}

/// What is wrong with some text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Unknown,
    NotANumber,
    TooLarge,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Unknown => "not a known command",
            Self::NotANumber => "expected a number, in decimal or after 0x",
            Self::TooLarge => "the number is too large",
        })
    }
}

impl Command {
    /// Commands match by prefix, in this order.
    pub(crate) fn parse(text: &[u8]) -> Result<Self, Fault> {
        let text = &text[..text.len().min(MAX_LENGTH)];
        let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
        const PLAIN: [(&[u8], Command); 6] = [
            (b"clear", Command::Clear),
            (b"off", Command::Off),
            (b"stack=on", Command::ScanStacks(true)),
            (b"stack=off", Command::ScanStacks(false)),
            (b"scan=on", Command::StartThread),
            (b"scan=off", Command::StopThread),
        ];

        if let Some(&(_, command)) = PLAIN.iter().find(|(name, _)| text.starts_with(name)) {
            Ok(command)
        } else if let Some(seconds) = text.strip_prefix(b"scan=") {
            match u32::try_from(number(seconds)?).map_err(|_| Fault::TooLarge)? {
                0 => Ok(Self::StopThread),
                seconds => Ok(Self::Period(seconds.saturating_mul(1000))),
            }
        } else if text.starts_with(b"scan") {
            Ok(Self::Scan)
        } else if let Some(address) = text.strip_prefix(b"dump=") {
            // Upstream has one error for every bad address.
            let address = number(address).map_err(|_| Fault::NotANumber)?;
            Ok(Self::Dump(address as usize))
        } else {
            Err(Fault::Unknown)
        }
    }
}

/// A number in the syntax of `kstrtoull` with base 0.
pub(crate) fn number(text: &[u8]) -> Result<u64, Fault> {
    let text = text.strip_suffix(b"\n").unwrap_or(text);
    let (digits, radix) = match text.strip_prefix(b"+").unwrap_or(text) {
        [] => return Err(Fault::NotANumber),
        [b'0', b'x' | b'X', digits @ ..] if !digits.is_empty() => (digits, 16),
        digits @ [b'0', ..] => (digits, 8),
        digits => (digits, 10),
    };
    digits.iter().try_fold(0u64, |value, &byte| {
        let digit = char::from(byte).to_digit(radix).ok_or(Fault::NotANumber)?;
        (value.checked_mul(radix.into()))
            .and_then(|value| value.checked_add(digit.into()))
            .ok_or(Fault::TooLarge)
    })
}

/// The value of the last `name=value` on a kernel command line. In names, `-` equals `_`.
pub(crate) fn boot_parameter<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut quoted = false;
    let words = line.split(move |&byte| {
        quoted ^= byte == b'"';
        !quoted && byte.is_ascii_whitespace()
    });
    let unquote = |text: &'a [u8]| {
        let text = text.strip_prefix(b"\"").unwrap_or(text);
        text.strip_suffix(b"\"").unwrap_or(text)
    };
    let plain = |&byte: &u8| if byte == b'-' { b'_' } else { byte };
    // What follows `--` is for init.
    (words.take_while(|&word| word != b"--"))
        .filter_map(|word| {
            let (key, value) = unquote(word).split_at_checked(name.len())?;
            let value = value.strip_prefix(b"=")?;
            (key.iter().map(plain).eq(name.bytes())).then(|| unquote(value))
        })
        .last()
}
