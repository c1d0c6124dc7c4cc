// SPDX-License-Identifier: GPL-2.0

//! One page that needs nothing else, and charts for it. It is well-formed XML too.

use super::amount;
use crate::escape::xml;

const STYLE: &str = "\
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1200px; margin: 0 auto; padding: 24px }
h1 { font-size: 26px; line-height: 1.25; margin: 0 } h2 { font-size: 20px; margin: 32px 0 12px } h3 { font-size: 17px; margin: 0 0 8px }
p { margin: 4px 0; overflow-wrap: anywhere } .faint { color: #57606a }
svg { max-width: 100%; height: auto }
.row { display: flex; flex-wrap: wrap; gap: 12px 32px; align-items: flex-start } .row > div { flex: 1 1 440px; min-width: 0 }
article { border: 1px solid #d0d7de; border-left: 5px solid #8c959f; border-radius: 6px; padding: 16px; margin: 12px 0 }
article.fault { border-left-color: #c2410c }
code, pre { font: 13px/1.5 ui-monospace, monospace; background: #f3f5f7; border-radius: 4px } code { padding: 2px 6px } pre { padding: 12px; overflow-x: auto }
summary { cursor: pointer; color: #57606a; margin-top: 8px }
table { border-collapse: collapse; width: 100% } td, th { padding: 3px 8px; border-bottom: 1px solid #e6e9ed; text-align: right }
td:first-child, th:first-child { text-align: left } td + td { white-space: nowrap } td svg { margin-right: 8px } tfoot { font-weight: bold }
";

/// `body` is markup.
pub fn page(title: &str, body: &str) -> String {
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8"/>
<meta name="viewport" content="width=device-width, initial-scale=1"/>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'"/>
<title>{}</title>
<style>
{STYLE}</style>
</head>
<body>
{body}</body>
</html>
"#,
        xml(title)
    )
}

/// One thing in a chart.
pub struct Series<'a, T> {
    pub name: &'a str,
    pub colour: &'a str,
    pub bytes: T,
}

pub fn swatch(colour: &str) -> String {
    format!(
        r#"<svg width="12" height="12"><rect width="12" height="12" rx="2" fill="{colour}"/></svg>"#
    )
}

/// The parts of a whole, side by side.
pub fn bar(parts: &[Series<'_, f64>]) -> String {
    const WIDTH: f64 = 1200.0;
    let total: f64 = parts.iter().map(|part| part.bytes).sum();
    let mut out = format!(r#"<svg viewBox="0 0 {WIDTH} 40" role="img" font-size="14">"#);
    let mut x = 0.0;
    for Series {
        name,
        colour,
        bytes,
    } in parts
    {
        let width = WIDTH * bytes / total.max(1.0);
        let caption = xml(&format!("{name}, {}", amount(*bytes)));
        put!(
            out,
            r#"<rect x="{x:.1}" width="{width:.1}" height="40" fill="{colour}"><title>{caption}</title></rect>"#
        );
        if width > 8.0 * caption.len() as f64 + 16.0 {
            put!(
                out,
                r##"<text x="{:.1}" y="25" fill="#fff">{caption}</text>"##,
                x + 8.0
            );
        }
        x += width;
    }
    out + "</svg>"
}

/// Bytes over seconds, on a scale that includes zero.
pub fn lines(title: &str, times: &[f64], all: &[Series<'_, Vec<f64>>]) -> String {
    const LEFT: f64 = 84.0;
    const RIGHT: f64 = 430.0;
    const TOP: f64 = 32.0;
    const BOTTOM: f64 = 176.0;
    let values = || all.iter().flat_map(|series| &series.bytes).copied();
    let (low, high) = (values().fold(0.0, f64::min), values().fold(1.0, f64::max));
    let end = times.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let x = |time: f64| LEFT + (RIGHT - LEFT) * time / end;
    let y = |bytes: f64| BOTTOM - (BOTTOM - TOP) * (bytes - low) / (high - low);

    let mut out = String::new();
    put!(
        out,
        r##"<svg width="440" height="200" viewBox="0 0 440 200" role="img" font-size="12" fill="#57606a">"##
    );
    put!(
        out,
        r#"<text x="{LEFT}" y="16" font-weight="bold">{}</text>"#,
        xml(title)
    );
    // Zero gets a label where there is room for one.
    let has_room = y(0.0) - TOP > 14.0 && BOTTOM - y(0.0) > 14.0;
    for level in [low, if has_room { 0.0 } else { (low + high) / 2.0 }, high] {
        let (at, sign) = (y(level), if level < 0.0 { "-" } else { "" });
        put!(
            out,
            r##"<path d="M{LEFT} {at:.1}H{RIGHT}" stroke="#d0d7de"/>"##
        );
        put!(
            out,
            r#"<text x="{}" y="{:.1}" text-anchor="end">{sign}{}</text>"#,
            LEFT - 6.0,
            at + 4.0,
            amount(level.abs())
        );
    }
    for (time, anchor) in [(0.0, "start"), (end / 2.0, "middle"), (end, "end")] {
        put!(
            out,
            r#"<text x="{:.1}" y="194" text-anchor="{anchor}">{time:.0} s</text>"#,
            x(time)
        );
    }
    for series in all {
        let points: Vec<_> = (times.iter().zip(&series.bytes))
            .map(|(time, bytes)| format!("{:.1},{:.1}", x(*time), y(*bytes)))
            .collect();
        put!(
            out,
            r#"<polyline points="{}" fill="none" stroke="{}" stroke-width="2.5" stroke-linejoin="round"><title>{}</title></polyline>"#,
            points.join(" "),
            series.colour,
            xml(series.name)
        );
    }
    out + "</svg>"
}
