// SPDX-License-Identifier: GPL-2.0

//! Keeps other people's text from being taken for anything else.

use std::fmt::{Display, Write};

fn is_printable(text: &str) -> bool {
    text.bytes()
        .fold(true, |all, byte| all & matches!(byte, b' '..=b'~'))
}

fn escape(text: &str, also: &[char]) -> String {
    if also.is_empty() && is_printable(text) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if (c == ' ' || c.is_ascii_graphic() || c.is_alphanumeric()) && !also.contains(&c) {
            escaped.push(c);
        } else {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(escaped, "\\x{byte:02x}");
            }
        }
    }
    escaped
}

/// For a terminal: no line breaks, escape codes or changes of direction.
pub fn line(text: &str) -> String {
    escape(text, &[])
}

/// Appends what [`line`] makes of `text`.
pub fn append_line(out: &mut String, text: impl Display) {
    let start = out.len();
    let _ = write!(out, "{text}");
    if !is_printable(&out[start..]) {
        let raw = out.split_off(start);
        *out += &line(&raw);
    }
}

/// A task's name, in quotes that it cannot close.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", escape(text, &['"', '\\']))
}

/// One field of a row that is split at spaces.
pub fn field(text: &str) -> String {
    escape(text, &[' '])
}

/// One frame of a folded stack.
pub fn folded(text: &str) -> String {
    escape(text, &[';'])
}

/// For XML text or an attribute. XML cannot hold control characters even as references.
pub fn xml(text: &str) -> String {
    line(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// For the value of a Prometheus label.
pub fn label(text: &str) -> String {
    line(text).replace('\\', "\\\\").replace('"', "\\\"")
}

/// Reads a name from the kernel as UTF-8 if it is that, and as Latin-1 otherwise.
pub fn name_from_bytes(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect())
}
