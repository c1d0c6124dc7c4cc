// SPDX-License-Identifier: GPL-2.0

//! A diagnosis for a terminal.

use super::finding::Finding;
use super::{Diagnosis, Verdict};
use crate::escape;
use crate::format::text::Style;
use crate::format::{put, signed_amount};

const WIDTH: usize = 80;
/// With the summary above it, a finding fits a screen of 24 lines.
const HEIGHT: usize = 22;
/// No one sentence may crowd out the others.
const SENTENCE_HEIGHT: usize = 4;
/// How many of the findings beyond the top ones get their title shown.
const TITLES: usize = 20;
const INDENT: &str = "   ";

/// Lines that fit the screen after `indent`. A word that is longer than a line is broken.
fn wrap(text: &str, indent: usize) -> Vec<String> {
    let room = WIDTH - indent;
    let mut lines: Vec<String> = Vec::new();
    for word in escape::line(text).split_whitespace() {
        let word: Vec<_> = word.chars().collect();
        for piece in word.chunks(room) {
            match lines.last_mut() {
                Some(line) if line.chars().count() + piece.len() < room => {
                    line.push(' ');
                    line.extend(piece);
                }
                _ => lines.push(piece.iter().collect()),
            }
        }
    }
    lines
}

fn sentence(text: &str) -> Vec<String> {
    const MORE: &str = " ...";
    let mut lines = wrap(text, INDENT.len());
    if lines.len() > SENTENCE_HEIGHT {
        lines = wrap(text, INDENT.len() + MORE.len());
        lines.truncate(SENTENCE_HEIGHT);
        lines[SENTENCE_HEIGHT - 1] += MORE;
    }
    lines
}

fn paragraph(out: &mut String, text: &str) {
    wrap(text, 0).iter().for_each(|line| put!(out, "{line}"));
}

/// The title and the commands always appear, and between them the sentences that there is room for.
fn finding(out: &mut String, mark: &str, finding: &Finding, available: u64, style: Style) {
    let mut lines: Vec<_> =
        (sentence(&finding.title).iter().map(|line| style.bold(line))).collect();
    let mut steps = Vec::new();
    for step in &finding.next {
        steps.push(format!("$ {}", style.bold(&escape::line(&step.command))));
        let purpose = wrap(&step.purpose, 2 * INDENT.len());
        steps.extend(purpose.iter().map(|line| format!("{INDENT}{line}")));
    }
    let contents: Vec<_> = finding
        .contents
        .iter()
        .map(|text| escape::quoted(text))
        .collect();
    let contents = (!contents.is_empty()).then(|| format!("Text in it: {}.", contents.join(", ")));
    for text in finding.sentences(available).into_iter().chain(contents) {
        let more = sentence(&text);
        if lines.len() + more.len() + steps.len() <= HEIGHT {
            lines.extend(more);
        }
    }
    for (number, line) in lines.iter().chain(&steps).enumerate() {
        put!(out, "{:2} {line}", if number == 0 { mark } else { "" });
    }
    put!(out);
}

fn ledger(out: &mut String, diagnosis: &Diagnosis) {
    let memory = &diagnosis.memory;
    let mut row = |label: &str, bytes: i64, change: String| {
        let percent = 100.0 * bytes as f64 / memory.total as f64;
        let mib = bytes as f64 / f64::from(1 << 20);
        let row = format!("{INDENT}{label:30} {mib:10.1} {percent:5.1}% {change:>13}");
        put!(out, "{}", row.trim_end());
    };
    for line in memory.shown() {
        row(line.label, line.bytes, signed_amount(line.change()));
    }
    row("MemTotal", memory.total as i64, String::new());
}

/// Shows at most `top` findings.
pub fn render(diagnosis: &Diagnosis, top: usize, style: Style) -> String {
    let mut out = String::new();
    (wrap(&diagnosis.summary, 0).iter()).for_each(|line| put!(out, "{}", style.bold(line)));
    let limits = |out: &mut String| {
        diagnosis
            .limits
            .iter()
            .for_each(|limit| paragraph(out, limit))
    };
    if diagnosis.verdict == Verdict::Unknown {
        limits(&mut out);
    }
    put!(out);

    let available = diagnosis.memory.available;
    for (number, each) in (1..).zip(diagnosis.findings.iter().take(top)) {
        finding(&mut out, &format!("{number}."), each, available, style);
    }
    if let Some(rest @ [_, ..]) = diagnosis.findings.get(top..) {
        put!(out, "And {} more, which --top shows in full:", rest.len());
        for each in rest.iter().take(TITLES) {
            for (number, line) in sentence(&each.title).iter().enumerate() {
                put!(out, "{:2} {line}", if number == 0 { "-" } else { "" });
            }
        }
        put!(out);
    }
    if !diagnosis.elsewhere.is_empty() && diagnosis.verdict != Verdict::Elsewhere {
        put!(out, "{}\n", style.bold("No fault of the kernel's:"));
    }
    for each in &diagnosis.elsewhere {
        finding(&mut out, "-", each, available, style);
    }

    let heading = format!(
        "{:33} {:>10} {:>20}",
        "Where the memory is", "MiB", "in the watch"
    );
    put!(out, "{}", style.bold(&heading));
    ledger(&mut out, diagnosis);
    put!(out);
    if diagnosis.verdict != Verdict::Unknown {
        limits(&mut out);
    }
    paragraph(&mut out, &diagnosis.closing());
    out
}
