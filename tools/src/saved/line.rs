// SPDX-License-Identifier: GPL-2.0

//! What one line of kmemleak's text says.
//!
//! Logs and mail put all sorts of things before a line, so each kind of line is recognised by its
//! own words and its end, and the prefix is never parsed.

use crate::model::{Address, Frame, Location, Object};

pub const HEADER: &str = "unreferenced object";

/// Drops colour codes, and makes each run of white space one space.
pub fn tidy(line: &str) -> String {
    let mut pieces = line.split("\x1b[");
    let mut plain = pieces.next().unwrap_or("").to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        plain.push_str(rest.strip_prefix(['m', 'K']).unwrap_or(piece));
    }
    plain.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The last word of a prefix, such as `kmemleak`. Times, tags and quoting do not count.
pub fn speaker(prefix: &str) -> &str {
    let is_tag =
        |word: &&str| word.ends_with([']', ';']) || word.starts_with('[') && !word.ends_with(':');
    let words = prefix
        .rsplit(' ')
        .filter(|word| !is_tag(word) && !word.starts_with(|c: char| c.is_ascii_digit()));
    let mut names =
        words.flat_map(|word| word.rsplit(|c: char| !c.is_ascii_alphabetic() && c != '_'));
    names.find(|name| !name.is_empty()).unwrap_or("")
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

fn leading_number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

/// `unreferenced object (percpu) 0x1234 (size 8):`
pub fn header(line: &str) -> Option<Object> {
    let (before, size) = line.split_once(HEADER)?.1.split_once("(size ")?;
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

/// What follows `comm "`.
pub fn after_comm(line: &str) -> Option<&str> {
    line.match_indices("comm").find_map(|(at, word)| {
        let rest = &line[at + word.len()..];
        rest.trim_start()
            .strip_prefix(['"', '\u{201c}'])
            .filter(|_| rest.starts_with(char::is_whitespace))
    })
}

/// `NAME", pid 1, jiffies 2 (age 3.456s)`. Returns false, and sets nothing, for anything else.
pub fn task(text: &str, object: &mut Object) -> bool {
    let Some((name, rest)) = text.rsplit_once(['"', '\u{201d}']) else {
        return false;
    };
    let rest = tidy(rest);
    let Some((pid, rest)) = rest
        .strip_prefix(", pid ")
        .and_then(|rest| rest.split_once(", jiffies "))
    else {
        return false;
    };
    object.comm = Some(unescape(name));
    object.pid = pid.parse().ok();
    object.jiffies = leading_number(rest);
    object.age_ms = rest.split_once("(age ").and_then(|(_, age)| {
        let (seconds, milliseconds) = age.split_once('.')?;
        seconds
            .parse::<u64>()
            .ok()?
            .checked_mul(1000)?
            .checked_add(leading_number(milliseconds)?)
    });
    true
}

/// Undoes the `\xNN` of our report file and of dmesg.
fn unescape(name: &str) -> String {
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

/// `hex dump (first 32 bytes):` gives 32.
pub fn dump_length(line: &str) -> Option<usize> {
    leading_number(line.split_once("hex dump (first ")?.1)
}

/// The digits of a row of `count` bytes. `skip` is how many words of the prefix look like bytes.
pub fn dump_row(line: &str, count: usize, skip: usize) -> Option<String> {
    let words: Vec<_> = line.split(' ').collect();
    let start = words
        .iter()
        .enumerate()
        .filter(|(_, word)| is_byte(word))
        .nth(skip)?
        .0;
    let row = words.get(start..start + count)?;
    row.iter()
        .all(|word| is_byte(word))
        .then(|| row.concat().to_ascii_lowercase())
}

/// The day of the month in a syslog prefix is one.
pub fn is_byte(word: &str) -> bool {
    word.len() == 2 && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The prefix of `backtrace:` or `backtrace (crc 1a2b):`.
pub fn backtrace(line: &str) -> Option<&str> {
    let (prefix, rest) = line.rsplit_once("backtrace")?;
    (rest == ":" || rest.starts_with(" (crc ") && rest.ends_with("):")).then_some(prefix)
}

/// `... and 3 more object(s) with the same backtrace`
pub fn unlisted(line: &str) -> Option<u32> {
    line.strip_suffix(" more object(s) with the same backtrace")?
        .rsplit(' ')
        .next()?
        .parse()
        .ok()
}

fn is_identifier(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && word
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_.$".contains(c))
}

/// `[module]`, or `[module BUILD_ID]`.
pub fn module(text: &str) -> Option<String> {
    let name = text
        .strip_prefix('[')?
        .strip_suffix(']')?
        .split(' ')
        .next()?;
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    is_name.then(|| name.to_owned())
}

fn location(word: &str, function: &str) -> Option<Location> {
    let (file, line) = word.trim_matches(['(', ')']).rsplit_once(':')?;
    let is_source = [".c", ".h", ".S", ".rs"]
        .iter()
        .any(|extension| file.ends_with(extension));
    Some(Location {
        function: function.into(),
        file: file.into(),
        line: line.parse().ok().filter(|_| is_source)?,
    })
}

pub struct FrameLine<'a> {
    pub prefix: &'a str,
    pub frame: Frame,
    /// As syzbot marks them. The frame that it was inlined into follows.
    pub inlined: bool,
}

/// `name+0x1a/0x40`
fn symbol(word: &str) -> Option<Frame> {
    let (name, numbers) = word.rsplit_once('+')?;
    let (offset, size) = numbers.split_once('/')?;
    is_identifier(name).then_some(Frame {
        symbol: Some(name.into()),
        offset: Some(hex(offset)?),
        size: Some(hex(size)?),
        ..Frame::default()
    })
}

/// A frame as `%pS` prints it, or as syzbot or decode_stacktrace.sh have rewritten it.
pub fn frame(line: &str) -> Option<FrameLine<'_>> {
    let (line, inlined) = line
        .strip_suffix(" [inline]")
        .map_or((line, false), |line| (line, true));
    // Take the line apart from its end: module and source lines, in either order, then the function.
    let (mut rest, mut module_name, mut places) = (line, None, Vec::new());
    let (prefix, word) = loop {
        let (before, word) = rest.rsplit_once(' ').unwrap_or(("", rest));
        if let Some((at, name)) = rest
            .rfind(" [")
            .and_then(|at| Some((at, module(&rest[at + 1..])?)))
        {
            (rest, module_name) = (&rest[..at], Some(name));
        } else if let Some(at) = rest
            .rfind(" (discriminator ")
            .filter(|&at| rest[at..].matches(' ').count() == 2)
        {
            rest = &rest[..at];
        } else if location(word, "").is_some() {
            places.push(word);
            rest = before;
        } else if places.is_empty()
            && module_name.is_none()
            && before.ends_with(')')
            && is_identifier(word)
        {
            // decode_stacktrace.sh drops a module's brackets.
            (rest, module_name) = (before, Some(word.to_owned()));
        } else {
            break (before, word);
        }
    };

    let mut frame = match (symbol(word), hex(word)) {
        (Some(frame), _) => frame,
        (_, Some(address)) if word.len() >= 10 => Frame {
            address: Some(Address(address)),
            ..Frame::default()
        },
        _ if is_identifier(word) && !places.is_empty() => Frame {
            symbol: Some(word.into()),
            ..Frame::default()
        },
        _ => return None,
    };
    frame.module = module_name;
    // decode_stacktrace.sh lists inlined lines without their functions. Take the innermost one that
    // is not in a header, as that is what called the allocator.
    let place = places
        .iter()
        .rev()
        .find(|place| !place.contains(".h:"))
        .or(places.first());
    frame
        .source
        .extend(place.and_then(|place| location(place, &frame.function())));
    // The `[<address>]` of older kernels is dropped: most of them hashed it.
    let prefix = prefix
        .strip_suffix(">]")
        .and_then(|rest| rest.rsplit_once("[<"))
        .map_or(prefix, |(prefix, _)| prefix);
    // The kernel marks a guess in a stack dump so. kmemleak makes none.
    (!prefix.ends_with('?')).then_some(FrameLine {
        prefix,
        frame,
        inlined,
    })
}

/// Whether the line starts as dmesg's, the journal's or syslog's do.
pub fn is_kernel_log(line: &str) -> bool {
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
