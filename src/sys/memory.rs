// SPDX-License-Identifier: GPL-2.0

//! Reading memory that belongs to others.
//!
//! Everything is read through the direct map, by a copy that survives a fault, and only from pages
//! that are online RAM and not known to be poisoned. So an address may be wild or stale.

use core::sync::atomic::{AtomicUsize, Ordering};

use kernel::bindings;
use kernel::error::to_result;
use kernel::prelude::*;

use super::constants::PAGE_STRUCT_SIZE;
use super::{glue, task};
use crate::engine::backtrace::Ip;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SHIFT, PAGE_SIZE, WORD};

/// The number of a page frame, which need not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pfn(pub(crate) usize);

#[inline(always)]
pub(crate) fn direct_map_base() -> usize {
    // SAFETY: This is set at boot, and never changes.
    unsafe { bindings::page_offset_base }
}

#[inline(always)]
fn memory_map_base() -> usize {
    // SAFETY: This is set at boot, and never changes.
    unsafe { bindings::vmemmap_base }
}

/// The direct map, less its first megabyte, which has devices in it and no allocations.
#[inline(always)]
pub(crate) fn direct_map() -> Span {
    // SAFETY: This is an aligned word that is always there. It grows when memory is added.
    let end = unsafe { (&raw const bindings::high_memory).read_volatile() } as usize;
    let start = direct_map_base().wrapping_add(1 << 20);
    Span { start, end }
}

impl Pfn {
    /// The frame at `address`, if that is in the direct map. Otherwise one that does not exist.
    #[inline(always)]
    pub(crate) fn at(address: usize) -> Self {
        Self(address.wrapping_sub(direct_map_base()) >> PAGE_SHIFT)
    }

    /// The frame whose `struct page` is at `descriptor`.
    #[inline(always)]
    pub(crate) fn described_at(descriptor: usize) -> Self {
        Self(descriptor.wrapping_sub(memory_map_base()) / PAGE_STRUCT_SIZE)
    }

    /// The frame that any kernel address is mapped to. Any context.
    pub(crate) fn behind(address: usize) -> Option<Self> {
        if direct_map().contains(address) {
            return Some(Self::at(address));
        }
        // SAFETY: This checks the address, and only reads the kernel's page tables.
        let pfn = unsafe { glue::kml_translate(address) };
        (pfn != usize::MAX).then_some(Self(pfn))
    }

    /// Its address in the direct map.
    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        direct_map_base().wrapping_add(self.0 << PAGE_SHIFT)
    }

    pub(crate) fn descriptor(self) -> usize {
        memory_map_base().wrapping_add(self.0.wrapping_mul(PAGE_STRUCT_SIZE))
    }

    #[inline(always)]
    pub(crate) fn plus(self, pages: usize) -> Self {
        Self(self.0.wrapping_add(pages))
    }

    /// The first frame of the compound page that this is part of.
    pub(crate) fn head(self) -> Self {
        // SAFETY: This checks that the frame is online before it reads its descriptor.
        Self(unsafe { glue::kml_head_pfn(self.0) })
    }

    /// A copy of its descriptor, if it is online.
    #[inline(always)]
    pub(crate) fn page(self) -> Option<Page> {
        let mut page = core::mem::MaybeUninit::uninit();
        // SAFETY: This checks that the frame is online, and fills `page` in if it is. Memory is
        // not unplugged during a walk, nor while a hook is asking about its own object.
        unsafe { glue::kml_page(self.0, page.as_mut_ptr()).then(|| Page(page.assume_init())) }
    }
}

/// Something that can be true of a page; see `enum kml_page_fact`.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Fact {
    Referenced = glue::KML_PAGE_REFERENCED,
    Reserved = glue::KML_PAGE_RESERVED,
    Head = glue::KML_PAGE_HEAD,
    Tail = glue::KML_PAGE_TAIL,
    Poisoned = glue::KML_PAGE_POISONED,
    Typed = glue::KML_PAGE_TYPED,
    Buddy = glue::KML_PAGE_BUDDY,
    Slab = glue::KML_PAGE_SLAB,
    LargeKmalloc = glue::KML_PAGE_LARGE_KMALLOC,
    Offline = glue::KML_PAGE_OFFLINE,
    User = glue::KML_PAGE_USER,
    Mapping = glue::KML_PAGE_MAPPING,
    FileState = glue::KML_PAGE_FILE_STATE,
    Private = glue::KML_PAGE_PRIVATE,
}

/// A copy of a `struct page`.
pub(crate) struct Page(glue::kml_page);

impl Page {
    #[inline(always)]
    pub(crate) fn is(&self, fact: Fact) -> bool {
        self.0.facts & fact as u32 != 0
    }

    pub(crate) fn words(&self) -> &[usize] {
        &self.0.words
    }

    pub(crate) fn word_at(&self, offset: usize) -> usize {
        self.0.words.get(offset / WORD).copied().unwrap_or(0)
    }

    /// The pages of the free block or compound page that it begins, which is at `pfn`.
    pub(crate) fn pages(&self, pfn: Pfn) -> usize {
        // The order is read in a race, so it may be anything. A true one is aligned.
        match self.0.order {
            order @ 0..=18 if pfn.0.trailing_zeros() >= order => 1 << order,
            _ => 1,
        }
    }

    /// Whether it is on a list, as a page in a CPU's cache of free ones is.
    pub(crate) fn is_listed(&self) -> bool {
        is_listed(self.0.list)
    }

    /// Reading a poisoned page raises a machine check, and the host may not back an offline one.
    pub(crate) fn is_readable(&self) -> bool {
        !self.is(Fact::Poisoned) && !self.is(Fact::Offline)
    }
}

/// Whether there is a `list_head` at `address` that is linked to another.
pub(crate) fn is_listed(address: usize) -> bool {
    peek(address)
        .is_some_and(|next| next != address && peek(next.wrapping_add(WORD)) == Some(address))
}

/// The entries of a kernel list that is not locked: at most `limit`, and possibly wrong ones.
pub(crate) fn list(head: usize, limit: usize) -> impl Iterator<Item = usize> {
    core::iter::successors(peek(head), |&link| peek(link))
        .take_while(move |&link| link != head)
        .take(limit)
}

/// Reads from the direct map without a look at each page, for as long as none is poisoned.
///
/// It is for an allocator's objects, and for pages that were just seen to be in use. Only a
/// hardware error can have made those unsafe to read.
pub(crate) struct Trusted {
    start: usize,
    size: AtomicUsize,
}

impl Trusted {
    pub(crate) fn new() -> Self {
        let span = direct_map();
        let this = Self {
            start: span.start,
            size: AtomicUsize::new(span.size()),
        };
        this.refresh();
        this
    }

    /// Takes note of any hardware error since the last call.
    pub(crate) fn refresh(&self) {
        // SAFETY: This only reads counters.
        if unsafe { glue::kml_any_poison() } {
            self.revoke();
        }
    }

    /// Has every read check its page from now on.
    pub(crate) fn revoke(&self) {
        self.size.store(0, Ordering::Relaxed);
    }

    /// Like [`read`].
    #[inline(always)]
    pub(crate) fn read(&self, address: usize, words: &mut [usize]) -> bool {
        match address.wrapping_sub(self.start) < self.size.load(Ordering::Relaxed) {
            true => copy(address, words),
            false => read(address, words),
        }
    }
}

/// `address` is in the direct map, in RAM that may be read.
#[inline(always)]
fn copy(address: usize, words: &mut [usize]) -> bool {
    // SAFETY: The copy stops at a fault, and `words` is valid for writing that many.
    unsafe { glue::kml_read(words.as_mut_ptr().cast(), address, words.len()) }
}

/// The place in the direct map of any kernel address, if that is RAM that may be read.
pub(crate) fn to_direct(address: usize) -> Option<usize> {
    let pfn = Pfn::behind(address)?;
    let readable = pfn.page()?.is_readable();
    readable.then(|| pfn.address().wrapping_add(address % PAGE_SIZE))
}

/// Copies words from within one page, at any kernel address.
#[inline(never)]
pub(crate) fn read(address: usize, words: &mut [usize]) -> bool {
    to_direct(address).is_some_and(|direct| direct_map().contains(direct) && copy(direct, words))
}

/// Like [`read`], for aligned words that may lie across pages.
pub(crate) fn read_across(address: usize, mut words: &mut [usize]) -> bool {
    address % WORD == 0
        && (Span::new(address, size_of_val(words)).pieces(PAGE_SIZE)).all(|piece| {
            (core::mem::take(&mut words).split_at_mut_checked(piece.size() / WORD)).is_some_and(
                |(first, rest)| {
                    words = rest;
                    read(piece.start, first)
                },
            )
        })
}

/// The aligned word at any kernel address.
pub(crate) fn peek(address: usize) -> Option<usize> {
    let mut word = [0];
    (address % WORD == 0 && read(address, &mut word)).then_some(word[0])
}

/// The aligned 32 bits at any kernel address.
pub(crate) fn peek_u32(address: usize) -> Option<u32> {
    Some((peek(address & !(WORD - 1))? >> (address % WORD * 8)) as u32)
}

/// Copies as many bytes as can be read, and gives them.
pub(crate) fn read_bytes(address: usize, bytes: &mut [u8]) -> &[u8] {
    let mut done = 0;
    for piece in Span::new(address, bytes.len()).pieces(WORD) {
        let Some(word) = peek(piece.start & !(WORD - 1)) else {
            break;
        };
        let read = &word.to_le_bytes()[piece.start % WORD..][..piece.size()];
        bytes[done..][..read.len()].copy_from_slice(read);
        done += read.len();
    }
    &bytes[..done]
}

/// A kind of physical memory.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Region {
    Ram = glue::KML_REGION_RAM,
    CrashKernel = glue::KML_REGION_CRASH_KERNEL,
    /// The window of an old AMD IOMMU, which may be laid over RAM. Reading it can crash the machine.
    Aperture = glue::KML_REGION_APERTURE,
}

impl Region {
    /// Calls `found` with the whole pages of each part, as a span of the direct map. May sleep.
    pub(crate) fn for_each(self, mut found: impl FnMut(Span) -> Result) -> Result {
        type Found<'a> = &'a mut dyn FnMut(usize, usize);
        /// # Safety
        ///
        /// `data` is what is registered with it below.
        unsafe extern "C" fn call(data: *mut c_void, start: usize, end: usize) {
            // SAFETY: `data` points to the `Found` below, which nothing else uses meanwhile.
            (unsafe { &mut *data.cast::<Found<'_>>() })(start, end);
        }

        let mut result = Ok(());
        let mut each: Found<'_> = &mut |start, end| {
            let (start, end) = (Pfn(start.div_ceil(PAGE_SIZE)), Pfn(end / PAGE_SIZE));
            let span = Span::from(start.address().max(direct_map().start)..end.address());
            if result.is_ok() && span.size() > 0 {
                result = found(span);
            }
        };
        // SAFETY: `each` outlives the call, and `call` expects just that.
        unsafe { glue::kml_regions(self as u32, Some(call), (&raw mut each).cast()) };
        result
    }
}

/// The pages of the kernel's image that cannot be written, in the direct map. May sleep.
pub(crate) fn read_only_image() -> Result<KVec<Span>> {
    /// They lie below its data, and no further than this.
    const REACH: usize = 256 << 20;
    let data = task::first_task() & !(PAGE_SIZE - 1);
    let mut spans = KVec::<Span>::new();
    for address in (data.saturating_sub(REACH).max(Ip::LOWEST)..data).step_by(PAGE_SIZE) {
        // SAFETY: This only reads the kernel's page tables.
        let pfn = unsafe { glue::kml_is_read_only(address) }.then(|| Pfn::behind(address));
        if let Some(page) = pfn.flatten().map(|pfn| Span::new(pfn.address(), PAGE_SIZE)) {
            match spans.last_mut() {
                Some(last) if last.end == page.start => last.end = page.end,
                _ => spans.push(page, GFP_KERNEL)?,
            }
        }
    }
    Ok(spans)
}

/// Where KASAN, if the kernel has it, keeps its notes on `span`.
pub(crate) fn shadow_of(span: Span) -> Option<Span> {
    // SAFETY: This only computes an address.
    let [start, end] = [span.start, span.end].map(|address| unsafe { glue::kml_shadow(address) });
    (start != 0).then_some(Span { start, end })
}

pub(crate) fn total_bytes() -> usize {
    // SAFETY: This only reads a counter.
    unsafe { glue::kml_total_pages() << PAGE_SHIFT }
}

/// The address of a variable of KFENCE's, if the kernel has that.
pub(super) fn kfence_anchor() -> Option<usize> {
    // SAFETY: This only takes an address.
    Some(unsafe { glue::kml_kfence_anchor() }).filter(|&address| address != 0)
}

pub(crate) fn is_kfence(address: usize) -> bool {
    // SAFETY: This only compares the address.
    unsafe { glue::kml_is_kfence(address) }
}

pub(crate) fn is_vmalloc(address: usize) -> bool {
    // SAFETY: This only compares the address.
    unsafe { glue::kml_is_vmalloc(address) }
}

/// Whether KASAN holds the slab object at `address` as freed.
pub(crate) fn is_quarantined(address: usize) -> bool {
    let has_shadow = cfg!(CONFIG_KASAN_GENERIC) && to_direct(address).is_some();
    // SAFETY: The address is mapped RAM, all of which has shadow memory.
    has_shadow && unsafe { glue::kml_is_quarantined(address) }
}

/// Whether the kernel clears memory between one owner and the next.
pub(crate) fn is_zeroed_by_kernel() -> bool {
    // SAFETY: This only tests two static keys.
    unsafe { glue::kml_zeroes_on_alloc() }
}

/// Waits for RCU callbacks and `kfree_rcu` batches. May sleep.
pub(crate) fn flush_deferred_frees() -> Result {
    // SAFETY: This has no requirement beyond a context that may sleep.
    to_result(unsafe { glue::kml_flush_deferred_frees() })
}

pub(crate) fn crc32(crc: u32, bytes: &[u8]) -> u32 {
    // SAFETY: `bytes` is valid for reading its length.
    unsafe { glue::kml_crc32(crc, bytes.as_ptr().cast(), bytes.len()) }
}

pub(crate) fn bytes_of(words: &[usize]) -> &[u8] {
    // SAFETY: Words have no padding, and bytes need no alignment.
    unsafe { core::slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}
