// SPDX-License-Identifier: GPL-2.0

//! Marking: every object starts white, turns gray when a pointer to it is seen, and is then
//! scanned for pointers itself. What stays white is unreferenced.

use core::ops::Deref;
use core::sync::atomic::{AtomicU32, Ordering};

use super::fragment::{self, Fragment, LAST_ENTRY, SECTOR};
use super::ranges::{self, Span};
use super::record::{Flags, Head, Record};
use super::slots::{Place, SlabPage};
use super::{is_in_one_page, PAGE_SIZE, PAGE_WORDS, WORD};

/// The size from which an object is worth sharing out; see [`Marker::put_off_large`].
pub(crate) const LARGE: usize = 16 * PAGE_SIZE;

/// A growable list, whose growth can fail with `E`.
pub(crate) trait List<T, E>: Deref<Target = [T]> {
    fn add(&mut self, item: T) -> Result<(), E>;
    fn take_last(&mut self) -> Option<T>;

    fn drop_last(&mut self, count: usize) {
        (0..count).for_each(|_| drop(self.take_last()));
    }
}

/// A word that may be a pointer, and where it is.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Found {
    pub(crate) word: usize,
    pub(crate) at: usize,
}

/// What [`Memory::sift_many`] has read.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Batch {
    pub(crate) objects: usize,
    pub(crate) bytes: usize,
    /// The words that were kept.
    pub(crate) kept: usize,
}

/// The machine, as marking sees it.
pub(crate) trait Memory {
    type Error;
    type List<T: Copy>: List<T, Self::Error>;

    /// An empty list, which may have room for only so much.
    fn list<T: Copy>(&self) -> Self::List<T>;
    /// There is no room to queue this part of an object. The pass is not complete until the object
    /// has been through [`Marker::rescan`].
    fn overflow(&self, part: Span);
    /// The slab page that holds `address`, if it has tracked objects.
    fn slab_page(&self, address: usize) -> Option<impl SlabPage<'_>>;
    /// Reads `count` words from within one page, and keeps those that are at least `least`. Gives
    /// their number, which is zero if they cannot be read.
    fn sift(
        &self,
        address: usize,
        count: usize,
        least: usize,
        found: &mut [Found; PAGE_WORDS],
    ) -> usize;
    /// Like [`Self::sift`], for as many of the last of `objects` as is convenient, which may be none.
    fn sift_many(
        &self,
        _objects: &[Span],
        _least: usize,
        _found: &mut [Found; PAGE_WORDS],
    ) -> Batch {
        Batch::default()
    }
    /// The aligned word at any address, if it can be read.
    fn word(&self, address: usize) -> Option<usize>;
    /// The address of the page whose descriptor `pointer` points to, if it does.
    fn described_page(&self, pointer: usize) -> Option<usize>;
    /// Whether the word `at` is part of a page's descriptor.
    fn is_in_descriptor(&self, at: usize) -> bool;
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
    pub(crate) wanted: AtomicU32,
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

/// One marking pass, or one CPU's share of it.
pub(crate) struct Marker<'a, M: Memory> {
    buffer: &'a mut [Found; PAGE_WORDS],
    shader: Shader<'a, M>,
    /// The large objects that are left to scan, while those are put off.
    large: Option<M::List<Span>>,
    /// The bytes that may be read before the next pause, and all that were allowed so far.
    credit: isize,
    allowed: usize,
}

/// The part of a [`Marker`] that turns objects gray.
struct Shader<'a, M: Memory> {
    memory: &'a M,
    index: Index<'a>,
    /// No object lies below this, which rules out most words at once.
    least: usize,
    /// What the index's regions and units lie in, and what its per-CPU pointers do.
    indexed: [Span; 2],
    holder: Holder,
    /// A stack, so that an object is scanned soon after the pointer to it was seen.
    grays: M::List<Span>,
    /// In its place when explaining: a queue that keeps what it held, so chains are shortest.
    links: Option<M::List<Link>>,
}

impl<'a, M: Memory> Marker<'a, M> {
    const BYTES_BETWEEN_PAUSES: usize = 8 * PAGE_SIZE;

    /// Every object must be white, or be one that is never to be scanned.
    pub(crate) fn new(
        memory: &'a M,
        index: Index<'a>,
        buffer: &'a mut [Found; PAGE_WORDS],
        explain: bool,
    ) -> Self {
        let objects = [hull(index.regions), hull(index.units)]
            .into_iter()
            .flatten();
        let objects = objects
            .reduce(|one, other| Span::from(one.start.min(other.start)..one.end.max(other.end)));
        // Per-CPU pointers may have wrapped round to small numbers.
        let indexed = [objects, hull(index.percpu)];
        let shader = Shader {
            memory,
            index,
            least: (indexed.iter().flatten())
                .fold(index.slab_floor, |least, span| least.min(span.start)),
            indexed: indexed.map(Option::unwrap_or_default),
            holder: Holder::Decree,
            grays: memory.list(),
            links: explain.then(|| memory.list()),
        };
        Self {
            buffer,
            shader,
            large: None,
            credit: 0,
            allowed: 0,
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
        for (index, &word) in words.iter().enumerate() {
            if word >= self.shader.least {
                (self.shader).follow_pointer(word, at.wrapping_add(index.wrapping_mul(WORD)))?;
            }
        }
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

    /// Scans an object that has been reached, in case that was never done; see [`Memory::overflow`].
    pub(crate) fn rescan(&mut self, gray: Gray) -> Result<(), M::Error> {
        (gray.parts(&self.shader.index)).try_for_each(|part| self.root(part, Holder::Unknown))
    }

    /// Goes on with an explaining pass until `is_done`, or to its end. Gives the link to each
    /// object that was reached.
    pub(crate) fn into_links(
        mut self,
        is_done: impl Fn() -> bool,
    ) -> Result<M::List<Link>, M::Error> {
        let mut next = 0;
        while let Some(&link) = self.shader.links.as_ref().and_then(|links| links.get(next)) {
            if is_done() {
                break;
            }
            self.shader.holder = Holder::Object(next);
            self.scan_object(link.to)?;
            next += 1;
        }
        Ok(self.shader.links.unwrap_or(self.shader.memory.list()))
    }

    pub(crate) fn bytes_read(&self) -> usize {
        self.allowed.wrapping_sub(self.credit as usize)
    }

    /// Adds what other markers have read in the same pass.
    pub(crate) fn count_as_read(&mut self, bytes: usize) {
        self.allowed = self.allowed.wrapping_add(bytes);
    }

    /// Leaves objects of [`LARGE`] size unscanned, until [`Self::take_large`].
    pub(crate) fn put_off_large(&mut self) {
        self.large = Some(self.shader.memory.list());
    }

    /// What was put off. The pass is not complete until all of it has been marked as a root.
    pub(crate) fn take_large(&mut self) -> M::List<Span> {
        self.large.take().unwrap_or(self.shader.memory.list())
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
        loop {
            let Shader {
                memory,
                least,
                ref mut grays,
                ..
            } = self.shader;
            let batch = memory.sift_many(grays, least, self.buffer);
            if batch.objects > 0 {
                grays.drop_last(batch.objects);
                self.shader
                    .follow_all(&self.buffer[..batch.kept.min(PAGE_WORDS)])?;
                self.spend(batch.bytes)?;
                continue;
            }
            let Some(span) = grays.take_last() else {
                return Ok(());
            };
            let count = span.end.wrapping_sub(span.start) / WORD;
            if span.start % WORD == 0 && is_in_one_page(span.start, count) {
                self.scan_words(span.start, count)?;
            } else {
                self.scan_first_page(span)?;
            }
        }
    }

    /// The rest waits its turn, so that a long array of pointers does not fill the stack.
    #[inline(never)]
    fn scan_first_page(&mut self, span: Span) -> Result<(), M::Error> {
        if span.size() >= LARGE
            && self
                .large
                .as_mut()
                .is_some_and(|large| large.add(span).is_ok())
        {
            return Ok(());
        }
        let Some(piece) = span.pieces(PAGE_SIZE).next() else {
            return Ok(());
        };
        if piece.end < span.end {
            self.shader.queue(Span::from(piece.end..span.end))?;
        }
        self.scan(piece)
    }

    #[inline(never)]
    fn scan_object(&mut self, gray: Gray) -> Result<(), M::Error> {
        gray.parts(&self.shader.index)
            .flat_map(|part| part.pieces(PAGE_SIZE))
            .try_for_each(|piece| self.scan(piece))
    }

    /// Follows the aligned words of `piece`, which lies within a page.
    #[inline(never)]
    fn scan(&mut self, piece: Span) -> Result<(), M::Error> {
        let start = piece.start.wrapping_add(WORD - 1) & !(WORD - 1);
        match piece.end.saturating_sub(start) / WORD {
            // Even an empty piece takes time.
            0 => self.spend(WORD),
            count => self.scan_words(start, count),
        }
    }

    #[inline(always)]
    fn scan_words(&mut self, start: usize, count: usize) -> Result<(), M::Error> {
        self.spend(count.wrapping_mul(WORD))?;
        let Shader { memory, least, .. } = self.shader;
        let kept = memory.sift(start, count, least, self.buffer);
        match kept {
            0 => Ok(()),
            _ => self.shader.follow_all(&self.buffer[..kept.min(PAGE_WORDS)]),
        }
    }

    #[inline(always)]
    fn spend(&mut self, bytes: usize) -> Result<(), M::Error> {
        self.credit = self.credit.wrapping_sub(bytes as isize);
        if self.credit >= 0 {
            return Ok(());
        }
        self.credit = self
            .credit
            .wrapping_add(Self::BYTES_BETWEEN_PAUSES as isize);
        self.allowed = self.allowed.wrapping_add(Self::BYTES_BETWEEN_PAUSES);
        self.shader.memory.pause()
    }
}

impl<M: Memory> Shader<'_, M> {
    /// Fails only if there is no room at all, for then scanning again would get nowhere.
    #[inline(always)]
    fn queue(&mut self, span: Span) -> Result<(), M::Error> {
        match self.grays.add(span) {
            Err(_) if !self.grays.is_empty() => {
                self.memory.overflow(span);
                Ok(())
            }
            result => result,
        }
    }

    /// The scan's inner loop. It deals with ordinary slab objects, and passes on all else.
    #[inline(never)]
    fn follow_all(&mut self, found: &[Found]) -> Result<(), M::Error> {
        if self.links.is_some() {
            return (found.iter()).try_for_each(|found| self.follow_pointer(found.word, found.at));
        }
        let memory = self.memory;
        for found in found {
            let Some(page) = memory.slab_page(found.word) else {
                if self.may_be_elsewhere(found.word) {
                    self.follow_elsewhere(found.word, found.at)?;
                }
                continue;
            };
            if let Some(place) = Place::in_page(found.word, page) {
                let Some(word) = place.record.unless_reached() else {
                    continue;
                };
                let span = place.span();
                if found.word < span.end && place.record.try_reach_plain(word) {
                    self.queue(span)?;
                    continue;
                }
            }
            self.follow_into_slab(found.word, found.at)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn follow_pointer(&mut self, pointer: usize, at: usize) -> Result<(), M::Error> {
        if self.memory.slab_page(pointer).is_some() {
            self.follow_into_slab(pointer, at)
        } else if self.may_be_elsewhere(pointer) {
            self.follow_elsewhere(pointer, at)
        } else {
            Ok(())
        }
    }

    /// Rules out most words that point into no slab, such as those that point into the kernel's image.
    #[inline(always)]
    fn may_be_elsewhere(&self, pointer: usize) -> bool {
        self.indexed.iter().any(|span| span.contains(pointer))
            || self.memory.described_page(pointer & !LAST_ENTRY).is_some()
    }

    #[inline(never)]
    fn follow_into_slab(&mut self, pointer: usize, at: usize) -> Result<(), M::Error> {
        let memory = self.memory;
        match Place::find(pointer, |address| memory.slab_page(address)) {
            Some(place) if pointer < place.span().end && place.record.is_judged() => {
                self.shade(place.span(), place.record, false, at)
            }
            _ => self.follow_elsewhere(pointer, at),
        }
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
        if let Some(page) = self.memory.described_page(pointer & !LAST_ENTRY) {
            self.follow_page(page, pointer & LAST_ENTRY != 0, at)?;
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

    /// The word `at` points to the descriptor of `page`; see [`fragment`].
    #[inline(never)]
    fn follow_page(&mut self, page: usize, is_last: bool, at: usize) -> Result<(), M::Error> {
        // Descriptors link to one another, and a slab's may keep a count beside its link.
        if self.memory.is_in_descriptor(at) {
            return Ok(());
        }
        let pair = self.memory.word(at.wrapping_add(WORD)).unwrap_or(0);
        fragment::readings(page, is_last, pair)
            .try_for_each(|fragment| self.follow_fragment(fragment, at))
    }

    fn follow_fragment(&mut self, fragment: Fragment, at: usize) -> Result<(), M::Error> {
        let (memory, Fragment { span, is_vector }) = (self.memory, fragment);
        let Some(first) = self.room_at(span.start) else {
            return Ok(());
        };
        if span.end <= first.end {
            return self.follow_into_slab(span.start, at);
        }
        let is_page_at = |at| {
            (memory.word(at))
                .is_some_and(|word| memory.described_page(word & !LAST_ENTRY).is_some())
        };
        let is_joined = is_vector && span.start == first.start && span.size() % SECTOR == 0;
        if !is_joined || fragment::is_in_scatterlist(at, is_page_at) {
            return Ok(());
        }
        let mut next = Some(first);
        while let Some(room) =
            next.filter(|room| room.start < span.end && room.size() % SECTOR == 0)
        {
            self.follow_into_slab(room.start, at)?;
            next = self.room_at(room.end);
        }
        Ok(())
    }

    /// The slot or the region that holds `address`.
    fn room_at(&self, address: usize) -> Option<Span> {
        let slot = Place::find(address, |address| self.memory.slab_page(address)).map(Place::span);
        (lookup(self.index.regions, address).map(|region| region.span))
            .or(slot.filter(|slot| slot.contains(address)))
    }

    fn count_reference(
        &mut self,
        region: &Region<'_>,
        is_percpu: bool,
        at: usize,
    ) -> Result<(), M::Error> {
        if !region.record.is_white()
            || region.is_vmalloc && self.memory.is_bookkeeping(at, region.span)
        {
            return Ok(());
        }
        let one_less = |wanted: u32| wanted.checked_sub(1);
        match (region.wanted).fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_less) {
            Ok(2..) => Ok(()),
            _ => self.shade(region.span, region.record, is_percpu, at),
        }
    }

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
        let holder = self.holder;
        match &mut self.links {
            Some(links) => links.add(Link { holder, at, to }),
            None if to.contents == Contents::Whole => self.queue(span),
            None => (to.parts(&self.index)).try_for_each(|part| self.queue(part)),
        }
    }
}

/// The span that all of some sorted items lie in.
fn hull<T: AsRef<Span>>(items: &[T]) -> Option<Span> {
    Some(Span::from(
        items.first()?.as_ref().start..items.last()?.as_ref().end,
    ))
}

#[inline(always)]
fn lookup<T: AsRef<Span>>(items: &[T], address: usize) -> Option<&T> {
    items.get(ranges::find(items, address)?)
}
