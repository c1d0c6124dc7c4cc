// SPDX-License-Identifier: GPL-2.0

//! A diagnosis as a page for a ticket. It has nothing from inside any object.

use super::finding::Finding;
use super::ledger::Use;
use super::{Diagnosis, Line, Memory};
use crate::escape::xml;
use crate::format::html::{self, Series};
use crate::format::text::{self, Style};
use crate::format::{amount, flamegraph, put, signed_amount};
use std::cmp::Reverse;

/// How many of the ledger's lines the chart of changes has.
const CHARTED: usize = 4;

/// Green for what can be had, blue and violet for what is in use, and warm for the kernel's own.
fn colour(what: Use) -> &'static str {
    match what {
        Use::Free => "#4d8a5b",
        Use::PageCache => "#7a9a3a",
        Use::KernelCaches => "#2a9d8f",
        Use::Processes => "#2563eb",
        Use::Tmpfs => "#0891b2",
        Use::HugePages => "#6d4fc2",
        Use::Compressed => "#9b59b6",
        Use::Balloon => "#1e3a8a",
        Use::Gpu => "#5b7fa6",
        Use::Slab => "#c2410c",
        Use::Vmalloc => "#d98a04",
        Use::PerCpu => "#92400e",
        Use::Stacks => "#b08968",
        Use::PageTables => "#a39010",
        Use::Sockets => "#db6a8f",
        Use::Poisoned => "#000000",
        Use::Detector => "#8c959f",
        Use::Unaccounted => "#9f1239",
    }
}

fn series<T>(line: &Line, bytes: T) -> Series<'static, T> {
    Series {
        name: line.label,
        colour: colour(line.name),
        bytes,
    }
}

fn finding(out: &mut String, diagnosis: &Diagnosis, number: Option<usize>, finding: &Finding) {
    let (class, mark, colour) = match number {
        Some(number) => ("fault", format!("{number}. "), colour(Use::Slab)),
        None => ("other", String::new(), colour(Use::Processes)),
    };
    put!(
        out,
        r#"<article class="{class}"><h3>{mark}{}</h3>"#,
        xml(&finding.title)
    );
    put!(out, r#"<div class="row"><div>"#);
    for sentence in finding.sentences(diagnosis.memory.available) {
        put!(out, "<p>{}</p>", xml(&sentence));
    }
    for step in &finding.next {
        let (command, purpose) = (xml(&step.command), xml(&step.purpose));
        put!(
            out,
            r#"<p><code>{command}</code> <span class="faint">{purpose}</span></p>"#
        );
    }
    put!(out, "</div>");
    if finding
        .samples
        .iter()
        .any(|bytes| *bytes != finding.samples[0])
    {
        let series = Series {
            name: &finding.title,
            colour,
            bytes: finding.samples.iter().map(|bytes| *bytes as f64).collect(),
        };
        put!(
            out,
            "{}",
            html::lines("During the watch", &diagnosis.times, &[series])
        );
    }
    put!(out, "</div>");
    if let Some((stack, id)) = finding.stack.as_ref().zip(finding.id.as_ref()) {
        let mut frames = String::new();
        text::frames(&mut frames, "", stack.callers(), Style::default());
        let frames: Vec<_> = frames.lines().map(xml).collect();
        let open = if number == Some(1) { r#" open="""# } else { "" };
        put!(out, "<details{open}><summary>Backtrace {id}</summary>");
        put!(out, "<pre>{}</pre></details>", frames.join("\n"));
    }
    put!(out, "</article>");
}

fn table(out: &mut String, memory: &Memory) {
    let cells = |bytes: i64| {
        let mib = bytes as f64 / f64::from(1 << 20);
        let percent = 100.0 * bytes as f64 / memory.total as f64;
        format!("<td>{mib:.1}</td><td>{percent:.1}%</td>")
    };
    put!(
        out,
        "<table><thead><tr><th>Use</th><th>MiB</th><th>Share</th><th>In the watch</th></tr></thead><tbody>"
    );
    for line in memory.shown() {
        put!(
            out,
            "<tr><td>{}{}</td>{}<td>{}</td></tr>",
            html::swatch(colour(line.name)),
            xml(line.label),
            cells(line.bytes),
            signed_amount(line.change())
        );
    }
    let total = cells(memory.total as i64);
    put!(
        out,
        "</tbody><tfoot><tr><td>MemTotal</td>{total}<td></td></tr></tfoot></table>"
    );
}

fn ledger(out: &mut String, diagnosis: &Diagnosis) {
    let memory = &diagnosis.memory;
    let parts: Vec<_> = (memory
        .shown()
        .map(|line| series(line, line.bytes.max(0) as f64)))
    .collect();
    put!(out, "<h2>Where the memory is</h2>{}", html::bar(&parts));
    put!(out, r#"<div class="row"><div>"#);
    table(out, memory);

    let mut moving: Vec<_> = memory
        .shown()
        .filter(|line| line.name != Use::Free)
        .collect();
    moving.sort_by_key(|line| Reverse(line.change().abs()));
    let change = |line: &&Line| {
        let changes = line
            .samples
            .iter()
            .map(|bytes| (bytes - line.samples[0]) as f64);
        series(line, changes.collect())
    };
    let moving: Vec<_> = moving.iter().take(CHARTED).map(change).collect();
    put!(
        out,
        "</div><section>{}",
        html::lines("The largest changes", &diagnosis.times, &moving)
    );
    for series in &moving {
        put!(
            out,
            "<p>{} {}</p>",
            html::swatch(series.colour),
            xml(series.name)
        );
    }
    put!(out, "</section></div>");
}

pub fn render(diagnosis: &Diagnosis) -> String {
    let mut out = String::new();
    put!(out, "<h1>{}</h1>", xml(&diagnosis.summary));
    put!(
        out,
        r#"<p class="faint">Linux {}, with {} of {} available. {}</p>"#,
        xml(diagnosis
            .kernel
            .as_deref()
            .unwrap_or("of an unknown release")),
        amount(diagnosis.memory.available as f64),
        amount(diagnosis.memory.total as f64),
        xml(&diagnosis.closing())
    );
    for limit in &diagnosis.limits {
        put!(out, "<p>{}</p>", xml(limit));
    }
    for (number, each) in (1..).zip(&diagnosis.findings) {
        finding(&mut out, diagnosis, Some(number), each);
    }
    if !diagnosis.elsewhere.is_empty() {
        put!(out, "<h2>No fault of the kernel's</h2>");
    }
    for each in &diagnosis.elsewhere {
        finding(&mut out, diagnosis, None, each);
    }
    ledger(&mut out, diagnosis);
    if !diagnosis.profile.0.is_empty() {
        put!(out, "<h2>Who allocated it</h2>");
        out += &flamegraph::render(
            &diagnosis.profile,
            "Live kernel memory since the detector was loaded",
        );
    }
    html::page(&diagnosis.summary, &out)
}
