// SPDX-License-Identifier: GPL-2.0

//! A flame graph as SVG. It holds no script, so it shows wherever an image does.
//!
//! The usual library for this is under the CDDL, which a GPL program cannot link.

use super::amount;
use super::folded::Profile;
use crate::escape::{self, xml};

const WIDTH: f64 = 1200.0;
const MARGIN: f64 = 10.0;
const ROW: usize = 18;
const TOP: usize = 58;
/// Of a 12-pixel monospace font.
const CHARACTER: f64 = 7.3;
/// Narrower boxes could not be seen, and are left out.
const NARROWEST: f64 = 0.2;
const KERNEL_HUE: u32 = 22;
const MODULE_HUE: u32 = 190;

/// A function at some depth, over the bytes `start..end` of the whole.
struct Span<'a> {
    name: &'a str,
    depth: usize,
    start: f64,
    end: f64,
}

/// The paths are sorted, so those that share a beginning are next to one another.
fn spans(profile: &Profile) -> Vec<Span<'_>> {
    let mut spans = vec![Span {
        name: "all",
        depth: 0,
        start: 0.0,
        end: 0.0,
    }];
    let mut open = vec![0];
    for (path, bytes) in &profile.0 {
        let start = spans[0].end;
        let shared = open[1..]
            .iter()
            .zip(path)
            .take_while(|(index, name)| spans[**index].name == *name)
            .count();
        open.truncate(shared + 1);
        for name in &path[shared..] {
            spans.push(Span {
                name,
                depth: open.len(),
                start,
                end: start,
            });
            open.push(spans.len() - 1);
        }
        open.iter()
            .for_each(|&index| spans[index].end += *bytes as f64);
    }
    spans
}

/// Warm for the kernel and cool for modules. The shade only tells neighbours apart.
fn colour(name: &str) -> String {
    let hash = name.bytes().fold(0_u32, |hash, byte| {
        hash.wrapping_mul(31).wrapping_add(byte.into())
    });
    let hue = if name.ends_with(']') {
        MODULE_HUE
    } else {
        KERNEL_HUE
    };
    rgb(hue + hash % 24, 66 + hash / 24 % 12)
}

/// `hsl(hue, 80%, lightness%)` as `#rrggbb`. SVG 1.1 has no `hsl()`, and some renderers draw it black.
fn rgb(hue: u32, lightness: u32) -> String {
    let lightness = f64::from(lightness) / 100.0;
    let reach = 0.8 * lightness.min(1.0 - lightness);
    let [red, green, blue] = [0.0, 8.0, 4.0].map(|phase| {
        let step = (phase + f64::from(hue) / 30.0) % 12.0;
        let level = lightness - reach * (step - 3.0).min(9.0 - step).clamp(-1.0, 1.0);
        (level * 255.0).round() as u8
    });
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn caption(name: &str, bytes: f64, width: f64) -> String {
    let room = ((width - 6.0) / CHARACTER) as usize;
    let name = escape::line(name);
    let fits = [format!("{name}, {}", amount(bytes)), name.clone()]
        .into_iter()
        .find(|text| text.chars().count() <= room);
    fits.unwrap_or_else(|| {
        if room < 4 {
            String::new()
        } else {
            format!("{name:.*}..", room - 2)
        }
    })
}

pub fn render(profile: &Profile, title: &str) -> String {
    let mut spans = spans(profile);
    let total = spans[0].end;
    let scale = (WIDTH - 2.0 * MARGIN) / total.max(1.0);
    spans.retain(|span| (span.end - span.start) * scale >= NARROWEST);
    let rows = spans.iter().map(|span| span.depth + 1).max().unwrap_or(0);
    let height = TOP + rows * ROW + 10;

    let mut out = String::new();
    put!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="monospace" font-size="12">"#
    );
    put!(out, "<style>g:hover rect {{ stroke: #000 }}</style>");
    put!(out, r##"<rect width="100%" height="100%" fill="#fff"/>"##);
    put!(
        out,
        r#"<text x="{MARGIN}" y="24" font-size="17" font-weight="bold">{}: {}</text>"#,
        xml(title),
        amount(total)
    );
    put!(
        out,
        r##"<text x="{MARGIN}" y="44" fill="#555">Width is bytes. Callers are below, and the function that allocated is on top. Modules are blue.</text>"##
    );
    for Span {
        name,
        depth,
        start,
        end,
    } in spans
    {
        let bytes = end - start;
        let (x, y, width) = (
            MARGIN + start * scale,
            TOP + (rows - 1 - depth) * ROW,
            bytes * scale,
        );
        put!(
            out,
            "<g><title>{}: {bytes} bytes, {:.1}%</title>",
            xml(name),
            100.0 * bytes / total
        );
        put!(
            out,
            r##"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{}" rx="2" fill="{}" stroke="#fff" stroke-width="0.5"/>"##,
            ROW - 1,
            colour(name)
        );
        put!(
            out,
            r#"<text x="{:.1}" y="{}">{}</text></g>"#,
            x + 3.0,
            y + 13,
            xml(&caption(name, bytes, width))
        );
    }
    put!(out, "</svg>");
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colours_are_plain_rgb() {
        assert_eq!([rgb(30, 70), rgb(200, 70)], ["#f0b375", "#75c7f0"]);
    }

    #[test]
    fn caller_spans_its_callees_and_its_own_bytes() {
        let mut profile = Profile::default();
        for (path, bytes) in [("a b", 3), ("a", 1), ("a c", 2), ("d b", 4)] {
            profile.add(path.split(' ').map(String::from).collect(), bytes);
        }
        let spans: Vec<_> = spans(&profile)
            .iter()
            .map(|s| (s.name, s.depth, s.start as u8, s.end as u8))
            .collect();
        assert_eq!(
            spans,
            [
                ("all", 0, 0, 10),
                ("a", 1, 0, 6),
                ("b", 2, 1, 4),
                ("c", 2, 4, 6),
                ("d", 1, 6, 10),
                ("b", 2, 6, 10)
            ]
        );
    }
}
