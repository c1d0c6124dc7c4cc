// SPDX-License-Identifier: GPL-2.0

//! Reading one object.

use kernel::prelude::*;

use super::survey::Layout;
use crate::engine::mark::Gray;
use crate::engine::ranges::Span;
use crate::engine::report::SAMPLE_SIZE;
use crate::engine::{PAGE_SIZE, PAGE_WORDS, WORD};
use crate::store::{Object, Space, Walk};
use crate::sys::private::{self, PrivateBox};
use crate::sys::{cpu, memory, read, task};

/// What a report shows of an object's contents.
#[derive(Clone, Copy, Default)]
pub(crate) struct Evidence {
    pub(crate) checksum: u32,
    length: u8,
    /// Inverted, as it may hold pointers, and may be kept where scans read it.
    sample: [u8; SAMPLE_SIZE],
}

impl Evidence {
    /// The object's first bytes.
    pub(crate) fn sample<'a>(&self, buffer: &'a mut [u8; SAMPLE_SIZE]) -> &'a [u8] {
        *buffer = self.sample.map(|byte| !byte);
        &buffer[..usize::from(self.length).min(SAMPLE_SIZE)]
    }
}

/// Reads objects, which may be freed meanwhile.
pub(crate) struct Reader {
    layout: Layout,
    buffer: PrivateBox<[usize; PAGE_WORDS]>,
}

impl Reader {
    pub(crate) fn new(walk: &Walk<'_>) -> Result<Self> {
        Ok(Self {
            layout: Layout::new(walk)?,
            buffer: private::zeroed()?,
        })
    }

    /// The words that cover `piece`, which lies within a page.
    fn words(buffer: &mut [usize], piece: Span) -> Result<&[usize]> {
        task::pause()?;
        let start = piece.start & !(WORD - 1);
        let count = piece.end.saturating_sub(start).div_ceil(WORD);
        let words = buffer.get_mut(..count).unwrap_or_default();
        Ok(if read::read(start, words) { words } else { &[] })
    }

    pub(crate) fn evidence(&mut self, object: &Object<'_>) -> Result<Evidence> {
        let span = Span::new(object.address, object.size.min(object.span().size()));
        let mut evidence = Evidence::default();
        let mut add = |span: Span, is_first_copy: bool| -> Result {
            for piece in span.pieces(PAGE_SIZE) {
                let bytes = memory::bytes_of(Self::words(&mut self.buffer[..], piece)?);
                let bytes = bytes
                    .get(piece.start % WORD..)
                    .and_then(|bytes| bytes.get(..piece.size()));
                let bytes = bytes.unwrap_or_default();
                evidence.checksum = memory::crc32(evidence.checksum, bytes);
                let room = &mut evidence.sample[usize::from(evidence.length)..];
                for (kept, byte) in room.iter_mut().zip(bytes).filter(|_| is_first_copy) {
                    *kept = !byte;
                    evidence.length += 1;
                }
            }
            Ok(())
        };
        match object.space() {
            Space::Virtual => add(span, true)?,
            Space::PerCpu => {
                cpu::possible().try_for_each(|cpu| add(span.moved(cpu.offset), cpu.number == 0))?
            }
        }
        Ok(evidence)
    }

    /// Calls `found` with the address and the value of each word that a scan would follow.
    pub(crate) fn for_each_word(
        &mut self,
        object: &Object<'_>,
        mut found: impl FnMut(usize, usize) -> Result,
    ) -> Result {
        let gray = Gray::new(
            object.span(),
            object.entry.head,
            object.space() == Space::PerCpu,
        );
        for piece in gray
            .parts(&self.layout.index())
            .flat_map(|part| part.pieces(PAGE_SIZE))
        {
            let start = piece.start.next_multiple_of(WORD);
            let whole = Span::new(start, piece.end.saturating_sub(start) & !(WORD - 1));
            for (index, &word) in Self::words(&mut self.buffer[..], whole)?.iter().enumerate() {
                found(start + index * WORD, word)?;
            }
        }
        Ok(())
    }
}
