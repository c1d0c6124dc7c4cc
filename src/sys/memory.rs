// SPDX-License-Identifier: GPL-2.0

//! Where memory is: frames, the direct map, and the kinds of region. [`super::read`] reads it.

use kernel::bindings;
use kernel::error::to_result;
use kernel::prelude::*;

pub(crate) use super::arch::direct_map_base;
use super::arch::{memory_map_base, LOW_MEMORY};
use super::constants::{MODULES_VADDR, PAGE_STRUCT_SIZE};
use super::page::Fact;
use super::{cpu, glue, task};
use crate::engine::backtrace::Ip;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SHIFT, PAGE_SIZE};

/// The number of a page frame, which need not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pfn(pub(crate) usize);

/// The direct map, less any start that has devices in it.
#[inline(always)]
pub(crate) fn direct_map() -> Span {
    // SAFETY: This is an aligned word that is always there. It grows when memory is added.
    let end = unsafe { (&raw const bindings::high_memory).read_volatile() } as usize;
    let start = direct_map_base().wrapping_add(LOW_MEMORY);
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

    /// The frame whose descriptor holds `address`, if any does.
    #[inline(always)]
    pub(crate) fn with_descriptor_at(address: usize) -> Option<Self> {
        Some(Self::described_at(address)).filter(|&pfn| pfn < Self::at(direct_map().end))
    }

    /// The frame whose descriptor begins at `pointer`, if any does.
    #[inline(always)]
    pub(crate) fn described_by(pointer: usize) -> Option<Self> {
        Self::with_descriptor_at(pointer).filter(|pfn| pfn.descriptor() == pointer)
    }

    /// Whether `address` is an old mapping of this frame, in a part of the kernel's image that was
    /// freed at boot.
    pub(crate) fn has_left_image_at(self, address: usize) -> bool {
        address < MODULES_VADDR && !self.page().is_some_and(|page| page.is(Fact::Reserved))
    }

    /// Whether the word `at` is the entry of a page table that puts this frame in the direct map.
    pub(crate) fn is_mapped_directly_by(self, at: usize) -> bool {
        // SAFETY: This only reads the kernel's page tables.
        at == unsafe { glue::kml_entry_address(self.address()) }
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
}

/// A NUMA node, which need not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Node(pub(crate) u32);

impl Node {
    /// The one whose memory is nearest to this CPU.
    pub(crate) fn local() -> Self {
        Self(cpu::memory_node())
    }

    /// All that could ever exist.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..cpu::node_count() as u32).map(Self)
    }

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn has_memory(self) -> bool {
        // SAFETY: Any number is allowed.
        unsafe { glue::kml_node_has_memory(self.0) }
    }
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
        // The image's gaps are freed at boot. Once a module's constants have been in such a page, it
        // stays read-only here, whatever it is used for next.
        let is_the_images = |pfn: &Pfn| !pfn.has_left_image_at(address);
        if let Some(page) = pfn
            .flatten()
            .filter(is_the_images)
            .map(|pfn| Span::new(pfn.address(), PAGE_SIZE))
        {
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

/// An address in this module's own data.
pub(crate) fn own_data() -> usize {
    super::THIS_MODULE as usize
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
