// SPDX-License-Identifier: GPL-2.0

//! Each CPU's spare `sk_buff`s and `bio`s, and which of them a call is about to take.
//!
//! The layouts of these caches are known only on a kernel with BTF.

use kernel::error::to_result;
use kernel::prelude::Result;

use super::constants::{
    BIO_SET_CACHE, BIO_SET_FRONT_PAD, NUMA_NO_NODE, REQ_ALLOC_CACHE, SKB_ALLOC_FCLONE,
    SKB_ALLOC_NAPI,
};
use super::cpu::{self, Context, IrqsOff};
use super::layout::*;
use super::read::peek_u32;
use super::symbols::Variables;
use super::{arch, glue};
use crate::engine::ranges::Span;
use crate::engine::WORD;

/// The network stack's per-CPU array of spare `sk_buff`s. Beyond its count, it still points to
/// those that it has handed out.
#[derive(Clone, Copy)]
pub(crate) struct SkbCache {
    count: usize,
    pub(crate) array: Span,
}

impl SkbCache {
    pub(crate) fn find(variables: &Variables) -> Option<Self> {
        let cache = variables.skb_cache?;
        Some(Self {
            count: cache.start.wrapping_add(NAPI_ALLOC_CACHE_SKB_COUNT?),
            array: Span::from(cache.start.wrapping_add(NAPI_ALLOC_CACHE_SKB_CACHE?)..cache.end),
        })
    }

    /// The part of the array that is in use, on the CPU with this offset.
    pub(crate) fn spares(self, offset: usize) -> Option<Span> {
        let count = peek_u32(self.count.wrapping_add(offset))? as usize;
        Some(Span::new(self.array.start, self.array.size().min(count * WORD)).moved(offset))
    }
}

/// The caches, and this kernel's habits with them.
pub(crate) struct Spares {
    skbs: Option<SkbCache>,
    /// Older kernels give a spare only to a caller that asks for one with a flag.
    gives_skbs_unasked: bool,
    gives_bios_unasked: bool,
}

impl Spares {
    /// Finds out the habits by trying.
    pub(crate) fn new(variables: &Variables) -> Result<Self> {
        let answer = |answer| to_result(answer).map(|()| answer != 0);
        let skbs = SkbCache::find(variables);
        Ok(Self {
            skbs,
            // SAFETY: This may be called wherever sleeping is allowed.
            gives_skbs_unasked: skbs.is_some() && answer(unsafe { glue::kml_try_skb_cache() })?,
            gives_bios_unasked: Self::knows_bios()
                // SAFETY: As above.
                && answer(unsafe { glue::kml_try_bio_cache() })?,
        })
    }

    pub(crate) fn knows_skbs(&self) -> bool {
        self.skbs.is_some()
    }

    pub(crate) fn knows_bios() -> bool {
        BIO_ALLOC_CACHE_FREE_LIST.is_some()
    }

    /// Whether `__alloc_skb` looks in the cache, if it is called from here with these arguments.
    pub(crate) fn serves_skb(&self, flags: usize, node: u32) -> bool {
        flags & SKB_ALLOC_FCLONE == 0
            && (flags & SKB_ALLOC_NAPI != 0 || self.gives_skbs_unasked && !cpu::are_irqs_off())
            && (node == NUMA_NO_NODE as u32 || node == cpu::memory_node())
    }

    /// The `sk_buff`s that this CPU hands out next, up to `most`.
    ///
    /// # Safety
    ///
    /// The network stack is not in the middle of changing the cache, unless this is an interrupt.
    /// The result is used only while interrupts stay off.
    pub(crate) unsafe fn next_skbs(&self, _: &IrqsOff, most: usize) -> impl Iterator<Item = usize> {
        let may_look = matches!(Context::current(), Context::Task | Context::SoftIrq);
        let spares = self
            .skbs
            .filter(|_| may_look)
            .map_or(&[][..], |SkbCache { count, array }| {
                // SAFETY: Both are members of this CPU's copy of a static variable. Only this CPU changes
                // it, in tasks and soft interrupts, and neither can run while interrupts are off.
                unsafe {
                    let count = (arch::local_copy(count) as *const u32).read() as usize;
                    let first = arch::local_copy(array.start) as *const usize;
                    core::slice::from_raw_parts(first, count.min(array.size() / WORD))
                }
            });
        spares.iter().rev().take(most).copied()
    }

    /// The object of the spare `bio` that `bio_alloc_bioset` takes, if it is called from here with
    /// these arguments. It stays spare while interrupts are off.
    ///
    /// # Safety
    ///
    /// `set` is a `struct bio_set` that is in use.
    pub(crate) unsafe fn next_bio(
        &self,
        _: &IrqsOff,
        set: usize,
        vectors: u16,
        operation: usize,
    ) -> Option<usize> {
        // These two are private to the block layer. If it changed them, a spare could be charged
        // to the wrong caller, and nothing worse.
        const MOST_VECTORS: u16 = 4;
        const FEWEST_FROM_INTERRUPTS: u32 = 16;

        let is_served = (self.gives_bios_unasked || operation & REQ_ALLOC_CACHE != 0)
            && vectors <= MOST_VECTORS
            && Context::current() == Context::Task;
        // SAFETY: The set is valid, and so is this CPU's copy of its cache, if it has one. The
        // build found members of these sizes at these offsets.
        unsafe {
            let word = |base: usize, offset| (base.wrapping_add(offset) as *const usize).read();
            let half = |base: usize, offset| (base.wrapping_add(offset) as *const u32).read();
            let cache = Some(word(set, BIO_SET_CACHE)).filter(|&cache| cache != 0 && is_served)?;
            let cache = arch::local_copy(cache);
            let bio = match word(cache, BIO_ALLOC_CACHE_FREE_LIST?) {
                0 if half(cache, BIO_ALLOC_CACHE_NR_IRQ?) < FEWEST_FROM_INTERRUPTS => 0,
                0 => word(cache, BIO_ALLOC_CACHE_FREE_LIST_IRQ?),
                bio => bio,
            };
            (bio != 0).then(|| bio.wrapping_sub(half(set, BIO_SET_FRONT_PAD) as usize))
        }
    }
}
