// SPDX-License-Identifier: GPL-2.0

//! Marking: every object starts white, turns gray when a pointer to it is seen, and is then
//! scanned for pointers itself. What stays white is unreferenced.

use core::cell::Cell;
use core::ops::Deref;

use super::geometry::Geometry;
use super::ranges::{self, Span};
use super::record::{Flags, Head, Record};
use super::{PAGE_SIZE, PAGE_WORDS, WORD};

/// A growable list, whose growth can fail with `E`.
pub(crate) trait List<T, E>: Default + Deref<Target = [T]> {
    fn add(&mut self, item: T) -> Result<(), E>;
    fn take_last(&mut self) -> Option<T>;
}

/// The machine, as marking sees it.
pub(crate) trait Memory {
    type Error;
    type List<T>: List<T, Self::Error>;

    /// The layout of the slab page that holds `address`, if it has tracked objects.
    fn geometry(&self, address: usize) -> Option<Geometry>;
    /// The record of the slab object at `start`.
    fn record(&self, start: usize) -> Option<&Record>;
    /// The slot that `address` points into. This is the scan's inner loop, and may be replaced
    /// by something quicker.
    fn slab_object(&self, address: usize) -> Option<(Span, &Record)> {
        let geometry = self.geometry(address)?;
        let start = geometry.containing(address)?;
        Some((Span::new(start, geometry.reach()), self.record(start)?))
    }
    /// Copies words from within one page. False if they cannot be read.
    fn read(&self, address: usize, words: &mut [usize]) -> bool;
    /// Whether the word `at` is the vmalloc allocator's own note of `area`.
    fn is_bookkeeping(&self, at: usize, area: Span) -> bool;
    /// Called between small amounts of work, to yield or to give up.
    fn pause(&self) -> Result<(), Self::Error>;
}

/// A tracked object that is not in a slab.
#[derive(Debug)]
pub(crate) struct Region<'a> {
    pub(crate) span: Span,
    pub(crate) record: &'a Record,
    /// The references that it still needs to turn gray.
    pub(crate) wanted: Cell<u32>,
    pub(crate) is_vmalloc: bool,
}

impl AsRef<Span> for Region<'_> {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

/// One CPU's copy of a per-CPU chunk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unit {
    pub(crate) span: Span,
    /// What that CPU adds to a per-CPU pointer.
    pub(crate) offset: usize,
}

impl AsRef<Span> for Unit {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

/// What can be pointed to, besides slab objects. All but the offsets are sorted and disjoint.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Index<'a> {
    pub(crate) regions: &'a [Region<'a>],
    /// Per-CPU objects, by per-CPU pointer.
    pub(crate) percpu: &'a [Region<'a>],
    pub(crate) units: &'a [Unit],
    pub(crate) cpu_offsets: &'a [usize],
    /// The parts to scan of objects flagged [`Flags::AREAS`].
    pub(crate) areas: &'a [Span],
    /// No slab object lies below this.
    pub(crate) slab_floor: usize,
}

/// An object that is waiting to be scanned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gray {
    pub(crate) span: Span,
    pub(crate) is_percpu: bool,
    contents: Contents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Contents {
    Whole,
    Areas,
    EachCpu,
    Nothing,
}

impl Gray {
    #[inline(always)]
    pub(crate) fn new(span: Span, head: Head, is_percpu: bool) -> Self {
        let contents = if head.has(Flags::NO_SCAN) {
            Contents::Nothing
        } else if is_percpu {
            Contents::EachCpu
        } else if head.has(Flags::AREAS) {
            Contents::Areas
        } else {
            Contents::Whole
        };
        Self {
            span,
            is_percpu,
            contents,
        }
    }

    /// The memory in which the object may keep pointers.
    pub(crate) fn parts<'a>(self, index: &Index<'a>) -> impl Iterator<Item = Span> + 'a {
        let (areas, offsets): (&[Span], &[usize]) = match self.contents {
            Contents::Whole => (&[], &[0]),
            Contents::EachCpu => (&[], index.cpu_offsets),
            Contents::Areas => (ranges::overlapping(index.areas, self.span), &[]),
            Contents::Nothing => (&[], &[]),
        };
        let Span { start, end } = self.span;
        let areas = areas
            .iter()
            .map(move |area| Span::from(area.start.max(start)..area.end.min(end)));
        areas.chain(offsets.iter().map(move |&by| self.span.moved(by)))
    }
}

/// What a pointer was found in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    /// The object that the link with this index leads to.
    Object(usize),
    /// Memory that is not tracked.
    Unknown,
    PerCpu {
        cpu: u32,
        is_static: bool,
    },
    Task {
        pid: i32,
    },
    Descriptor {
        pfn: usize,
    },
    /// No pointer: the object counts as referenced by decree.
    Decree,
}

/// The pointer through which an object was first reached.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) holder: Holder,
    pub(crate) at: usize,
    pub(crate) to: Gray,
}

/// One marking pass.
pub(crate) struct Marker<'a, M: Memory> {
    buffer: &'a mut [usize; PAGE_WORDS],
    shader: Shader<'a, M>,
    /// Words read in all, and the count at which to pause next.
    words: usize,
    next_pause: usize,
}

/// The part of a [`Marker`] that turns objects gray.
struct Shader<'a, M: Memory> {
    memory: &'a M,
    index: Index<'a>,
    /// No object lies below this, but for those in `wrapped`, which rules out most words at once.
    floor: usize,
    /// Where the per-CPU pointers are that have wrapped round to small numbers.
    wrapped: Span,
    holder: Holder,
    /// A stack, so that an object is scanned soon after the pointer to it was seen.
    grays: M::List<Gray>,
    /// In its place when explaining: a queue that keeps what it held, so chains are shortest.
    links: Option<M::List<Link>>,
}

impl<'a, M: Memory> Marker<'a, M> {
    const WORDS_BETWEEN_PAUSES: usize = 8 * PAGE_WORDS;

    /// Every object must be white, or be one that is never to be scanned.
    pub(crate) fn new(
        memory: &'a M,
        index: Index<'a>,
        buffer: &'a mut [usize; PAGE_WORDS],
        explain: bool,
    ) -> Self {
        let floor = (index
            .regions
            .first()
            .map(|region| region.span.start)
            .into_iter())
        .chain(index.units.first().map(|unit| unit.span.start))
        .fold(index.slab_floor, usize::min);
        let wrapped = match ranges::overlapping(index.percpu, Span::from(0..floor)) {
            [] => Span::new(floor, 0),
            [only] => only.span,
            [first, .., last] => Span::from(first.span.start..last.span.end),
        };
        let shader = Shader {
            memory,
            index,
            floor,
            wrapped,
            holder: Holder::Decree,
            grays: Default::default(),
            links: explain.then(Default::default),
        };
        Self {
            buffer,
            shader,
            words: 0,
            next_pause: 0,
        }
    }

    /// Marks what `span` points to.
    pub(crate) fn root(&mut self, span: Span, holder: Holder) -> Result<(), M::Error> {
        self.shader.holder = holder;
        for piece in span.pieces(PAGE_SIZE) {
            self.scan(piece)?;
            self.drain()?;
        }
        Ok(())
    }

    /// Marks what `words`, a copy of those at `at`, point to.
    pub(crate) fn root_words(
        &mut self,
        words: &[usize],
        at: usize,
        holder: Holder,
    ) -> Result<(), M::Error> {
        self.shader.holder = holder;
        self.shader.follow(words, at)?;
        self.drain()
    }

    /// Marks an object as if a root pointed to it.
    pub(crate) fn keep(
        &mut self,
        span: Span,
        record: &Record,
        is_percpu: bool,
    ) -> Result<(), M::Error> {
        self.shader.holder = Holder::Decree;
        self.shader.shade(span, record, is_percpu, 0)?;
        self.drain()
    }

    /// Ends an explaining pass, and gives the link to each object that was reached.
    pub(crate) fn into_links(mut self) -> Result<M::List<Link>, M::Error> {
        let mut next = 0;
        while let Some(&link) = self.shader.links.as_ref().and_then(|links| links.get(next)) {
            self.shader.holder = Holder::Object(next);
            self.scan_object(link.to)?;
            next += 1;
        }
        Ok(self.shader.links.unwrap_or_default())
    }

    pub(crate) fn bytes_read(&self) -> usize {
        self.words.saturating_mul(WORD)
    }

    #[inline(always)]
    fn drain(&mut self) -> Result<(), M::Error> {
        if self.shader.grays.is_empty() {
            return Ok(());
        }
        self.scan_grays()
    }

    /// An object that was freed while it waited is still scanned: if a copy has replaced it, as
    /// in a tree under RCU, its contents are the only way to its children in this pass.
    #[inline(never)]
    fn scan_grays(&mut self) -> Result<(), M::Error> {
        while let Some(gray) = self.shader.grays.take_last() {
            if gray.contents != Contents::Whole {
                self.scan_object(gray)?;
                continue;
            }
            // A page at a time, so that a long array of pointers does not fill the stack.
            let (mut piece, page_end) = (
                gray.span,
                (gray.span.start | (PAGE_SIZE - 1)).wrapping_add(1),
            );
            if piece.end > page_end && page_end != 0 {
                let span = Span::from(page_end..piece.end);
                self.shader.grays.add(Gray { span, ..gray })?;
                piece.end = page_end;
            }
            self.scan(piece)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn scan_object(&mut self, gray: Gray) -> Result<(), M::Error> {
        gray.parts(&self.shader.index)
            .flat_map(|part| part.pieces(PAGE_SIZE))
            .try_for_each(|piece| self.scan(piece))
    }

    /// Follows the aligned words of `piece`, which lies within a page.
    #[inline(always)]
    fn scan(&mut self, piece: Span) -> Result<(), M::Error> {
        let start = piece.start.wrapping_add(WORD - 1) & !(WORD - 1);
        let count = piece.end.saturating_sub(start) / WORD;
        // Even an empty piece takes time.
        self.words = self.words.wrapping_add(count.max(1));
        if self.words >= self.next_pause {
            self.next_pause = self.words.wrapping_add(Self::WORDS_BETWEEN_PAUSES);
            self.shader.memory.pause()?;
        }
        match self.buffer.get_mut(..count) {
            Some(words) => match self.shader.memory.read(start, words) {
                true => self.shader.follow(words, start),
                false => Ok(()),
            },
            None => Ok(()),
        }
    }
}

impl<M: Memory> Shader<'_, M> {
    #[inline(always)]
    fn follow(&mut self, words: &[usize], at: usize) -> Result<(), M::Error> {
        const GROUP: usize = 8;
        let lowest = self.wrapped.start;
        let mut groups = words.chunks_exact(GROUP);
        let mut at = at;
        for group in &mut groups {
            // The union of some words is no less than any of them.
            if group.iter().fold(0, |union, word| union | word) >= lowest {
                self.follow_each(group, at)?;
            }
            at = at.wrapping_add(GROUP * WORD);
        }
        self.follow_each(groups.remainder(), at)
    }

    #[inline(always)]
    fn follow_each(&mut self, words: &[usize], at: usize) -> Result<(), M::Error> {
        let lowest = self.wrapped.start;
        for (index, &word) in words.iter().enumerate() {
            if word >= lowest && (word >= self.floor || word < self.wrapped.end) {
                self.follow_pointer(word, at.wrapping_add(index.wrapping_mul(WORD)))?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn follow_pointer(&mut self, pointer: usize, at: usize) -> Result<(), M::Error> {
        if let Some((span, record)) = self.memory.slab_object(pointer) {
            match record.head() {
                Some(head) if head.is_white() => return self.shade(span, record, false, at),
                Some(head) if !head.has(Flags::UNJUDGED) => return Ok(()),
                _ => {}
            }
        }
        self.follow_elsewhere(pointer, at)
    }

    #[inline(never)]
    fn follow_elsewhere(&mut self, pointer: usize, at: usize) -> Result<(), M::Error> {
        let Index {
            regions,
            percpu,
            units,
            ..
        } = self.index;
        if let Some(region) = lookup(regions, pointer) {
            return self.count_reference(region, false, at);
        }
        // A per-CPU pointer can look like any address. A pointer to one CPU's copy counts too,
        // unless it is the allocator's, to the start of the chunk.
        let pointer = match lookup(units, pointer) {
            Some(unit) if pointer != unit.span.start => pointer.wrapping_sub(unit.offset),
            _ => pointer,
        };
        match lookup(percpu, pointer) {
            Some(region) => self.count_reference(region, true, at),
            None => Ok(()),
        }
    }

    fn count_reference(
        &mut self,
        region: &Region<'_>,
        is_percpu: bool,
        at: usize,
    ) -> Result<(), M::Error> {
        if !region.record.head().is_some_and(Head::is_white)
            || region.is_vmalloc && self.memory.is_bookkeeping(at, region.span)
        {
            return Ok(());
        }
        region.wanted.set(region.wanted.get().saturating_sub(1));
        match region.wanted.get() {
            0 => self.shade(region.span, region.record, is_percpu, at),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    fn shade(
        &mut self,
        span: Span,
        record: &Record,
        is_percpu: bool,
        at: usize,
    ) -> Result<(), M::Error> {
        let Some(head) = record.reach() else {
            return Ok(());
        };
        let to = Gray::new(span, head, is_percpu);
        match self.links {
            None => self.grays.add(to),
            Some(_) => self.link(at, to),
        }
    }

    #[cold]
    #[inline(never)]
    fn link(&mut self, at: usize, to: Gray) -> Result<(), M::Error> {
        let holder = self.holder;
        (self.links.as_mut()).map_or(Ok(()), |links| links.add(Link { holder, at, to }))
    }
}

#[inline(always)]
fn lookup<T: AsRef<Span>>(items: &[T], address: usize) -> Option<&T> {
    items.get(ranges::find(items, address)?)
}
