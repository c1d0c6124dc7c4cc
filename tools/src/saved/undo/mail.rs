// SPDX-License-Identifier: GPL-2.0

//! MIME's transfer encodings. People paste parts of a mail, so no whole message is needed.

use super::lines_with;
use crate::saved::{decode, line};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use quoted_printable::ParseMode;

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Plain,
    QuotedPrintable,
    Base64,
}

impl Encoding {
    fn named_by(header: &str) -> Option<Self> {
        let (name, value) = header.split_once(':')?;
        name.eq_ignore_ascii_case("Content-Transfer-Encoding")
            .then(|| match value.trim().to_ascii_lowercase().as_str() {
                "quoted-printable" => Self::QuotedPrintable,
                "base64" => Self::Base64,
                _ => Self::Plain,
            })
    }

    fn decode(self, body: &str, warnings: &mut Vec<String>) -> String {
        let bytes = match self {
            Self::Plain => return body.into(),
            Self::QuotedPrintable => quoted_printable::decode(body, ParseMode::Robust).ok(),
            Self::Base64 => {
                let digits = body.bytes().filter(|byte| !b" \t\n=".contains(byte));
                STANDARD_NO_PAD.decode(digits.collect::<Vec<_>>()).ok()
            }
        };
        let text = bytes.ok_or_else(|| anyhow::anyhow!("its encoding is damaged"));
        match text.and_then(decode::decode) {
            Ok(text) => text + "\n",
            Err(error) => {
                warnings.push(format!("a part of this mail was not read: {error}"));
                body.into()
            }
        }
    }

    /// Whether `line` is past the end of a body: a boundary, a list's footer, or the next mail.
    fn ends_at(self, line: &str, boundaries: &[&str]) -> bool {
        let line = line.trim_end();
        if self == Self::Base64 {
            return line.contains(|c: char| !c.is_ascii_alphanumeric() && !"+/=".contains(c));
        }
        let is_boundary = |rest: &str| boundaries.iter().any(|name| rest.starts_with(name));
        line.strip_prefix("--").is_some_and(is_boundary)
            || line.starts_with("From ") && line.matches(':').count() == 2
            || Self::named_by(line).is_some()
    }
}

/// Quoted-printable without its header shows by how it breaks a long line.
fn has_soft_break(text: &str) -> bool {
    lines_with(text, "=\n").any(|(before, _)| {
        let is_dump = line::whole_row(&super::tidy(&format!("{before}="))).is_some();
        (72..76).contains(&before.len()) && !before.ends_with('=') && !is_dump
    })
}

/// `None` if nothing is encoded.
pub fn decode(text: &str, warnings: &mut Vec<String>) -> Option<String> {
    const MOST_BOUNDARIES: usize = 8;

    let has_header = ["-Encoding:", "-encoding:", "-ENCODING:"]
        .iter()
        .flat_map(|word| lines_with(text, word))
        .any(|(before, after)| Encoding::named_by(&[before, after].concat()).is_some());
    if !has_header {
        return has_soft_break(text).then(|| Encoding::QuotedPrintable.decode(text, warnings));
    }

    let (mut out, mut boundaries, mut next) = (String::new(), Vec::new(), Encoding::Plain);
    let mut lines = text.split_inclusive('\n').peekable();
    while let Some(line) = lines.next() {
        out += line;
        if let Some((_, name)) = line.split_once("boundary=") {
            boundaries.insert(0, name.trim().trim_matches(['"', ';']));
            boundaries.truncate(MOST_BOUNDARIES);
        } else if let Some(encoding) = Encoding::named_by(line) {
            next = encoding;
        } else if next != Encoding::Plain && line.trim().is_empty() {
            let body = std::iter::from_fn(|| lines.next_if(|it| !next.ends_at(it, &boundaries)));
            out += &next.decode(&body.collect::<String>(), warnings);
            next = Encoding::Plain;
        }
    }
    Some(out)
}
