// SPDX-License-Identifier: GPL-2.0

use crate::engine::escape::{until_nul, Json, Plain};

#[test]
fn a_c_string_ends_at_its_first_nul_or_with_its_buffer() {
    assert_eq!(until_nul(b"sh\0old\0"), b"sh");
    assert_eq!(until_nul(b"\0sh"), b"");
    assert_eq!(until_nul(b"full"), b"full");
}

#[test]
fn a_name_cannot_end_a_line_or_a_quotation() {
    let name = b"a\"\n\\\x1b\x7f\xff";
    assert_eq!(Plain(name).to_string(), r"a\x22\x0a\x5c\x1b\x7f\xff");
    assert_eq!(
        Json(name).to_string(),
        r#""a\u0022\u000a\u005c\u001b\u007f\u00ff""#
    );
}

#[test]
fn every_byte_is_either_itself_or_its_code() {
    for byte in 0..=u8::MAX {
        let is_safe = (byte == b' ' || byte.is_ascii_graphic()) && !br#""\"#.contains(&byte);
        let expected = |prefix| match is_safe {
            true => char::from(byte).to_string(),
            false => format!("{prefix}{byte:02x}"),
        };
        assert_eq!(Plain(&[byte]).to_string(), expected(r"\x"));
        assert_eq!(
            Json(&[byte]).to_string(),
            format!("\"{}\"", expected(r"\u00"))
        );
    }
}
