// SPDX-License-Identifier: GPL-2.0

//! The text of a leak, in upstream's format.

use core::fmt::{self, Write};

use super::escape::Plain;

/// The most bytes of an object that are shown.
pub(crate) const SAMPLE_SIZE: usize = 32;

/// The allocator that an object came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Slab,
    /// A `kmalloc` too large for a slab.
    Large,
    Vmalloc,
    PerCpu,
    Pages,
    Ioremap,
    /// From `kmemleak_alloc`.
    Declared,
    /// From `kmemleak_alloc_phys`.
    Physical,
}

impl Kind {
    /// In the order of their values.
    pub(crate) const ALL: [Self; 8] = [
        Self::Slab,
        Self::Large,
        Self::Vmalloc,
        Self::PerCpu,
        Self::Pages,
        Self::Ioremap,
        Self::Declared,
        Self::Physical,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Slab => "slab",
            Self::Large => "large",
            Self::Vmalloc => "vmalloc",
            Self::PerCpu => "percpu",
            Self::Pages => "pages",
            Self::Ioremap => "ioremap",
            Self::Declared => "declared",
            Self::Physical => "phys",
        }
    }

    fn remark(self) -> &'static str {
        match self {
            Self::PerCpu => " (percpu)",
            Self::Physical => " (phys)",
            _ => "",
        }
    }
}

/// What a report and a dump both begin with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Heading<'a> {
    pub(crate) kind: Kind,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) comm: &'a [u8],
    pub(crate) pid: u32,
    pub(crate) jiffies: u64,
}

impl Heading<'_> {
    pub(crate) fn write(&self, out: &mut impl Write, title: &str) -> fmt::Result {
        let (remark, address, size) = (self.kind.remark(), self.address, self.size);
        writeln!(out, "{title}{remark} {address:#010x} (size {size}):")?;
        let (comm, pid, jiffies) = (Plain(self.comm), self.pid, self.jiffies);
        writeln!(out, "  comm \"{comm}\", pid {pid}, jiffies {jiffies}")
    }
}

/// Writes one record. `sample` is the object's first bytes; for a per-CPU one, the first CPU's.
pub(crate) fn write_leak<'a>(
    out: &mut impl Write,
    heading: Heading<'_>,
    sample: Option<&[u8]>,
    checksum: u32,
    frames: impl Iterator<Item = &'a [u8]>,
) -> fmt::Result {
    heading.write(out, "unreferenced object")?;
    if let Some(sample) = sample {
        let cpu = if heading.kind == Kind::PerCpu {
            " on cpu 0"
        } else {
            ""
        };
        writeln!(out, "  hex dump (first {} bytes{cpu}):", sample.len())?;
        sample.chunks(ROW).try_for_each(|row| write_row(out, row))?;
    }
    writeln!(out, "  backtrace (crc {checksum:x}):")?;
    write_frames(out, "    ", frames)
}

pub(crate) fn write_frames<'a>(
    out: &mut impl Write,
    indent: &str,
    mut frames: impl Iterator<Item = &'a [u8]>,
) -> fmt::Result {
    frames.try_for_each(|frame| writeln!(out, "{indent}{}", Plain(frame)))
}

const ROW: usize = 16;

fn write_row(out: &mut impl Write, row: &[u8]) -> fmt::Result {
    const INDENT: usize = 4;
    const TEXT: usize = INDENT + 3 * ROW + 1;
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut line = [b' '; TEXT + ROW];
    let (hex, text) = line.split_at_mut(TEXT);
    for ((digits, shown), &byte) in hex[INDENT..].chunks_exact_mut(3).zip(text).zip(row) {
        digits[0] = DIGITS[usize::from(byte >> 4)];
        digits[1] = DIGITS[usize::from(byte & 15)];
        *shown = if matches!(byte, b' '..=b'~') {
            byte
        } else {
            b'.'
        };
    }
    let line = line.get(..TEXT + row.len()).unwrap_or(&line);
    writeln!(out, "{}", core::str::from_utf8(line).unwrap_or_default())
}
