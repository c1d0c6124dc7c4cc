// SPDX-License-Identifier: GPL-2.0

//! The things that happen to a report on its way to a reader, for the property tests.

use super::properties::pick;
use base64::Engine;
use fastrand::Rng;

type Harm = (&'static str, fn(&mut Rng, &str) -> String);

fn each_line(text: &str, mut change: impl FnMut(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

/// Changes about one frame in four.
fn some_frames(rng: &mut Rng, text: &str, change: fn(&mut Rng, &str) -> String) -> String {
    each_line(text, |line| {
        match line.contains("/0x100") && rng.u8(..4) == 0 {
            true => change(rng, line),
            false => line.into(),
        }
    })
}

fn wrap(line: &str, width: usize, at_space: bool) -> String {
    let Some((limit, _)) = line.char_indices().nth(width) else {
        return line.into();
    };
    let at = line[..limit].rfind(' ').filter(|_| at_space);
    let (head, rest) = at.map_or(line.split_at(limit), |at| {
        (line[..at].trim_end(), &line[at + 1..])
    });
    format!("{head}\n{}", wrap(rest, width, at_space))
}

fn html(rng: &mut Rng, text: &str) -> String {
    let text = html_escape::encode_double_quoted_attribute(text);
    match rng.u8(..3) {
        0 => format!(
            "<html><body><pre class=\"log\">{}</pre>",
            text.replace('+', "&#43;")
        ),
        1 => text.replace("  ", " &nbsp;").replace('\n', "<br />"),
        _ => each_line(&text, |line| {
            format!("<div><span style=\"color:red\">{line}</span></div>")
        }),
    }
}

fn structured_log(rng: &mut Rng, text: &str) -> String {
    let form = rng.u8(..6);
    let json = |text: &str| serde_json::to_string(text).unwrap();
    if form == 0 {
        return format!("{{\"id\": 7, \"body\": {}}}", json(text));
    }
    each_line(text, |line| match form {
        1 => format!(
            "{{\"_PID\":\"1\",\"MESSAGE\":{},\"PRIORITY\":\"4\"}}",
            json(line)
        ),
        2 => format!("{{\n\t\"pri\" : 4,\n\t\"msg\" : {}\n}},", json(line)),
        3 => format!("- lvl: target\n  msg: '{}'", line.replace('\'', "''")),
        4 => format!("level=info text={} unit=kernel", json(line)),
        _ => format!(
            "{{\"log\":{},\"stream\":\"stdout\"}}",
            json(&format!("{line}\r\n"))
        ),
    })
}

fn mail(encoding: &str, body: &str) -> String {
    format!(
        "Subject: a leak\nContent-Type: multipart/mixed; boundary=\"b1\"\n\n--b1\n\
         Content-Transfer-Encoding: {encoding}\nContent-Type: text/plain\n\n{body}\n\n--b1--\n"
    )
}

/// Text that a reader cannot always tell from a record's own.
pub const PROSE: [Harm; 3] = [
    ("remarks", |rng, text| {
        some_frames(rng, text, |rng, line| {
            line.to_owned()
                + pick(
                    rng,
                    &[
                        "\nIs it this one?",
                        "\n\nSee above.\n",
                        " is the one",
                        "\n[why]",
                    ],
                )
        })
    }),
    ("cuts", |rng, text| {
        let first = text
            .lines()
            .position(|line| line.contains("/0x100"))
            .unwrap();
        let mut lines: Vec<_> = text.lines().collect();
        lines.insert(first, pick(rng, &["[snip]", "    ...", "<3 lines cut>"]));
        lines.join("\n")
    }),
    ("another trace", |_, text| {
        format!("{text}\nIt is freed by\n\n    put+0x1/0x9\n")
    }),
];

/// In the order in which they can happen.
pub const LAYOUT: [Harm; 9] = [
    ("other messages", |rng, text| {
        some_frames(rng, text, |rng, line| {
            // Only what a program prints can be broken into.
            let at = if line.starts_with(' ') {
                rng.usize(..=line.len())
            } else {
                0
            };
            format!(
                "{}[  9.000001] usb 1-1: new device\n{}",
                &line[..at],
                &line[at..]
            )
        })
    }),
    ("terminal", |_, text| {
        each_line(text, |line| wrap(line, 80, false))
    }),
    ("notes", |rng, text| {
        some_frames(rng, text, |rng, line| {
            line.to_owned()
                + pick(
                    rng,
                    &[
                        "  <-- here",
                        " [1]",
                        " (*)",
                        " // leaks",
                        " \u{2190} this",
                        " [snip]",
                    ],
                )
        })
    }),
    ("colour", |rng, text| {
        let end = pick(rng, &["\x1b[0m", "\x1b(B\x1b[m", "^[[0m\x1b[K", "#033[m"]);
        each_line(text, |line| format!("\x1b[1;31m{line}{end}"))
    }),
    ("fence", |rng, text| {
        let fences = [
            ("```", "```"),
            ("{{{\n", "\n}}}"),
            ("{code}", "{code}"),
            ("[code]", "[/code]"),
        ];
        let (open, close) = rng.choice(fences).unwrap();
        format!("{open}{}{close}\n", text.trim_end())
    }),
    ("mail's wrapping", |rng, text| {
        let width = rng.usize(64..80);
        each_line(text, |line| wrap(line, width, true))
    }),
    ("double spacing", |_, text| text.replace('\n', "\n\n")),
    ("quoting", |rng, text| {
        let quote = pick(rng, &["> ", ">> ", "> > "]);
        each_line(text, |line| format!("{quote}{line}"))
    }),
    ("a reply", |rng, text| {
        let quoted = text
            .lines()
            .take(rng.usize(1..12))
            .map(|line| format!("> {line}\n"));
        format!(
            "{text}\nOn Monday you wrote:\n{}\nThanks.\n",
            String::from_iter(quoted)
        )
    }),
];

/// Innermost first.
pub const ENCODINGS: [Harm; 4] = [
    ("HTML", html),
    ("structured log", structured_log),
    ("quoted-printable", |_, text| {
        mail(
            "quoted-printable",
            &quoted_printable::encode_to_str(text.replace('\n', "\r\n")),
        )
    }),
    ("base64", |_, text| {
        mail(
            "BASE64",
            &wrap(&base64::prelude::BASE64_STANDARD.encode(text), 76, false),
        )
    }),
];
