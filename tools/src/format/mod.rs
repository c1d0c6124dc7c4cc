// SPDX-License-Identifier: GPL-2.0

//! The output formats. Each builds a string, and escapes all that it takes from a record.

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
pub mod json;
mod junit;
pub mod prometheus;
pub mod text;

use crate::leaks::{Report, Role};
use crate::output::Format;

pub fn report(report: &Report, format: Format, style: text::Style) -> String {
    let profile = || {
        let shown = report
            .groups
            .iter()
            .filter(|group| group.role != Role::Suppressed);
        folded::Profile::of_stacks(shown.map(|group| (&group.stack, group.own.bytes)))
    };
    match format {
        Format::Text => text::report(report, style),
        Format::Json => json::report(report),
        Format::Junit => junit::report(report),
        Format::Folded => profile().render(),
        Format::Svg => flamegraph::render(&profile(), "Leaked kernel memory"),
        Format::Prometheus => prometheus::report(report),
    }
}
