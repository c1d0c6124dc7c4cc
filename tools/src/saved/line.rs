// SPDX-License-Identifier: GPL-2.0

//! What one line of kmemleak's text says.
//!
//! Logs and mail put all sorts of things before a line, so each kind of line is recognised by its
//! own words and its end, and the prefix is never parsed.

use super::undo::{tidy, unquote};
use crate::model::{Address, Object};
use memchr::memmem::Finder;
use std::sync::LazyLock;

pub const HEADER: &str = "unreferenced object";

/// Who a line is from, as far as its prefix tells.
#[derive(Default)]
pub struct Voice {
    pub speaker: String,
    pub is_logged: bool,
}

impl Voice {
    pub fn of(prefix: &str) -> Self {
        Self {
            speaker: speaker(prefix).into(),
            is_logged: is_kernel_log(prefix),
        }
    }

    pub fn has(&self, prefix: &str) -> bool {
        speaker(prefix) == self.speaker && is_kernel_log(prefix) == self.is_logged
    }

    /// Such lines cannot be mistaken for another message's.
    pub fn is_kmemleak(&self) -> bool {
        self.speaker.starts_with("kmemleak")
    }
}

/// The last word of a prefix, such as `kmemleak`. Times, tags and quoting do not count.
pub fn speaker(prefix: &str) -> &str {
    if prefix.is_empty() {
        return "";
    }
    let is_tag = |word: &&str| word.ends_with(']') || word.starts_with('[') && !word.ends_with(':');
    let words = prefix
        .rsplit([' ', ';'])
        .filter(|word| !is_tag(word) && !word.starts_with(|c: char| c.is_ascii_digit()));
    let mut names =
        words.flat_map(|word| word.rsplit(|c: char| !c.is_ascii_alphabetic() && c != '_'));
    names.find(|name| !name.is_empty()).unwrap_or("")
}

fn leading_number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

/// The prefix of what may be a record's first line, or the start of one.
pub fn before_header(line: &str) -> Option<&str> {
    static WORD: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("unreferenced"));

    Some(&line[..WORD.find_iter(line.as_bytes()).last()?])
}

/// `unreferenced object (percpu) 0x1234 (size 8):`
pub fn header(line: &str) -> Option<Object> {
    let rest = line[before_header(line)?.len()..].strip_prefix(HEADER)?;
    let (before, size) = rest.split_once("(size ")?;
    let (kind, address) = match before.split_whitespace().collect::<Vec<_>>()[..] {
        [address] => (None, address),
        [kind @ ("(percpu)" | "(phys)"), address] => {
            (Some(kind.trim_matches(['(', ')']).to_owned()), address)
        }
        _ => return None,
    };
    Some(Object {
        // Kernels that hashed this address printed a placeholder early in boot.
        address: if address.contains("ptrval") {
            Address(0)
        } else {
            Address::parse(address)?
        },
        size: size.split_once(')')?.0.parse().ok()?,
        kind,
        leaked: true,
        ..Object::default()
    })
}

/// What is before `comm "`, and what follows it.
pub fn split_task(line: &str) -> Option<(&str, &str)> {
    memchr::memchr_iter(b'c', line.as_bytes()).find_map(|at| {
        let rest = line[at..].strip_prefix("comm")?;
        let name = rest.trim_start().strip_prefix(['"', '\u{201c}'])?;
        (rest.starts_with(char::is_whitespace)).then_some((&line[..at], name))
    })
}

pub struct Task<'a> {
    pub prefix: &'a str,
    pub comm: String,
    pub pid: Option<i64>,
    pub jiffies: u64,
    pub age_ms: Option<u64>,
    /// Nothing else follows.
    pub ends_line: bool,
}

/// `(age3.456s)`, and what follows it.
fn age(text: &str) -> Option<(u64, &str)> {
    let (age, rest) = text.strip_prefix("(age")?.split_once("s)")?;
    let (seconds, milliseconds) = age.split_once('.')?;
    let whole = seconds.parse::<u64>().ok()?.checked_mul(1000)?;
    Some((whole.checked_add(milliseconds.parse().ok()?)?, rest))
}

/// `comm "NAME", pid 1, jiffies 2 (age 3.456s)`, which may be broken anywhere after the name.
pub fn task(text: &str) -> Option<Task<'_>> {
    /// The name may have quotes of its own, and so may a note after it.
    const MOST_QUOTES: usize = 5;

    let (prefix, text) = split_task(text)?;
    let mut quotes = text.rmatch_indices(['"', '\u{201d}']).take(MOST_QUOTES);
    quotes.find_map(|(at, quote)| {
        let tail = &text[at + quote.len()..];
        let tail = if tail.contains('\n') {
            &tail.replace('\n', " ")
        } else {
            tail
        };
        let numbers: String = tidy(tail).split([' ', '>']).collect();
        let (pid, rest) = numbers.strip_prefix(",pid")?.split_once(',')?;
        let rest = rest.strip_prefix("jiffies")?;
        let jiffies = leading_number(rest)?;
        let rest = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        let (age_ms, after) = age(rest).unzip();
        Some(Task {
            prefix,
            comm: unescape(&text[..at]),
            pid: pid.parse().ok(),
            jiffies,
            age_ms,
            ends_line: after.unwrap_or(rest).is_empty(),
        })
    })
}

/// Undoes the `\xNN` of our report file and of dmesg.
fn unescape(name: &str) -> String {
    if !name.contains('\\') {
        return name.into();
    }
    let mut pieces = name.split("\\x");
    let mut bytes = pieces.next().unwrap_or("").as_bytes().to_vec();
    for piece in pieces {
        match piece
            .get(..2)
            .and_then(|digits| u8::from_str_radix(digits, 16).ok())
        {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"\\x".iter().chain(piece.as_bytes())),
        }
    }
    crate::escape::name_from_bytes(bytes)
}

/// The prefix of `hex dump (first 32 bytes):`, and 32.
pub fn dump(line: &str) -> Option<(&str, usize)> {
    let (prefix, rest) = line.split_once("hex dump (first ")?;
    Some((prefix, leading_number(rest)?))
}

/// The prefix of a row that nothing is missing from: it has 16 bytes, or ends in its bytes as text.
pub fn whole_row(line: &str) -> Option<&str> {
    let mut starts = std::iter::once(0).chain(line.match_indices(' ').map(|(at, _)| at + 1));
    let is_row = |&start: &usize| {
        let (mut rest, mut shown) = (&line[start..], String::new());
        while shown.len() < 16 {
            let (word, after) = rest.split_once(' ').unwrap_or((rest, ""));
            let Some(byte) = u8::from_str_radix(word, 16).ok().filter(|_| is_byte(word)) else {
                return false;
            };
            shown.push(if matches!(byte, b' '..=b'~') {
                byte.into()
            } else {
                '.'
            });
            rest = after;
            if !rest.is_empty() && tidy(&shown) == rest {
                return true;
            }
        }
        rest.len() <= 16
    };
    Some(&line[..starts.find(is_row)?])
}

/// The digits of a row of `count` bytes. `skip` is how many words of the prefix look like bytes.
pub fn dump_row(line: &str, count: usize, skip: usize) -> Option<String> {
    let (mut start, mut skip) = (0, skip);
    for word in line.split(' ') {
        if is_byte(word) {
            let Some(left) = skip.checked_sub(1) else {
                break;
            };
            skip = left;
        }
        start += word.len() + 1;
    }
    let mut digits = String::with_capacity(2 * count);
    for cell in line.as_bytes().get(start..)?.chunks(3).take(count) {
        let (&[high, low] | &[high, low, b' ']) = cell else {
            return None;
        };
        for digit in [high, low] {
            digits.push(
                digit
                    .is_ascii_hexdigit()
                    .then(|| digit.to_ascii_lowercase())?
                    .into(),
            );
        }
    }
    (digits.len() == 2 * count).then_some(digits)
}

/// The day of the month in a syslog prefix is one.
pub fn is_byte(word: &str) -> bool {
    word.len() == 2 && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The prefix of `backtrace:` or `backtrace (crc 1a2b):`. A note may follow, but no word.
pub fn backtrace(line: &str) -> Option<&str> {
    let (prefix, rest) = line.rsplit_once("backtrace")?;
    let note = match rest.strip_prefix(" (crc ") {
        Some(rest) => rest.split_once("):")?.1,
        None => rest.strip_prefix(':')?,
    };
    let is_text = note.trim_start().starts_with(char::is_alphanumeric) || note.contains("+0x");
    (!is_text).then_some(prefix)
}

/// Whether this begins a backtrace, and is not a sentence that ends in the word.
pub fn is_sure_backtrace(line: &str) -> bool {
    backtrace(line).is_some_and(|prefix| !prefix.trim_end().ends_with(char::is_alphabetic))
}

/// The prefix of `... and 3 more object(s) with the same backtrace`, and 3.
pub fn unlisted(line: &str) -> Option<(&str, u32)> {
    let rest = line.strip_suffix(" more object(s) with the same backtrace")?;
    let (prefix, count) = rest.rsplit_once(' ').unwrap_or(("", rest));
    Some((prefix.trim_end_matches("... and"), count.parse().ok()?))
}

/// Whether people write this in brackets where they have left something out, or as a remark.
pub fn is_cut_word(word: &str) -> bool {
    const WORDS: [&str; 22] = [
        "clip",
        "clipped",
        "continued",
        "cut",
        "deleted",
        "edit",
        "elided",
        "etc",
        "here",
        "more",
        "note",
        "omitted",
        "redacted",
        "removed",
        "sic",
        "skip",
        "skipped",
        "snip",
        "snipped",
        "trim",
        "trimmed",
        "truncated",
    ];
    WORDS.iter().any(|it| it.eq_ignore_ascii_case(word))
}

/// `...`, `[snip]`, `<10 lines cut>` and the like.
pub fn is_cut(line: &str) -> bool {
    let line = unquote(line);
    let mut words = line
        .split(|c: char| !c.is_alphabetic())
        .filter(|it| !it.is_empty());
    if words.clone().next().is_none() {
        return line.contains("..") || line.contains('\u{2026}');
    }
    !line.contains(['_', '+', ':']) && words.clone().count() <= 4 && words.any(is_cut_word)
}

/// Whether the kernel ends a stack dump with this.
pub fn ends_trace(line: &str) -> bool {
    line.ends_with("</TASK>") || line.contains("---[ end trace")
}

/// Where the first `[   12.345678]` is.
pub fn find_time(line: &str) -> Option<usize> {
    memchr::memchr_iter(b'[', line.as_bytes()).find(|&at| {
        let rest = line[at + 1..].trim_ascii_start();
        let fraction = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        matches!(fraction.as_bytes(), [b'.', digits @ ..] if digits.get(6) == Some(&b']'))
    })
}

/// The whole seconds of that time.
pub fn seconds(line: &str) -> Option<u64> {
    leading_number(line[find_time(line)? + 1..].trim_ascii_start())
}

/// Whether the line starts as dmesg's, the journal's or syslog's do.
pub fn is_kernel_log(line: &str) -> bool {
    if line.is_empty() {
        return false;
    }
    let stamp = line
        .split_once('[')
        .and_then(|(_, rest)| rest.split_once(']'))
        .map(|(stamp, _)| stamp.trim());
    let is_time = |stamp: &str| {
        stamp.contains('.') && stamp.parse::<f64>().is_ok() || stamp.matches(':').count() == 2
    };
    stamp.is_some_and(is_time)
        || line.contains(" kernel: ")
        || line.starts_with("kmemleak") && line.contains(": ")
}
