// SPDX-License-Identifier: GPL-2.0

//! Logs that keep each message as a string, in JSON, YAML or `key=value`, or that lose line ends.

use super::lines_with;
use crate::saved::line::{self, HEADER};
use serde::de::DeserializeOwned;

/// Whether this is from `journalctl -o json`.
pub fn is_journal(text: &str) -> bool {
    text.trim_start().starts_with('{') && text.contains("\"MESSAGE\"")
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// The JSON value that `text` starts with, and what follows it.
fn json<T: DeserializeOwned>(text: &str) -> Option<(T, &str)> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter();
    Some((values.next()?.ok()?, &text[values.byte_offset()..]))
}

/// The quoted string that `text` starts with, and what follows it.
fn string(text: &str) -> Option<(String, &str)> {
    if let Some(inside) = text.strip_prefix('\'') {
        // YAML doubles a quote that does not end the string.
        let mut end = 0;
        loop {
            end += inside[end..].find('\'')? + 1;
            if !inside[end..].starts_with('\'') {
                return Some((inside[..end - 1].replace("''", "'"), &inside[end..]));
            }
            end += 1;
        }
    }
    let inside = text.strip_prefix('"')?;
    json(text).or_else(|| {
        // YAML has escapes that JSON lacks, such as `\e`.
        let is_end = |at: &usize| !inside[..*at].ends_with('\\');
        let end = inside.match_indices('"').map(|(at, _)| at).find(is_end)?;
        Some((inside[..end].replace("\\\"", "\""), &inside[end + 1..]))
    })
}

/// The key of the string that a record's first line is in. An element of a list has an empty one.
fn key_of<'a>(before: &'a str, after: &str) -> Option<&'a str> {
    if before.trim_start().starts_with("MESSAGE=") {
        return Some("MESSAGE");
    }
    ['"', '\''].into_iter().find_map(|quote| {
        let mut quotes = before.rmatch_indices(quote).map(|(at, _)| at);
        let start = quotes.find(|&at| !before[..at].ends_with('\\'))?;
        let (value, _) = string(&[&before[start..], after].concat())?;
        line::header(&super::tidy(&value))?;
        let lead = before[..start].trim_end();
        let Some(key) = lead.strip_suffix([':', '=']) else {
            return (lead.is_empty() || lead.ends_with(['[', ',', '-'])).then_some("");
        };
        (key.trim_end().trim_end_matches(['"', '\'']))
            .rsplit(|c| !is_word(c))
            .next()
    })
}

/// What follows the next `key:` or `key=`. With no key, the next element of a list.
fn after_key<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    if key.is_empty() {
        let rest = text.trim_start_matches([' ', '\t', '[', ',', '-']);
        return rest.starts_with(['"', '\'']).then_some(rest);
    }
    text.match_indices(key).find_map(|(at, _)| {
        let rest = text[at + key.len()..].trim_start_matches(['"', '\'', ' ']);
        (rest.strip_prefix([':', '='])).filter(|_| !text[..at].ends_with(is_word))
    })
}

/// The value that `text` starts with. The journal gives bytes for a message that is not printable.
fn value(text: &str) -> (String, &str) {
    let text = text.trim_start();
    let bytes = || json(text).map(|(bytes, rest)| (crate::escape::name_from_bytes(bytes), rest));
    (string(text).or_else(bytes)).unwrap_or_else(|| (text.trim_end_matches('}').into(), ""))
}

/// Whether a line without a message only holds the log together, or has one of its other fields.
fn is_structure(line: &str) -> bool {
    let line = line.trim_start_matches([' ', '\t', '-']);
    let is_field =
        |(key, _): (&str, &str)| key.chars().all(is_word) && !key.starts_with("kmemleak");
    let field = line.split_once(": ").filter(|field| is_field(*field));
    (line.starts_with(['"', '{', '}', ']']) || field.or(line.split_once('=')).is_some_and(is_field))
        && !line.contains(HEADER)
}

/// The messages of a structured log. Their key is whichever one a record's first line has.
pub fn messages(text: &str) -> Option<String> {
    let key = lines_with(text, HEADER).find_map(|(before, after)| key_of(before, after));
    let key = key.or_else(|| is_journal(text).then_some("MESSAGE"))?;
    let mut out = String::new();
    for line in text.lines() {
        let mut next = after_key(line, key);
        if next.is_none() && !is_structure(line) {
            out.extend([line, "\n"]);
        }
        while let Some((message, rest)) = next.map(value) {
            out.extend([message.strip_suffix('\n').unwrap_or(&message), "\n"]);
            next = after_key(rest, key);
        }
    }
    Some(out)
}

/// Breaks a line that has had its line ends made spaces, as Markdown does outside a fence.
fn unflatten(flat: &str) -> String {
    let words: Vec<_> = flat.split_whitespace().collect();
    let (mut out, mut row_end) = (String::new(), 0);
    for (index, &word) in words.iter().enumerate() {
        let previous = words[index.saturating_sub(1)];
        let row = words.get(index..index + 16).filter(|_| index >= row_end);
        let is_row = row.is_some_and(|row| row.iter().all(|word| line::is_byte(word)));
        if is_row {
            row_end = index + 16;
        }
        let begins = is_row
            || previous == "bytes):"
            || ["unreferenced", "comm", "hex", "backtrace", "backtrace:"].contains(&word)
            || word.starts_with("[<")
            || word.contains("+0x") && !previous.ends_with(">]");
        out.extend([if begins { "\n" } else { " " }, word]);
    }
    out
}

/// Gives records that are on one line their line ends back.
pub fn break_lines(text: &str) -> Option<String> {
    let is_flat = |from_header: &str| from_header.contains("jiffies");
    lines_with(text, HEADER).find(|(_, after)| is_flat(after))?;
    let mut out = String::new();
    for line in text.lines() {
        let mut spelled = ["\\r\\n", "\\n", "#015#012", "#012"].into_iter();
        if !line.find(HEADER).is_some_and(|at| is_flat(&line[at..])) {
            out += line;
        } else if let Some(end) = spelled.find(|end| line.contains(&format!("):{end}"))) {
            out += &line.replace(end, "\n").replace("\\\"", "\"");
        } else {
            out += &unflatten(line);
        }
        out.push('\n');
    }
    Some(out)
}
