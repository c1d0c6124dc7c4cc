// SPDX-License-Identifier: GPL-2.0

//! What is put on one line for show: colours, fences, emphasis and quoting.

use std::borrow::Cow;

/// The escape character, as pagers, syslog and loggers spell it out.
const ESCAPES: [&str; 7] = ["^[", "#033", "\\033", "\\x1b", "\\u001b", "\\e", "\u{241b}"];
/// Those of Markdown, Jira and forums.
const MARKS: [&str; 8] = [
    "`",
    "~~~",
    "**",
    "{code}",
    "{noformat}",
    "{quote}",
    "[code]",
    "[/code]",
];

/// Whether the line has nothing that any markup, colour code or odd space begins with.
fn is_plain(line: &str) -> bool {
    // With no early exit, this is done many bytes at a time.
    let is_odd = |byte| matches!(byte, ..b' ' | b'#' | b'*' | b'\\' | b'^' | b'`' | b'{'..);
    !line
        .bytes()
        .fold(false, |has_odd, byte| has_odd | is_odd(byte))
        && !line.ends_with("code]")
        && !line.starts_with("[code")
}

fn with_single_spaces<'a>(words: impl Iterator<Item = &'a str>, room: usize) -> Cow<'static, str> {
    let mut line = String::with_capacity(room);
    words.for_each(|word| line.extend([word, " "]));
    line.pop();
    line.into()
}

fn without_colours(line: &str) -> String {
    let mut line = line.replace('\t', " ");
    for escape in ESCAPES {
        if line.contains(escape) {
            for next in ['[', '('] {
                line = line.replace(&format!("{escape}{next}"), &format!("\x1b{next}"));
            }
        }
    }
    if line.contains(char::is_control) {
        line = strip_ansi_escapes::strip_str(line);
    }
    line
}

/// Drops colours and markup, and makes each run of white space one space.
pub fn tidy(line: &str) -> Cow<'_, str> {
    let line = line.trim_ascii();
    // Nearly every line ends here.
    if is_plain(line) {
        let mut pairs = line.bytes().zip(line.bytes().skip(1));
        let has_run = line.as_bytes().contains(&b' ') && pairs.any(|it| it == (b' ', b' '));
        return match has_run {
            true => with_single_spaces(line.split_ascii_whitespace(), line.len()),
            false => line.into(),
        };
    }
    let mut line = without_colours(line);
    for mark in MARKS {
        if line.contains(mark) {
            line = line.replace(mark, "");
        }
    }
    if line.contains('\\') {
        for escaped in [
            "\\_", "\\[", "\\]", "\\<", "\\>", "\\+", "\\(", "\\)", "\\.",
        ] {
            line = line.replace(escaped, &escaped[1..]);
        }
    }
    // Trac's fences. Rust's names have braces too, but not at the ends of a line.
    let line = line
        .trim()
        .trim_start_matches("{{{")
        .trim_end_matches("}}}");
    with_single_spaces(line.split_whitespace(), line.len())
}

/// The line without the `> > ` of a reply. Its own indentation stays.
pub fn unquote(line: &str) -> &str {
    let lead = line.len() - line.trim_start_matches(['>', ' ']).len();
    line[..lead].rfind('>').map_or(line, |at| {
        let rest = &line[at + 1..];
        rest.strip_prefix(' ').unwrap_or(rest)
    })
}

pub fn quote_depth(line: &str) -> usize {
    let lead = line.bytes().take_while(|byte| matches!(byte, b'>' | b' '));
    lead.filter(|&byte| byte == b'>').count()
}
