// SPDX-License-Identifier: GPL-2.0

//! Text for people.

use crate::leaks::{Group, Report, Role};
use crate::model::{Clue, Frame, Object, Stack, Tally, plural};
use crate::{escape, suspects};
use std::collections::BTreeSet;

/// How many caches, tasks or causes a line names before it counts the rest.
const NAMED: usize = 3;

#[derive(Clone, Copy, Default)]
pub struct Style {
    pub colour: bool,
    /// Every object and every frame.
    pub verbose: bool,
}

impl Style {
    fn paint(self, code: &str, text: &str) -> String {
        if self.colour {
            format!("\x1b[{code}m{text}\x1b[0m")
        } else {
            text.into()
        }
    }

    pub fn bold(self, text: &str) -> String {
        self.paint("1", text)
    }
}

/// `file:line in function [module]`, or the symbol where there is no line.
pub fn site(stack: &Stack) -> String {
    let Some(frame) = &stack.site else {
        return "an unknown place".into();
    };
    escape::line(&match (frame.source.first(), &frame.module) {
        (Some(at), Some(module)) => format!("{at} in {} [{module}]", at.function),
        (Some(at), None) => format!("{at} in {}", at.function),
        (None, _) => frame.to_string(),
    })
}

/// One line for each function, inlined or not, with the source lines in a column.
pub fn frames<'a>(
    out: &mut String,
    indent: &str,
    frames: impl Iterator<Item = &'a Frame>,
    style: Style,
) {
    let frames: Vec<_> = frames.collect();
    if frames.iter().all(|frame| frame.source.is_empty()) {
        // With no column to line up, a large report is spared a copy of each frame.
        for frame in frames {
            out.push_str(indent);
            escape::append_line(out, frame);
            out.push('\n');
        }
        return;
    }
    let mut rows = Vec::new();
    for frame in frames {
        let (outer, inlined) = frame.source.split_last().unzip();
        rows.extend(
            inlined
                .into_iter()
                .flatten()
                .map(|at| (format!("{} (inlined)", at.function), Some(at))),
        );
        rows.push((frame.to_string(), outer));
    }
    let width = rows
        .iter()
        .filter(|row| row.1.is_some())
        .map(|row| row.0.len())
        .max()
        .unwrap_or(0)
        .min(48);
    for (name, at) in rows {
        let name = escape::line(&name);
        match at {
            Some(at) => put!(
                out,
                "{indent}{name:width$}  {}",
                style.paint("36", &escape::line(&at.to_string()))
            ),
            None => put!(out, "{indent}{name}"),
        }
    }
}

fn some_of(names: impl Iterator<Item = String>) -> String {
    let names: BTreeSet<_> = names.collect();
    let list = names
        .iter()
        .take(NAMED)
        .cloned()
        .collect::<Vec<_>>()
        .join(", ");
    if names.len() > NAMED {
        format!("{list} and {} more", names.len() - NAMED)
    } else {
        list
    }
}

/// `0x1234 (8 bytes, kmalloc-8, task "sh", pid 1)`
pub fn object(object: &Object) -> String {
    let mut facts = vec![plural(object.size, "byte")];
    facts.extend(object.origin());
    facts.extend(
        object
            .comm
            .as_deref()
            .map(|comm| format!("task {}", escape::quoted(comm))),
    );
    facts.extend(object.pid.map(|pid| format!("pid {pid}")));
    format!("{} ({})", object.address, facts.join(", "))
}

/// `release [driver]`, or what is known of a module that has gone.
pub fn clue(
    Clue {
        target, unloaded, ..
    }: &Clue,
) -> String {
    let place = match (&target.symbol, target.offset) {
        (None, _) => "somewhere in".into(),
        (Some(_), Some(0)) => target.name(),
        (Some(_), _) => target.position(),
    };
    let module = target.module.as_deref().unwrap_or("?");
    let note = if *unloaded { ", since unloaded" } else { "" };
    escape::line(&format!("{place} [{module}]{note}"))
}

fn contents(out: &mut String, object: &Object) {
    for row in object.bytes().chunks(16) {
        let digits: Vec<_> = row.iter().map(|byte| format!("{byte:02x}")).collect();
        let printable = |byte: &u8| {
            if matches!(byte, b' '..=b'~') {
                char::from(*byte)
            } else {
                '.'
            }
        };
        put!(
            out,
            "             {}  {}",
            digits.join(" "),
            row.iter().map(printable).collect::<String>()
        );
    }
}

pub fn headline(group: &Group) -> String {
    let mut line = match group.role {
        Role::Direct => format!("Direct leak of {}", group.own),
        Role::Indirect => format!("Indirect leak of {}", group.own),
        Role::Referenced => format!("Still referenced: {}", group.own),
        Role::Suppressed => format!("Suppressed: {}", group.own),
    };
    if group.holds.count > 0 {
        line += &format!(
            ", holding {}{}",
            group.holds,
            if group.cycle { " (a cycle)" } else { "" }
        );
    }
    line
}

pub fn group(group: &Group, style: Style) -> String {
    let mut out = String::new();
    let colour = if group.role == Role::Direct && !group.known {
        "1;31"
    } else {
        "1;33"
    };
    let known = if group.known {
        " (in the baseline)"
    } else {
        ""
    };
    put!(out, "{}{known}", style.paint(colour, &headline(group)));
    let allocator = group
        .stack
        .allocator()
        .map(|frame| format!(", by {}", escape::line(&frame.function())));
    put!(
        out,
        "  allocated  at {}{}",
        style.bold(&site(&group.stack)),
        allocator.unwrap_or_default()
    );
    put!(out, "  id         {}", group.fingerprint);
    if !group.held_by.is_empty() {
        put!(
            out,
            "  held by    {}",
            some_of(group.held_by.iter().cloned())
        );
    }
    for found in &group.points_into {
        put!(
            out,
            "  points to  {}, from offset {}",
            style.bold(&clue(found)),
            found.at
        );
    }
    for item in group
        .objects
        .iter()
        .take(if style.verbose { usize::MAX } else { 1 })
    {
        put!(out, "  object     {}", object(item));
        contents(&mut out, item);
    }
    let mut variety = |label: &str, name: fn(&Object) -> Option<String>| {
        if group
            .objects
            .iter()
            .skip(1)
            .any(|object| name(object) != name(&group.objects[0]))
        {
            put!(
                out,
                "  {label:10} {}",
                some_of(group.objects.iter().filter_map(name))
            );
        }
    };
    variety("caches", Object::origin);
    variety("tasks", |object| object.comm.as_deref().map(escape::quoted));
    if style.verbose {
        frames(&mut out, "    ", group.stack.frames.iter(), style);
    } else {
        frames(&mut out, "    ", group.stack.callers(), style);
    }
    out
}

fn summary(report: &Report, style: Style) -> String {
    let (direct, indirect) = (report.total(Role::Direct), report.total(Role::Indirect));
    let causes = report
        .groups
        .iter()
        .filter(|group| group.role == Role::Direct)
        .count();
    let leaked: Tally = [direct, indirect].into_iter().sum();
    let mut line = match (leaked.count, report.errors.is_empty()) {
        (0, _) if report.command.is_some() && report.failing().count > 0 => {
            "An unloaded module left memory behind.".to_owned()
        }
        (0, _) if report.failing_suspects().next().is_some() => "No proven leaks.".to_owned(),
        (0, true) => "No leaks.".to_owned(),
        (0, false) => "No leaks seen.".to_owned(),
        _ => format!("Leaked {leaked}, from {}.", plural(causes as u64, "cause")),
    };
    let known: Tally = report
        .groups
        .iter()
        .filter(|group| group.known && group.role != Role::Suppressed)
        .map(|group| group.own)
        .sum();
    let parts = [
        ("Indirect", indirect),
        ("Still referenced", report.total(Role::Referenced)),
        ("Suppressed", report.total(Role::Suppressed)),
        ("In the baseline", known),
    ];
    for (label, tally) in parts.into_iter().filter(|(_, tally)| tally.count > 0) {
        line += &format!(" {label}: {tally}.");
    }
    if known.count > 0 {
        line += &match (report.failing().count, &report.flaws.missing) {
            (0, None) => " Nothing new.".into(),
            (0, Some(_)) => " Nothing new seen.".into(),
            _ => format!(" New: {}.", report.failing()),
        };
    }
    if let Some(all) = &report.suspects {
        line += &format!(" {}", suspects::text::summary(all));
    }
    style.bold(&line)
}

pub fn report(report: &Report, style: Style) -> String {
    let mut out = String::new();
    if report.module.is_some() && report.groups.is_empty() {
        return out;
    }
    for shown in report
        .groups
        .iter()
        .filter(|group| group.fails() || style.verbose)
    {
        put!(out, "{}", group(shown, style));
    }
    if let Some(all) = &report.suspects {
        out += &suspects::text::all(all, style);
    }
    if !report.rules.is_empty() {
        put!(
            out,
            "Suppressions:\n  {:>8} {:>8} {:>12}  rule",
            "matched",
            "held",
            "bytes"
        );
        for rule in &report.rules {
            let bytes = rule.matched.bytes.saturating_add(rule.holds.bytes);
            let text = escape::line(&format!("{} ({}:{})", rule.rule, rule.file, rule.line));
            put!(
                out,
                "  {:8} {:8} {bytes:12}  {text}",
                rule.matched.count,
                rule.holds.count
            );
        }
        put!(out);
    }
    if report.partial_links && report.groups.len() > 1 {
        put!(
            out,
            "The text shows only each object's first bytes, so some direct leaks may be indirect."
        );
    }
    let mut objects = report.groups.iter().flat_map(|group| &group.objects);
    if let Some(deputy) = objects.find(|object| object.unlisted > 0) {
        let note = match deputy.unlisted_bytes {
            Some(_) => {
                "The detector had room to list only a sample (max_metadata). The total counts every object; what holds what is an estimate."
            }
            None => {
                "The text only counts some objects, so each is taken to be as large as the one that it lists."
            }
        };
        put!(out, "{note}");
    }
    if let Some(why) = &report.flaws.missing {
        put!(out, "There may be more leaks: {}.", escape::line(why));
    } else if report.inaccurate && report.partial_links {
        put!(out, "The log has gaps, so there may be more leaks.");
    } else if report.inaccurate && report.process.is_some() {
        put!(
            out,
            "Some blocks were not judged, so there may be more leaks."
        );
    } else if report.inaccurate {
        put!(
            out,
            "Some allocations were sampled out, filtered or lost, so there may be more."
        );
    }
    put!(out, "{}", summary(report, style));
    out
}
