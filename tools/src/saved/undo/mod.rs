// SPDX-License-Identifier: GPL-2.0

//! Undoes what mail, trackers and logs do to a report, so that the parser sees the kernel's lines.
//!
//! [`encodings`] works on the whole text, and then [`Lines`] on each line. Each step acts only on
//! evidence that it applies, since a task's name or a hex dump may look like anything.

mod html;
mod lines;
mod logs;
mod mail;
mod markup;

pub use lines::{Line, Lines, MAX_LINE};
pub use logs::is_journal;
pub use markup::{quote_depth, tidy, unquote};

use super::decode::plain_lines;
use memchr::{memchr, memrchr};
use std::borrow::Cow;

/// Outermost first. Some trackers escape HTML twice.
pub fn encodings<'a>(text: &'a str, warnings: &mut Vec<String>) -> Cow<'a, str> {
    let mut text = mail::decode(text, warnings).map_or(Cow::Borrowed(text), Cow::Owned);
    for step in [
        logs::messages,
        html::to_text,
        html::to_text,
        logs::break_lines,
    ] {
        if let Some(plainer) = step(&text) {
            text = plain_lines(plainer).into();
        }
    }
    text
}

/// The line that holds the byte `at`, split there.
pub fn line_around(text: &str, at: usize) -> (&str, &str) {
    let (before, after) = text.split_at(at);
    (
        &before[memrchr(b'\n', before.as_bytes()).map_or(0, |end| end + 1)..],
        &after[..memchr(b'\n', after.as_bytes()).unwrap_or(after.len())],
    )
}

/// Each line that holds `words`, split where they first begin.
pub fn lines_with<'a>(text: &'a str, words: &str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let finder = memchr::memmem::Finder::new(words).into_owned();
    let mut rest = text;
    std::iter::from_fn(move || {
        let at = finder.find(rest.as_bytes())?;
        let (before, after) = line_around(rest, at);
        rest = &rest[at + after.len()..];
        Some((before, after))
    })
}
