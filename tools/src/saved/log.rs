// SPDX-License-Identifier: GPL-2.0

//! What a log says about the detector, beside its records.

use super::line;
use super::undo::{MAX_LINE, unquote};
use crate::model::plural;
use anyhow::{Result, bail, ensure};
use std::collections::HashSet;

const ANNOUNCEMENT: &str = "new suspected memory leak";
const DISABLED: [&str; 2] = ["leak detector disabled", "Kmemleak disabled"];
const STARTED: &str = "leak detector initialized";

/// Whether this is one of the detector's lines that belong to no record.
pub fn is_message(line: &str) -> bool {
    ([ANNOUNCEMENT, STARTED, "memory scanning thread"]
        .iter()
        .chain(&DISABLED))
    .any(|words| line.contains(words))
}

/// What wrapping and quoting put between two words, or within one.
fn is_filler(c: char) -> bool {
    c.is_whitespace() || matches!(c, '>' | '#' | '|')
}

/// The text before and after each place that has `words`, wherever their line was broken.
fn around<'a>(text: &'a str, words: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    memchr::memchr_iter(words.as_bytes()[0], text.as_bytes()).filter_map(move |at| {
        let mut letters = words.chars().filter(|&c| c != ' ');
        let after = letters.try_fold(&text[at..], |rest, letter| {
            rest.trim_start_matches(is_filler).strip_prefix(letter)
        })?;
        Some((text[..at].trim_end_matches(is_filler), after))
    })
}

/// What is before the last line, and that line without its quoting.
fn split_last_line(text: &str) -> (&str, &str) {
    let starts = text.char_indices().rev().take(MAX_LINE);
    let start = starts.take_while(|&(_, c)| c != '\n').last();
    let (before, line) = text.split_at(start.map_or(text.len(), |(at, _)| at));
    (before.trim_end_matches(is_filler), unquote(line).trim())
}

/// A reply may quote an announcement, which is still one.
fn announced(text: &str) -> u64 {
    let head = |(before, _)| {
        let (earlier, line) = split_last_line(before);
        let earlier = split_last_line(earlier).1;
        let is_wrapped = line.parse::<u64>().is_ok() && earlier.contains("kmemleak");
        let head = [if is_wrapped { earlier } else { "" }, line].concat();
        let digits = head.rsplit(|c: char| !c.is_ascii_digit()).next()?;
        Some((digits.parse::<u64>().ok()?, head.replace(' ', "")))
    };
    let heads: HashSet<_> = around(text, ANNOUNCEMENT).filter_map(head).collect();
    heads.iter().map(|it| it.0).fold(0, u64::saturating_add)
}

fn is_disabled(text: &str) -> bool {
    (DISABLED.iter()).any(|words| around(text, words).next().is_some())
}

fn since_start(text: &str) -> &str {
    around(text, STARTED).last().map_or(text, |it| it.1)
}

/// As printk and journald say it.
fn has_lost_lines(text: &str) -> bool {
    let is_count = |before: &str| before.ends_with(|c: char| c.is_ascii_digit());
    around(text, "printk messages dropped").any(|(before, _)| is_count(before))
        || around(text, "kernel messages").any(|it| is_count(it.0) && it.1.starts_with('\n'))
        || around(text, "kmsg buffer overrun").next().is_some()
}

/// A reason why there may be more leaks than were listed.
pub struct Doubt {
    pub text: String,
    /// It rules out the verdict that nothing is new.
    pub is_grave: bool,
}

pub fn doubts(text: &str, listed: u64) -> Vec<Doubt> {
    let mut doubts = Vec::new();
    let mut add = |text, is_grave| doubts.push(Doubt { text, is_grave });
    let announced = announced(text);
    if announced > listed {
        let leaks = plural(announced, "leak");
        add(
            format!(
                "the log announces {leaks} and lists {listed}; /sys/kernel/debug/kmemleak has them all"
            ),
            true,
        );
    }
    if is_disabled(text) {
        add(
            "the log says that kmemleak was disabled, so later leaks were missed".into(),
            is_disabled(since_start(text)),
        );
    }
    if has_lost_lines(text) {
        add("the log says that it lost some lines".into(), false);
    }
    doubts
}

/// Having no records is good news only from a file that would have shown them.
pub fn ensure_clean(text: &str, is_journal: bool) -> Result<()> {
    ensure!(
        around(text, ANNOUNCEMENT).next().is_none(),
        "this log announces leaks but does not list them; save /sys/kernel/debug/kmemleak instead"
    );
    ensure!(
        !is_disabled(since_start(text)),
        "cannot tell: this log has no records, but says that kmemleak was disabled; the lines before that may say why"
    );
    let lines = text.lines().filter(|text| !text.trim().is_empty());
    let (total, logged) = lines.fold((0, 0), |(total, logged), text| {
        (total + 1, logged + usize::from(line::is_kernel_log(text)))
    });
    if is_journal || logged * 2 >= total {
        Ok(())
    } else if text.contains("\n  allocated  at ") || text.starts_with("No leaks") {
        bail!(
            "not understood: this is kmemleakctl's text, which leaves out too much to be read back; use the report that it was made from, or save one with `-o FILE.json`"
        )
    } else {
        bail!(
            "not understood: this is neither a kmemleak report, a kernel log nor kmemleakctl's JSON; save one with `kmemleakctl report -o FILE.json`"
        )
    }
}
