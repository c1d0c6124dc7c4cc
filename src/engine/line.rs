// SPDX-License-Identifier: GPL-2.0

//! Short text, without allocation.

use core::fmt;

/// Up to `N` bytes of text. What does not fit is dropped from the front, which keeps the most
/// telling part of a long symbol.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Line<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Line<N> {
    pub(crate) fn new() -> Self {
        Self {
            bytes: [0; N],
            length: 0,
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        let bytes = &bytes[bytes.len().saturating_sub(N)..];
        let excess = (self.length + bytes.len()).saturating_sub(N);
        self.bytes.copy_within(excess..self.length, 0);
        self.length -= excess;
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl<const N: usize> fmt::Write for Line<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}
