// SPDX-License-Identifier: GPL-2.0

//! Suspects, for people.

use super::{Mention, Suspect, Suspects};
use crate::escape;
use crate::format::put;
use crate::format::text::{Style, frames, site};
use crate::model::{Tally, cache_label, plural};

pub fn headline(group: &Suspect) -> String {
    let Tally { bytes, count } = group.own;
    let what = match group.kind.as_str() {
        "pages" => format!(
            "{} of pages that nothing refers to",
            plural(count, "allocation")
        ),
        "vmalloc" => format!("{} older than the detector", plural(count, "vmalloc area")),
        _ => format!("{} older than the detector", plural(count, "object")),
    };
    let holds = (group.holds.count > 0).then(|| format!(", holding {}", group.holds));
    format!(
        "Suspected: {} in {what}{}",
        plural(bytes, "byte"),
        holds.unwrap_or_default()
    )
}

/// `ops+0x8 [module]`, or what is known of an address that has no symbol.
pub fn mention(Mention { target, .. }: &Mention) -> String {
    if target.symbol.is_none() {
        return format!(
            "{}, perhaps of a module that has been unloaded",
            target.name()
        );
    }
    let name = if target.offset == Some(0) {
        target.name()
    } else {
        target.position()
    };
    let module = target.module.as_ref().map(|module| format!(" [{module}]"));
    escape::line(&(name + &module.unwrap_or_default()))
}

pub fn group(group: &Suspect, style: Style) -> String {
    let mut out = String::new();
    let known = if group.known {
        " (in the baseline)"
    } else {
        ""
    };
    put!(out, "{}{known}", style.bold(&headline(group)));
    if let Some(stack) = &group.stack {
        put!(out, "  allocated  at {}", style.bold(&site(stack)));
    } else if let Some(cache) = &group.cache {
        put!(
            out,
            "  cache      {}",
            style.bold(&cache_label(cache, group.cache_shared))
        );
    } else {
        put!(out, "  allocated  by kmalloc, too large for a cache");
    }
    put!(out, "  id         {}", escape::line(&group.fingerprint));
    if let Some(holder) = &group.held_by {
        put!(out, "  held by    {}", escape::line(holder));
    }
    let is_mixed = group.likeness.as_deref() == Some("mixed");
    put!(
        out,
        "  example    {}{}",
        group.example,
        if is_mixed { " (the others differ)" } else { "" }
    );
    if !group.text.is_empty() {
        put!(out, "    has the text {}", escape::quoted(&group.text));
    }
    for each in &group.symbols {
        put!(
            out,
            "    at offset {}, points to {}",
            each.at,
            mention(each)
        );
    }
    if let Some(Tally { count, .. }) = group.presumed {
        put!(
            out,
            "  presumed   {count} of them, which some number matches, probably by chance"
        );
    }
    if let Some(Tally { count, .. }) = group.numbered {
        put!(
            out,
            "  left out   {count} more, which may be known by frame number or physical address"
        );
    }
    if let Some(stack) = group.stack.as_ref().filter(|_| group.is_pages()) {
        frames(&mut out, "    ", stack.callers(), style);
    }
    for (index, newer) in group.newer.iter().enumerate() {
        let (leaks, id) = (
            plural(newer.count, "newer leak"),
            escape::line(&newer.fingerprint),
        );
        put!(
            out,
            "  like       {leaks} from {}, id {id}",
            style.bold(&site(&newer.stack))
        );
        if index == 0 || style.verbose {
            frames(&mut out, "    ", newer.stack.callers(), style);
        }
    }
    out
}

/// The groups, and what was left out of them.
pub fn all(suspects: &Suspects, style: Style) -> String {
    let (mut out, census) = (String::new(), &suspects.census);
    for shown in suspects
        .groups
        .iter()
        .filter(|group| !group.known || style.verbose)
    {
        put!(out, "{}", group(shown, style));
    }
    for shown in suspects.below_floor.iter().filter(|_| style.verbose) {
        put!(
            out,
            "Below the noise floor. {}",
            group(shown, Style::default())
        );
    }
    if census.wanted.older {
        put!(
            out,
            "Older objects below the noise floor ({} objects and {} KiB in a group, or {} MiB): {}.",
            census.floor.count,
            census.floor.bytes >> 10,
            census.floor.bytes_alone >> 20,
            census.noise
        );
    }
    if census.suppressed.count > 0 {
        put!(out, "Suppressed suspects: {}.", census.suppressed);
    }
    out
}

/// A sentence for the report's last line.
pub fn summary(suspects: &Suspects) -> String {
    let new: Tally = suspects.failing().map(|group| group.own).sum();
    match (new.count, suspects.groups.is_empty()) {
        (0, true) => "No suspects.".into(),
        (0, false) => "No new suspects.".into(),
        _ => format!("Suspected: {new}."),
    }
}
