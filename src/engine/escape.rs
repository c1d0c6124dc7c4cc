// SPDX-License-Identifier: GPL-2.0

//! Shows names that others chose, so that they stay text.

use core::fmt::{self, Write};

/// The bytes of a C string, without its end.
pub(crate) fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

fn escape(out: &mut fmt::Formatter<'_>, bytes: &[u8], prefix: &str) -> fmt::Result {
    let is_special = |byte: &u8| !matches!(byte, b' '..=b'~') || matches!(byte, b'"' | b'\\');
    for run in bytes.split_inclusive(is_special) {
        let (plain, special) = match run.split_last() {
            Some((last, plain)) if is_special(last) => (plain, Some(last)),
            _ => (run, None),
        };
        out.write_str(core::str::from_utf8(plain).unwrap_or_default())?;
        special.map_or(Ok(()), |byte| write!(out, "{prefix}{byte:02x}"))?;
    }
    Ok(())
}

/// Text for a report or the log: what could end a line or a quotation becomes `\xNN`.
pub(crate) struct Plain<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Plain<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        escape(out, self.0, "\\x")
    }
}

/// A JSON string, with its quotes.
pub(crate) struct Json<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Json<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_char('"')?;
        escape(out, self.0, "\\u00")?;
        out.write_char('"')
    }
}
