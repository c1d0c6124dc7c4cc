// SPDX-License-Identifier: GPL-2.0

//! A frame as `%pS` prints it, or as syzbot, decode_stacktrace.sh or a person has rewritten it.

use super::line::is_cut_word;
use crate::model::{Address, Frame, Location};

/// What follows a frame on its line.
#[derive(Clone, Copy, PartialEq)]
pub enum Note {
    None,
    /// Set off by a sign, as `<-- here` and `[1]` are.
    Marked,
    /// Prose, or a damaged part of the frame.
    Doubtful,
}

pub struct FrameLine<'a> {
    /// Without the `[<address>]` of older kernels, most of which hashed it.
    pub prefix: &'a str,
    pub had_address: bool,
    pub frame: Frame,
    /// As syzbot marks them. The frame that it was inlined into follows.
    pub inlined: bool,
    had_place: bool,
    pub note: Note,
}

impl FrameLine<'_> {
    /// It is only a name, as any word could be.
    pub fn is_bare(&self) -> bool {
        self.frame.symbol.is_some() && self.frame.offset.is_none() && !self.had_place
    }
}

/// A footnote's number is none, but `842` and `8021q` are modules.
pub fn is_module(name: &str) -> bool {
    (1..56).contains(&name.len())
        && (name.bytes()).all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && (name.len() > 2 || !name.bytes().all(|byte| byte.is_ascii_digit()))
        && !is_cut_word(name)
}

/// What `text` starts with, if that is `[module]` or `[module BUILD_ID]`, and the rest.
fn module(text: &str) -> Option<(&str, &str)> {
    let (inside, rest) = text.strip_prefix('[')?.split_once(']')?;
    let is_build_id = |id: &str| id.len() >= 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let name = match inside.split_once(' ') {
        Some((name, id)) if is_build_id(id) => name,
        _ => inside,
    };
    is_module(name).then_some((name, rest))
}

/// `file.c:12`. The number is `None` where addr2line gave `?`.
fn place(word: &str) -> Option<(&str, Option<u32>)> {
    let (file, line) = word.trim_matches(['(', ')']).rsplit_once(':')?;
    let is_source = [".c", ".h", ".S", ".rs", "??"]
        .iter()
        .any(|extension| file.ends_with(extension));
    let number = line.parse().ok();
    (is_source && (number.is_some() || line == "?"))
        .then_some((file, number.filter(|_| file != "??")))
}

/// The hexadecimal number after `prefix`, and the rest.
fn number<'a>(text: &'a str, prefix: &[u8; 3]) -> Option<(u64, &'a str)> {
    let [a, b, c, digits @ ..] = text.as_bytes() else {
        return None;
    };
    let (mut value, mut length) = (0_u64, 0);
    while let Some(digit) = digits
        .get(length)
        .and_then(|&it| char::from(it).to_digit(16))
    {
        (value, length) = ((value << 4) | u64::from(digit), length + 1);
    }
    ([*a, *b, *c] == *prefix && (1..=16).contains(&length)).then(|| (value, &text[3 + length..]))
}

/// Where the demangled Rust name that ends `head` begins. Within brackets it may have spaces.
fn start_of_path(head: &str) -> Option<usize> {
    let mut depth = 0_usize;
    for (at, c) in head.char_indices().rev() {
        match c {
            '>' if head[..at].ends_with('-') => {}
            '>' | ')' | ']' | '}' => depth += 1,
            '<' | '(' | '[' | '{' => depth = depth.checked_sub(1)?,
            ' ' if depth == 0 => return Some(at + 1),
            _ => {}
        }
    }
    (depth == 0).then_some(0)
}

/// Drops the hashes that c++filt leaves in, so that the name is the one that the symbol gives.
fn without_hashes(path: &str) -> String {
    let is_hash = |text: &str| text.len() >= 8 && text.bytes().all(|it| it.is_ascii_hexdigit());
    let path = match path.rsplit_once("::h") {
        Some((path, hash)) if is_hash(hash) => path,
        _ => path,
    };
    let mut pieces = path.split('[');
    let mut plain = pieces.next().unwrap_or("").to_owned();
    for piece in pieces {
        match piece.split_once(']') {
            Some((hash, rest)) if is_hash(hash) => plain += rest,
            _ => plain.extend(["[", piece]),
        }
    }
    plain
}

/// Splits `head` into a prefix and the function or bare address that ends it.
fn function(head: &str) -> Option<(&str, Frame)> {
    let (bytes, mut start) = (head.as_bytes(), head.len());
    while start > 0
        && matches!(bytes[start - 1], b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'.' | b'$')
    {
        start -= 1;
    }
    let (mut prefix, word) = head.split_at(start);
    let mut frame = Frame::default();
    if bytes[..start].ends_with(b"::") || word.is_empty() && head.ends_with(['>', '}']) {
        let (prefix, path) = head.split_at(start_of_path(head)?);
        frame.symbol = Some(without_hashes(path));
        return path.contains("::").then_some((prefix, frame));
    }
    // Big-endian ppc64 puts a dot before each function.
    let name = word.trim_start_matches('.');
    if name.as_bytes().first()?.is_ascii_digit() {
        let digits = name.strip_prefix("0x").filter(|digits| digits.len() >= 8)?;
        frame.address = Some(Address::parse(digits)?);
    } else {
        frame.symbol = Some(name.into());
    }
    // Linux 2.6 wrote `:module:function`.
    if let Some((before, name)) = prefix.strip_suffix(':').and_then(|it| it.rsplit_once(':')) {
        if is_module(name) && (before.is_empty() || before.ends_with(' ')) {
            (prefix, frame.module) = (before, Some(name.into()));
        }
    }
    Some((prefix, frame))
}

/// Where the function's name ends, in a line that has no offset.
fn end_of_name(line: &str) -> usize {
    let mut end = 0;
    for word in line.split_inclusive(' ') {
        if word.contains(':') && place(word.trim_end()).is_some() {
            break;
        }
        end += word.len();
    }
    let head = line[..end].trim_end();
    let head = head.strip_suffix(" at").unwrap_or(head);
    match head.rfind(" [") {
        Some(at) if module(&head[at + 1..]).is_some_and(|(_, rest)| rest.is_empty()) => at,
        _ => head.trim_end_matches("()").len(),
    }
}

impl FrameLine<'_> {
    /// Reads the module and the source lines, which come in either order.
    fn read_tail(&mut self, tail: &str) {
        let (mut rest, mut places) = (tail.trim_start(), Vec::new());
        while !rest.is_empty() {
            let (word, after) = rest.split_once(' ').unwrap_or((rest, ""));
            let has_module = self.frame.module.is_some();
            rest = if word == "[inline]" {
                self.inlined = true;
                after
            } else if let Some((name, after)) = module(rest).filter(|_| !has_module) {
                self.frame.module = Some(name.into());
                after.trim_start()
            } else if let Some((file, line)) = place(word) {
                self.had_place = true;
                places.extend(line.map(|line| (file, line)));
                after
            } else if word == "(discriminator" && after.contains(')') {
                after.split_once(' ').map_or("", |(_, after)| after)
            } else if word == "at" && after.split(' ').next().and_then(place).is_some() {
                after
            } else if !has_module
                && self.had_place
                && tail[..tail.len() - rest.len()].ends_with(") ")
                && is_module(word)
                && !after.starts_with(char::is_alphanumeric)
            {
                // decode_stacktrace.sh drops a module's brackets.
                self.frame.module = Some(word.into());
                after
            } else {
                let is_damage = rest.starts_with(|c: char| c.is_alphanumeric() || "_+".contains(c))
                    || rest.starts_with('/') && !rest[1..].starts_with(['/', '*'])
                    || rest.contains("+0x")
                    || rest.starts_with('[') && !rest.contains(']')
                    || rest.starts_with('(') && !rest.contains(')');
                self.note = if is_damage {
                    Note::Doubtful
                } else {
                    Note::Marked
                };
                break;
            };
        }
        // decode_stacktrace.sh lists inlined lines without their functions. Take the innermost one
        // that is not in a header, as that is what called the allocator.
        let own = places.iter().find(|(file, _)| !file.ends_with(".h"));
        if let Some(&(file, line)) = own.or(places.last()) {
            self.frame.source = vec![Location {
                function: self.frame.function(),
                file: file.into(),
                line,
            }];
        }
    }
}

pub fn parse(line: &str) -> Option<FrameLine<'_>> {
    let offset = memchr::memchr_iter(b'+', line.as_bytes())
        .find_map(|at| Some((at, number(&line[at..], b"+0x")?)));
    let end = offset.map_or_else(|| end_of_name(line), |(at, _)| at);
    let (prefix, mut frame) = function(&line[..end])?;
    let mut tail = &line[end..];
    if let Some((_, (offset, rest))) = offset {
        frame.symbol.as_ref()?;
        let (size, after) = number(rest, b"/0x").unzip();
        (frame.offset, frame.size, tail) = (Some(offset), size, after.unwrap_or(rest));
    }
    let lead = prefix.trim_ascii_end();
    // The kernel marks a guess in a stack dump so. kmemleak makes none.
    if lead.as_bytes().last() == Some(&b'?') {
        return None;
    }
    let address = lead.strip_suffix(">]").and_then(|rest| rest.rfind("[<"));
    let mut found = FrameLine {
        prefix: &prefix[..address.unwrap_or(prefix.len())],
        had_address: address.is_some(),
        frame,
        inlined: false,
        had_place: false,
        note: Note::None,
    };
    if !tail.is_empty() {
        found.read_tail(tail);
    }
    Some(found)
}
