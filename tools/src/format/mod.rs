// SPDX-License-Identifier: GPL-2.0

//! The output formats. Each escapes all that it takes from a record.

/// Appends a line to a `String`, which cannot fail.
macro_rules! put {
    ($out:expr) => {
        $out.push('\n')
    };
    ($out:expr, $($format:tt)*) => {{
        use std::fmt::Write as _;
        let _ = writeln!($out, $($format)*);
    }};
}
pub(crate) use put;

pub mod flamegraph;
pub mod folded;
pub mod html;
pub mod json;
mod junit;
pub mod pprof;
pub mod prometheus;
pub mod text;

use crate::leaks::{Group, Report, Role};
use crate::output::Format;

/// Bytes, for people: `1.5 MiB`.
pub fn amount(bytes: f64) -> String {
    let units =
        [("GiB", 30), ("MiB", 20), ("KiB", 10)].map(|(name, shift)| (name, f64::from(1 << shift)));
    match units.into_iter().find(|(_, unit)| bytes >= *unit) {
        Some((name, unit)) => format!("{:.1} {name}", bytes / unit),
        None => format!("{bytes:.0} bytes"),
    }
}

/// A change in bytes: `+1.5 MiB`, or nothing for none.
pub fn signed_amount(bytes: i64) -> String {
    match bytes {
        0 => String::new(),
        1.. => format!("+{}", amount(bytes as f64)),
        _ => format!("-{}", amount(-bytes as f64)),
    }
}

fn title(report: &Report) -> &'static str {
    match report.process {
        Some(_) => "Leaked process memory",
        None => "Leaked kernel memory",
    }
}

fn shown(report: &Report) -> impl Iterator<Item = &Group> {
    (report.groups.iter()).filter(|group| group.role != Role::Suppressed)
}

fn folded_profile(report: &Report) -> folded::Profile {
    let mut profile =
        folded::Profile::of_stacks(shown(report).map(|group| (&group.stack, group.own.bytes)));
    for group in report.suspected() {
        let mut path = vec!["(suspected)".to_owned()];
        match &group.stack {
            Some(stack) => path.extend(folded::path(stack)),
            None => path.push(group.cache.clone().unwrap_or(group.kind.clone())),
        }
        profile.add(path, group.own.bytes);
    }
    profile
}

fn pprof_profile(report: &Report) -> pprof::Profile {
    let mut profile = pprof::Profile::new(title(report));
    for group in shown(report) {
        let labels = [("id", &*group.fingerprint), ("role", group.role.name())];
        profile.add(Some(&group.stack), folded::NO_BACKTRACE, group.own, &labels);
    }
    for group in report.suspected() {
        let labels = [("id", &*group.fingerprint), ("role", "suspected")];
        let name = group.cache.as_ref().unwrap_or(&group.kind);
        profile.add(group.stack.as_ref(), name, group.own, &labels);
    }
    profile
}

pub fn report(report: &Report, format: Format, style: text::Style) -> Vec<u8> {
    match format {
        Format::Text | Format::Html => text::report(report, style).into(),
        Format::Json => json::report(report).into(),
        Format::Junit => junit::report(report).into(),
        Format::Folded => folded_profile(report).render().into(),
        Format::Svg => flamegraph::render(&folded_profile(report), title(report)).into(),
        Format::Prometheus => prometheus::report(report).into(),
        Format::Pprof => pprof_profile(report).render(),
    }
}
