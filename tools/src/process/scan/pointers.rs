// SPDX-License-Identifier: GPL-2.0

//! A copy of just those words of a process that point into the blocks that are being judged.
//!
//! It is made while the process runs. During the pause, only the pages that it has written since
//! are read again, which the kernel knows by their soft-dirty bits.

use super::dead::Landmarks;
use super::pause::Deadline;
use crate::engine::mark::Found;
use crate::engine::ranges::{self, Span};
use crate::engine::{PAGE_SHIFT, PAGE_SIZE, PAGE_WORDS, WORD};
use crate::process::procfs::{AddressSpace, FileId, Mapping, Procfs};
use crate::sys::pages::{self, as_bytes};
use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};

/// Bytes that are read at once.
const CHUNK: usize = 64 * PAGE_SIZE;

/// The blocks that are being judged, sorted and disjoint.
pub struct Targets {
    spans: Vec<Span>,
    /// A bit for each page, modulo their number, which rules out most other words.
    pages: Vec<u64>,
}

impl Targets {
    const BITS: usize = 1 << 22;

    pub fn new(spans: Vec<Span>) -> Self {
        let mut pages = vec![0; Self::BITS / 64];
        for span in &spans {
            for page in (span.start >> PAGE_SHIFT..=span.end >> PAGE_SHIFT).take(Self::BITS) {
                pages[page % Self::BITS / 64] |= 1 << (page % 64);
            }
        }
        Self { spans, pages }
    }

    /// The pointer in a word, if it has one to a target. Some programs keep a tag in the top bits.
    #[inline]
    pub fn pointer_in(&self, word: usize) -> Option<usize> {
        let pointer = word & (usize::MAX >> 17);
        let page = pointer >> PAGE_SHIFT;
        let may_be = self.pages[page % Self::BITS / 64] & (1 << (page % 64)) != 0;
        (may_be && ranges::find(&self.spans, pointer).is_some()).then_some(pointer)
    }
}

/// What is behind a mapping.
#[derive(Clone, Copy, PartialEq)]
enum Backing {
    Ordinary,
    /// Its pages can be in swap with no trace in the page tables.
    SharedMemory,
    /// These have no soft-dirty bits.
    HugePages,
    Device,
}

fn backing(procfs: &Procfs, mapping: &Mapping) -> Backing {
    const TMPFS: u32 = 0x0102_1994;
    const HUGETLBFS: u32 = 0x9584_58f6;
    // To open a device could do anything, and this way opens nothing.
    let mut options = OpenOptions::new();
    let options = options.read(true).custom_flags(libc::O_PATH);
    let Ok(file) = options.open(procfs.mapped_file(mapping)) else {
        return Backing::Ordinary;
    };
    let kind = file.metadata().map(|facts| facts.file_type());
    let is_device = kind.is_ok_and(|kind| kind.is_char_device() || kind.is_block_device());
    match pages::file_system(&file) {
        _ if is_device && mapping.name != "/dev/zero" => Backing::Device,
        Some(TMPFS) if !is_device => Backing::SharedMemory,
        Some(HUGETLBFS) => Backing::HugePages,
        _ => Backing::Ordinary,
    }
}

/// Whether this kernel keeps soft-dirty bits: it then has one on any page that was just written.
fn has_soft_dirty_bits() -> bool {
    let written = std::hint::black_box([1_u8]);
    let page = Span::new(written.as_ptr() as usize & !(PAGE_SIZE - 1), PAGE_SIZE);
    let runs = File::open("/proc/self/pagemap").and_then(|map| pages::in_use(&map, page, true));
    runs.is_ok_and(|runs| runs.iter().any(|run| run.is_dirty()))
}

pub struct Pointers<'a> {
    procfs: &'a Procfs,
    memory: &'a AddressSpace,
    targets: &'a Targets,
    pagemap: File,
    /// Held from when the bits are cleared, as nobody else may clear them until they are read.
    tracking: Option<File>,
    backings: HashMap<FileId, Backing>,
    /// By page, those that have any.
    found: BTreeMap<usize, Vec<Found>>,
    buffer: Vec<usize>,
    pub landmarks: Landmarks,
    /// As of the last update, and sorted.
    pub mappings: Vec<Mapping>,
    in_use: Vec<Span>,
}

impl<'a> Pointers<'a> {
    pub fn new(
        procfs: &'a Procfs,
        memory: &'a AddressSpace,
        targets: &'a Targets,
        landmarks: Landmarks,
    ) -> Result<Self> {
        Ok(Self {
            pagemap: File::open(procfs.path("pagemap")).context("it has exited")?,
            procfs,
            memory,
            targets,
            tracking: None,
            backings: HashMap::default(),
            found: BTreeMap::new(),
            buffer: vec![0; CHUNK / WORD],
            landmarks,
            mappings: Vec::new(),
            in_use: Vec::new(),
        })
    }

    /// Reads all memory, so that the next update has less to do.
    pub fn prepare(&mut self) -> Result<()> {
        const CLEAR_SOFT_DIRTY: &[u8] = b"4";
        if !has_soft_dirty_bits() {
            return Ok(());
        }
        let control = fs::File::options()
            .write(true)
            .open(self.procfs.path("clear_refs"));
        let mut control = control.context("it has exited")?;
        ensure!(
            pages::try_lock(&control),
            "another kmemleakctl is scanning it; try again"
        );
        control
            .write_all(CLEAR_SOFT_DIRTY)
            .context("it has exited")?;
        self.update(Deadline::never())?;
        self.tracking = Some(control);
        Ok(())
    }

    /// Makes the copy exact, if the process is stopped.
    pub fn update(&mut self, deadline: Deadline) -> Result<()> {
        let mappings = self.procfs.mappings().context("it has exited")?;
        let mut in_use = Vec::new();
        // The kernel's own pages: [vdso], [vvar] and [vsyscall].
        for mapping in mappings.iter().filter(|it| !it.name.starts_with("[v")) {
            deadline.check()?;
            self.update_mapping(mapping, &mut in_use, deadline)?;
        }
        ensure!(!self.memory.is_gone(), super::GONE);
        (self.mappings, self.in_use) = (mappings, super::merged(in_use));
        Ok(())
    }

    fn update_mapping(
        &mut self,
        mapping: &Mapping,
        in_use: &mut Vec<Span>,
        deadline: Deadline,
    ) -> Result<()> {
        let backing = match (mapping.file, mapping.name.strip_prefix("anon_inode:")) {
            (None, _) | (_, Some("[io_uring]")) => Backing::Ordinary,
            (_, Some(_)) => Backing::Device,
            (Some(id), _) => {
                *(self.backings.entry(id)).or_insert_with(|| backing(self.procfs, mapping))
            }
        };
        // Of a file, only the pages that it could write can have its pointers. Shared memory may
        // have been written through another mapping.
        let is_file = mapping.is_shared() && backing == Backing::Ordinary;
        if backing == Backing::Device || is_file && !mapping.is_writable() {
            return Ok(());
        }
        let runs = pages::in_use(&self.pagemap, mapping.span, !mapping.is_shared());
        let runs =
            runs.context("cannot tell which of its pages are in use; that needs Linux 6.8")?;
        let is_tracked = self.tracking.is_some() && backing != Backing::HugePages;
        for run in &runs {
            let known = match is_tracked && !run.is_dirty() {
                true => &self.in_use[..],
                false => &[],
            };
            let stale: Vec<_> = ranges::subtract(run.span(), known).collect();
            for piece in stale.into_iter().flat_map(|span| span.pieces(CHUNK)) {
                deadline.check()?;
                self.read(piece, |memory, at, words| memory.read(at, words));
            }
        }
        let mapped: Vec<_> = runs.iter().map(|run| run.span()).collect();
        if backing == Backing::SharedMemory && mapping.is_shared() {
            self.update_unmapped(mapping, &mapped, in_use, deadline)?;
        }
        in_use.extend(mapped);
        Ok(())
    }

    /// Reads the pages of shared memory that exist, but are not in the process's page tables.
    fn update_unmapped(
        &mut self,
        mapping: &Mapping,
        mapped: &[Span],
        in_use: &mut Vec<Span>,
        deadline: Deadline,
    ) -> Result<()> {
        let Ok(file) = File::open(self.procfs.mapped_file(mapping)) else {
            return Ok(());
        };
        let shift = mapping.span.start.wrapping_sub(mapping.offset);
        let (mut offset, end) = (
            mapping.offset,
            mapping.offset.saturating_add(mapping.span.size()),
        );
        while let Some(data) =
            pages::next_data(&file, offset).filter(|it| it.start < end && it.end > offset)
        {
            offset = data.end.next_multiple_of(PAGE_SIZE).min(end);
            let data = Span::from(data.start & !(PAGE_SIZE - 1)..offset).moved(shift);
            let unmapped = ranges::subtract(data, mapped);
            let new: Vec<_> = unmapped
                .flat_map(|it| ranges::subtract(it, &self.in_use))
                .collect();
            for piece in new.into_iter().flat_map(|span| span.pieces(CHUNK)) {
                deadline.check()?;
                self.read(piece, |_, at, words| {
                    words.fill(0);
                    let read = file.read_at(as_bytes(words), at.wrapping_sub(shift) as u64);
                    read.map_or(0, |_| words.len())
                });
            }
            in_use.push(data);
        }
        Ok(())
    }

    /// `fetch` gives the number of words that it could read.
    fn read(&mut self, span: Span, fetch: impl Fn(&AddressSpace, usize, &mut [usize]) -> usize) {
        let mut start = span.start;
        while start < span.end {
            let words = &mut self.buffer[..(span.end - start) / WORD];
            let mut count = fetch(self.memory, start, words) / PAGE_WORDS * PAGE_WORDS;
            // What cannot be read has gone since it was listed.
            if count == 0 {
                count = PAGE_WORDS;
                words[..count].fill(0);
            }
            for page in words[..count].chunks_exact(PAGE_WORDS) {
                let places = (start..)
                    .step_by(WORD)
                    .zip(page)
                    .filter(|(_, word)| **word != 0);
                let found = places.filter_map(|(at, &word)| {
                    let word = self.targets.pointer_in(word)?;
                    Some(Found { word, at })
                });
                match found.collect::<Vec<_>>() {
                    found if found.is_empty() => _ = self.found.remove(&start),
                    found => _ = self.found.insert(start, found),
                }
                self.landmarks.see(start, page);
                start += PAGE_SIZE;
            }
        }
    }

    pub fn is_in_use(&self, address: usize) -> bool {
        ranges::find(&self.in_use, address).is_some()
    }

    pub fn mapping_at(&self, address: usize) -> Option<&Mapping> {
        self.mappings.get(ranges::find(&self.mappings, address)?)
    }

    /// The words of `span`, whose start is aligned, as they are now. Untouched pages stay so, and read as zeroes.
    pub fn peek(&self, span: Span) -> Vec<usize> {
        let mut words = vec![0; span.size() / WORD];
        for used in ranges::overlapping(&self.in_use, span) {
            let (start, end) = (used.start.max(span.start), used.end.min(span.end));
            let part = (start - span.start) / WORD..(end - span.start) / WORD;
            self.memory.read(start, &mut words[part]);
        }
        words
    }

    pub fn word(&self, address: usize) -> Option<usize> {
        self.is_in_use(address).then(|| self.memory.word(address))?
    }

    /// Sorted by where they are.
    pub fn all(&self) -> impl Iterator<Item = Found> {
        let pages = self.found.iter().filter(|(page, _)| self.is_in_use(**page));
        pages.flat_map(|(_, found)| found.iter().copied())
    }
}
