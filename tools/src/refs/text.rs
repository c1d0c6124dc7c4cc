// SPDX-License-Identifier: GPL-2.0

//! A verdict, for people.

use super::verdict::{Fates, Suspect, Verdict};
use crate::escape;
use crate::format::put;
use crate::format::text::{self, Style};
use crate::model::{Stack, plural};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// Suspects that are shown with their backtraces, and the frames of each.
const IN_FULL: usize = 3;
const FRAMES: usize = 8;
/// Lines of each list that follows them.
const LISTED: usize = 10;

/// What was watched.
pub struct Heading<'a> {
    pub type_name: &'a str,
    /// Where the objects are allocated, or `None` for network devices.
    pub origin: Option<&'a Stack>,
    /// How many objects there were, watched or not.
    pub matched: u64,
    pub unwatched: &'a [String],
}

impl Heading<'_> {
    /// With its line end, or nothing for devices.
    pub fn origin_line(&self) -> String {
        let name = escape::line(self.type_name);
        let line = |origin| format!("struct {name}, allocated at {}\n", text::site(origin));
        self.origin.map(line).unwrap_or_default()
    }

    fn noun(&self) -> &'static str {
        self.origin.map_or("device", |_| "object")
    }

    fn fates(&self, fates: &Fates) -> String {
        let (stuck, live) = match self.origin {
            Some(_) => ("leaked", "still referenced"),
            None => ("unregistered and still held", "still registered"),
        };
        let parts = [
            (fates.stuck, stuck),
            (fates.live, live),
            (fates.freed, "freed"),
        ];
        let parts: Vec<_> = (parts.iter().filter(|part| part.0 > 0))
            .map(|(count, fate)| format!("{count} {fate}"))
            .collect();
        match parts.is_empty() {
            true => "none to its end".into(),
            false => parts.join(", "),
        }
    }
}

/// The name of the function at a stack's site.
fn function(stack: &Stack) -> String {
    let name = stack.site.as_ref().map(|site| site.innermost_function());
    escape::line(&name.unwrap_or_else(|| "an unknown place".into()))
}

fn amount(suspect: &Suspect, heading: &Heading<'_>) -> String {
    format!(
        "{} to {}",
        plural(suspect.references, "reference"),
        plural(suspect.objects.len() as u64, heading.noun())
    )
}

fn suspect(out: &mut String, suspect: &Suspect, heading: &Heading<'_>, style: Style) {
    let state = match suspect.stuck {
        0 => "Not dropped yet",
        _ => "Never dropped",
    };
    let headline = format!("{state}: {}", amount(suspect, heading));
    put!(
        out,
        "{}, in {}",
        style.bold(&headline),
        escape::line(&suspect.count)
    );
    let site = style.bold(&text::site(&suspect.stack));
    match suspect.first {
        true => put!(out, "  taken      at {site}, as the first reference"),
        false => put!(out, "  taken      at {site}"),
    }
    if let Some(usual) = &suspect.usual_put {
        put!(out, "  usual put  at {}", text::site(usual));
    }
    text::frames(out, "    ", suspect.stack.frames.iter().take(FRAMES), style);
    for other in suspect.alternatives.iter().take(IN_FULL) {
        put!(out, "  or perhaps at {}", text::site(other));
    }
    put!(out);
}

fn list(out: &mut String, title: &str, lines: &[String]) {
    if lines.is_empty() {
        return;
    }
    put!(out, "{title}");
    for line in lines.iter().take(LISTED) {
        put!(out, "  {line}");
    }
    if lines.len() > LISTED {
        put!(
            out,
            "  and {} more; -f json has them all",
            lines.len() - LISTED
        );
    }
    put!(out);
}

/// One line for each two functions, the busiest first.
fn balanced(verdict: &Verdict) -> Vec<String> {
    let mut sums = BTreeMap::<_, u64>::new();
    for pair in &verdict.balanced {
        let get = pair.get.as_ref().map_or("(earlier)".into(), function);
        *sums.entry((get, function(&pair.put))).or_default() += pair.references;
    }
    let mut sums: Vec<_> = sums.into_iter().collect();
    sums.sort_by_key(|&(_, references)| Reverse(references));
    let line = |((get, put), references)| format!("{references:6}  {get} -> {put}");
    sums.into_iter().map(line).collect()
}

fn conclusion(verdict: &Verdict, heading: &Heading<'_>) -> String {
    let noun = heading.noun();
    let is_stuck = verdict.counts.iter().any(|count| count.fates.stuck > 0);
    let has_incomplete = verdict
        .counts
        .iter()
        .any(|count| count.fates.incomplete > 0);
    match verdict.suspects.first() {
        Some(first) if first.first && first.alternatives.is_empty() && heading.origin.is_some() => format!(
            "The put is most likely missing for the first reference, which {} takes. With --uses MEMBER, refs shows who had it last.",
            function(&first.stack)
        ),
        Some(first) => {
            let opening = match first.stuck {
                0 => format!("If the {noun}s should be gone by now, the"),
                _ => "The".into(),
            };
            let taker = function(&first.stack);
            match first.alternatives.len() as u64 {
                0 => format!("{opening} put is most likely missing for the reference that {taker} takes."),
                others => format!(
                    "{opening} put may be missing for the reference that {taker} takes. It is a close call with {}.",
                    plural(others, "other get")
                ),
            }
        }
        None if is_stuck && heading.origin.is_none() => {
            "What holds the device was taken before the command; have the command make the device too.".into()
        }
        None if is_stuck => {
            "No reference was left in what was watched, so another count holds the objects, or their free is missing.".into()
        }
        None if has_incomplete => "Cannot tell: too little was seen.".into(),
        None => format!("Every reference to the {noun}s that were watched was dropped."),
    }
}

pub fn render(verdict: &Verdict, heading: &Heading<'_>, style: Style) -> String {
    let mut out = heading.origin_line();
    for watched in &verdict.counts {
        put!(
            out,
            "Watched {} in {} of {}: {}.",
            escape::line(&watched.count.member),
            watched.fates.watched,
            plural(heading.matched, heading.noun()),
            heading.fates(&watched.fates)
        );
    }
    put!(out);

    let (full, brief) = verdict
        .suspects
        .split_at(verdict.suspects.len().min(IN_FULL));
    for shown in full {
        suspect(&mut out, shown, heading, style);
    }
    let brief: Vec<_> = (brief.iter())
        .map(|other| {
            format!(
                "{}, at {}",
                amount(other, heading),
                text::site(&other.stack)
            )
        })
        .collect();
    list(&mut out, "Also still held:", &brief);
    list(
        &mut out,
        "Gets that seem to have their puts:",
        &balanced(verdict),
    );
    if !heading.unwatched.is_empty() {
        let shown = &heading.unwatched[..heading.unwatched.len().min(IN_FULL)];
        put!(
            out,
            "Other counts, which --count picks: {}.",
            escape::line(&shown.join(", "))
        );
    }
    put!(out, "{}", style.bold(&conclusion(verdict, heading)));
    out
}
