// SPDX-License-Identifier: GPL-2.0

//! Tells which objects are from the stack that was asked for.

use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;

use crate::engine::backtrace::Ip;
use crate::engine::refs::Selection;
use crate::engine::report::Kind;
use crate::store::{Object, StackNode, Store};
use crate::sys::private::{self, PrivateBox};
use crate::sys::symbols::Buffer;

/// By the number of a stack: a hash of its frames, with its verdict as the lowest bit.
struct Verdicts([AtomicU64; 1 << 14]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Verdicts {}

/// Remembers its verdicts on one [`Selection`], since looking up symbols is slow.
pub(super) struct Sieve(PrivateBox<Verdicts>);

impl Sieve {
    pub(super) fn new() -> Result<Self> {
        private::zeroed().map(Self)
    }

    /// For an object whose callers are still running. Any context.
    pub(super) fn admits_new(
        &self,
        store: &Store,
        selection: &Selection,
        object: &Object<'_>,
    ) -> bool {
        self.admits(store, selection, object, |_, ip, buffer| {
            buffer.describe(ip.address())
        })
    }

    /// For one whose callers may have been unloaded. May sleep.
    pub(super) fn admits_live(
        &self,
        store: &Store,
        selection: &Selection,
        object: &Object<'_>,
    ) -> bool {
        self.admits(store, selection, object, |stack, ip, buffer| {
            store.symbols().describe(stack, ip, buffer)
        })
    }

    fn admits(
        &self,
        store: &Store,
        selection: &Selection,
        object: &Object<'_>,
        describe: impl for<'a> Fn(&StackNode, Ip, &'a mut Buffer) -> &'a [u8],
    ) -> bool {
        let id = object.entry.head.stack();
        let Some(stack) = store.stacks().get(id).filter(|_| {
            matches!(object.kind, Kind::Slab | Kind::Large)
                && selection.bytes.is_none_or(|bytes| bytes == object.bytes)
        }) else {
            return false;
        };
        // A stack's number may be recycled, and its addresses may come to be another module's.
        let seed = (u64::from(store.symbols().epoch()) << 32) | u64::from(id.0);
        let hash = (stack.key().iter()).fold(seed, |hash, word| {
            (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        let place = &self.0 .0[id.0 as usize % self.0 .0.len()];
        let known = place.load(Ordering::Relaxed);
        if known | 1 == hash | 1 {
            return known & 1 != 0;
        }
        let fits = fits(selection, stack, describe);
        place.store((hash & !1) | u64::from(fits), Ordering::Relaxed);
        fits
    }
}

/// Apart, for the size of its frame.
#[inline(never)]
fn fits(
    selection: &Selection,
    stack: &StackNode,
    describe: impl for<'a> Fn(&StackNode, Ip, &'a mut Buffer) -> &'a [u8],
) -> bool {
    let (backtrace, mut buffer, mut fitted) = (stack.backtrace(), Buffer::new(), 0);
    let compare = |ip| (selection.callers).compare(&mut fitted, describe(stack, ip, &mut buffer));
    let verdict = backtrace.frames().find_map(compare);
    verdict == Some(true)
}
