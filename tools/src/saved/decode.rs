// SPDX-License-Identifier: GPL-2.0

//! From a file's bytes to text.

use anyhow::{Result, bail};

fn wide<const WIDTH: usize, T>(bytes: &[u8], unit: fn([u8; WIDTH]) -> T) -> Vec<T> {
    bytes
        .chunks_exact(WIDTH)
        .filter_map(|chunk| Some(unit(chunk.try_into().ok()?)))
        .collect()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    String::from_utf16_lossy(&wide(bytes, unit))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    wide(bytes, unit)
        .into_iter()
        .map(|code| char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// In-tree kmemleak prints a task's name raw, so stray bytes are normal. They count as Latin-1.
fn utf8(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap_or_else(|error| {
        let mut text = String::new();
        for chunk in error.as_bytes().utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().copied().map(char::from));
        }
        text
    })
}

pub fn decode(bytes: Vec<u8>) -> Result<String> {
    let text = match bytes[..] {
        [0x1f, 0x8b, ..]
        | [0xfd, b'7', b'z', b'X', b'Z', ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [b'P', b'K', 3, 4, ..] => {
            bail!("this is compressed; unpack it first")
        }
        [0xff, 0xfe, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(&bytes, u32::from_be_bytes),
        // Without a byte-order mark, ASCII in UTF-16 shows by its zeroes.
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    Ok(plain_lines(text))
}

/// Makes every line end `\n`.
pub fn plain_lines(mut text: String) -> String {
    // Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    for (from, to) in [
        ("\u{feff}", ""),
        ("\u{200b}", ""),
        ("\u{1a}", ""),
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
    ] {
        if memchr::memmem::find(text.as_bytes(), from.as_bytes()).is_some() {
            text = text.replace(from, to);
        }
    }
    text
}
