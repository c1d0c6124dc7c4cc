// SPDX-License-Identifier: GPL-2.0

//! `sk_buff`s and `bio`s that are reused from a CPU's cache, with no slab event.
//!
//! A hook on these functions' return would make the backtraces of what they allocate many times
//! dearer. So on entry, the spare that is about to be taken goes to its new owner. If an interrupt
//! or another task takes it first, it goes on to that one, and this caller's keeps its old record.

use super::origin::Origin;
use super::{Hook, Recorder};
use crate::engine::report::Kind;
use crate::settings::Mode;
use crate::sys::compat;
use crate::sys::cpu::IrqsOff;
use crate::sys::hook::InHook;
use crate::sys::probe::{Call, When};
use crate::sys::spares::Spares;
use crate::sys::tracepoint::{Gfp, SlabHooks as _};

const SKBS: &[Hook] = &[
    (c"__alloc_skb", When::Entry, skb_wanted),
    (c"napi_alloc_skb", When::Entry, spare_skb_wanted),
    (c"napi_build_skb", When::Entry, spare_skb_wanted),
];

const SKBS_IN_BULK: &[Hook] = match compat::SKB_CACHE_BULK {
    None => &[],
    Some(function) => &[(function, When::Entry, spare_skbs_wanted)],
};

const BIOS: &[Hook] = &[(c"bio_alloc_bioset", When::Entry, bio_wanted)];

/// For the caches that can be read.
pub(super) fn hooks(spares: &Spares) -> [&'static [Hook]; 3] {
    let (skbs, bios) = (spares.knows_skbs(), Spares::knows_bios());
    [(SKBS, skbs), (SKBS_IN_BULK, skbs), (BIOS, bios)]
        .map(|(hooks, is_known)| if is_known { hooks } else { &[] })
}

impl Recorder {
    /// Gives the objects that `next` names to the caller.
    ///
    /// # Safety
    ///
    /// They are slab objects that stay allocated for as long as interrupts stay off.
    unsafe fn hand_over<I: Iterator<Item = usize>>(
        &self,
        hook: InHook<'_>,
        call: &Call,
        next: impl Fn(&IrqsOff) -> I,
    ) {
        if next(&IrqsOff::new()).next().is_none() {
            return;
        }
        let mode = Mode::current().without(Mode::SCRUBBED);
        let mut entry = self.entries(mode, Origin::entering(call));
        // The backtrace comes first, so that little lies between the choice and the kernel's own.
        if !mode.is(Mode::SAMPLED) {
            let _ = entry(Kind::Slab);
        }
        let irqs_off = IrqsOff::new();
        for address in next(&irqs_off) {
            // SAFETY: The object stays allocated, and the mode is not `SCRUBBED`.
            unsafe {
                self.object_freed(hook, address);
                self.record(hook, mode, address, 0, Gfp(0), &mut entry);
            }
        }
    }

    /// # Safety
    ///
    /// The call is of a function that hands out `sk_buff`s, and has not begun.
    unsafe fn hand_over_skbs(&self, hook: InHook<'_>, call: &Call, count: usize) {
        // SAFETY: The network stack calls no such function while it changes the cache, and does
        // that with soft interrupts off. Spare objects are allocated.
        unsafe { self.hand_over(hook, call, |off| self.spares.next_skbs(off, count)) };
    }
}

/// `struct sk_buff *__alloc_skb(unsigned int size, gfp_t, int flags, int node)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn skb_wanted(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [_, _, flags, node, ..] = call.arguments();
    if recorder.spares.serves_skb(flags, node as u32) {
        // SAFETY: That is what the caller promises.
        unsafe { recorder.hand_over_skbs(hook, call, 1) };
    }
}

/// # Safety
///
/// The call is of a function that takes one spare `sk_buff`.
unsafe fn spare_skb_wanted(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    // SAFETY: That is what the caller promises.
    unsafe { recorder.hand_over_skbs(hook, call, 1) };
}

/// `u32 napi_skb_cache_get_bulk(void **, u32 count)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn spare_skbs_wanted(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    // SAFETY: That is what the caller promises.
    unsafe { recorder.hand_over_skbs(hook, call, call.arguments()[1] as u32 as usize) };
}

/// `struct bio *bio_alloc_bioset(bdev, unsigned short vectors, blk_opf_t, gfp_t, struct bio_set *)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn bio_wanted(recorder: &Recorder, hook: InHook<'_>, call: &Call) {
    let [_, vectors, operation, _, set, _] = call.arguments();
    // SAFETY: The function is about to use the set. Spare objects are allocated.
    unsafe {
        recorder.hand_over(hook, call, |off| {
            (recorder.spares)
                .next_bio(off, set, vectors as u16, operation)
                .into_iter()
        });
    }
}
