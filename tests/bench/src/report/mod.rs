// SPDX-License-Identifier: GPL-2.0

//! The half that runs on the host: Markdown tables and a chart from one run's samples.

mod chart;
mod figures;
mod targets;

use crate::samples::{Run, Setup};
pub use chart::chart;

const OURS: Setup<'_> = Setup::new("ref", "ours");
const DEPTH_1: Setup<'_> = Setup::new("ref", "ours:depth=1");
const SAMPLE_100: Setup<'_> = Setup::new("ref", "ours:sample=100");
const IN_TREE: Setup<'_> = Setup::new("ref", "in-tree");
const PROFILING: Setup<'_> = Setup::new("ref", "profiling");
const OURS_ON_STOCK: Setup<'_> = Setup::new("stock", "ours");
const OURS_ON_6_12: Setup<'_> = Setup::new("6.12", "ours");
const OURS_ON_FP: Setup<'_> = Setup::new("fp", "ours");
const BCC: Setup<'_> = Setup::new("stock", "bcc");

/// The loads that measure the cost of an operation, and their titles.
const COSTS: [(&str, &str); 5] = [
    ("pair", "kmalloc(64) + kfree"),
    ("mixed", "100,000 mixed objects"),
    ("exec", "Fork and exec"),
    ("files", "File create and unlink"),
    ("tcp", "Loopback TCP"),
];

/// More of them, which only some detectors run.
const MORE_COSTS: [(&str, &str); 6] = [
    ("stacks", "The pair from 1,024 stacks"),
    ("open", "Open and close in `/proc`"),
    ("unix", "Unix socket round trip"),
    ("faults", "Anonymous page fault"),
    ("huge", "Huge page fault"),
    ("tmpfs", "Page written to tmpfs"),
];

/// The loads whose writes to shared cache lines are counted, and their titles.
const WRITES: [(&str, &str); 3] = [
    ("writes.bursts", "Bursts on 4 CPUs"),
    ("writes.remote", "Frees on another CPU"),
    ("writes.faults", "Page faults on 4 CPUs"),
];

pub fn tables(run: &Run<'_>) -> String {
    let mut parts = vec![provenance(run), targets::table(run), figures::tables(run)];
    parts.retain(|part| !part.is_empty());
    format!("\n{}\n", parts.join("\n"))
}

fn provenance(run: &Run<'_>) -> String {
    let mut text = format!("Host: {}.\n", run.about("host"));
    let facts = [
        ("ref", "`ref` is Linux"),
        ("stock", "`stock` is Linux"),
        ("6.12", "`6.12` is Linux"),
        ("fp", "`fp` is Linux"),
        ("accelerator", "Guests with one CPU ran under"),
        ("sharing accelerator", "Guests with two ran under"),
    ];
    for (key, words) in facts
        .into_iter()
        .filter(|(key, _)| run.about(key) != "unknown")
    {
        text += &format!("{words} {}.\n", run.about(key));
    }
    text
}

fn detector_title(setup: Setup<'_>) -> String {
    match setup.detector {
        "none" => "No detector".into(),
        "in-tree" => "In-tree kmemleak".into(),
        "profiling" => "Allocation profiling".into(),
        "bcc" => "bcc memleak".into(),
        ours => ours.replacen("ours", "kmemleak-rs", 1).replace(':', " "),
    }
}

/// A whole number with its thousands set apart.
fn grouped(value: f64) -> String {
    let mut text = format!("{:.0}", value.abs());
    for position in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(position, ',');
    }
    if value.round() < 0.0 {
        text.insert(0, '-');
    }
    text
}

/// A Markdown table whose columns line up in a terminal too. With no rows it is empty.
fn markdown(header: Vec<String>, rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let width = |column: usize| {
        let cells = rows
            .iter()
            .chain([&header])
            .map(|row| row[column].chars().count());
        cells.max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    let rule: Vec<String> = widths.iter().map(|&width| "-".repeat(width)).collect();
    let mut text = String::new();
    for row in [&header, &rule].into_iter().chain(&rows) {
        for (cell, width) in row.iter().zip(&widths) {
            text += &format!("| {cell:width$} ");
        }
        text += "|\n";
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_are_set_apart() {
        let values = [0.2, 999.0, 999.6, 123456.0, -1234567.0];
        assert_eq!(
            values.map(grouped),
            ["0", "999", "1,000", "123,456", "-1,234,567"]
        );
    }
}
