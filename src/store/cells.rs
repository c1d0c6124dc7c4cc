// SPDX-License-Identifier: GPL-2.0

//! Lists of the pool's free cells, each of which holds the address of the next in its first word.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::sys::cpu::IrqsOff;

/// # Safety
///
/// `cell` is a cell in a block that stays allocated during `'a`.
unsafe fn link<'a>(cell: usize) -> &'a AtomicUsize {
    // SAFETY: A cell is aligned, and all access to it is atomic.
    unsafe { AtomicUsize::from_ptr(cell as *mut usize) }
}

/// Free cells that one holder has to itself.
///
/// # Invariants
///
/// The cells are free, of one class, and in blocks that are allocated.
#[derive(Default)]
pub(super) struct Chain(usize);

impl Chain {
    pub(super) fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// # Safety
    ///
    /// The caller gives up `cell`, which is of this chain's class.
    pub(super) unsafe fn push(&mut self, cell: usize) {
        // SAFETY: The cell is the caller's, so its block is allocated.
        unsafe { link(cell) }.store(self.0, Ordering::Relaxed);
        self.0 = cell;
    }

    /// Takes the first `most` cells off. Gives them, their number, and the last of them.
    fn cut(&mut self, most: usize) -> Option<(Self, usize, usize)> {
        let (mut last, mut count) = (Some(self.0).filter(|&cell| cell != 0)?, 1);
        // SAFETY: By the invariants, each cell is in an allocated block.
        unsafe {
            while let (true, next @ 1..) = (count < most, link(last).load(Ordering::Relaxed)) {
                (last, count) = (next, count + 1);
            }
            let rest = Self(link(last).swap(0, Ordering::Relaxed));
            Some((core::mem::replace(self, rest), count, last))
        }
    }
}

impl Iterator for Chain {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        self.cut(1).map(|(_, _, cell)| cell)
    }
}

/// One CPU's free cells. The invariants are those of [`Chain`].
pub(super) struct Stock {
    first: AtomicUsize,
    /// Never too low.
    count: AtomicUsize,
}

impl Stock {
    /// Lends the cells and their number to `work`.
    ///
    /// # Safety
    ///
    /// The stock is this CPU's, and this is no NMI. `work` leaves cells of the same class, and
    /// neither allocates nor uses the stock in another way.
    #[inline(always)]
    pub(super) unsafe fn with<R>(
        &self,
        _: &IrqsOff,
        work: impl FnOnce(&mut Chain, &mut usize) -> R,
    ) -> R {
        let mut chain = self.take_all();
        let mut count = match chain.is_empty() {
            true => 0,
            false => self.count.load(Ordering::Relaxed),
        };
        let result = work(&mut chain, &mut count);
        self.count.store(count, Ordering::Relaxed);
        // Others only ever empty the stock, so it is empty still.
        self.first.store(chain.0, Ordering::Release);
        result
    }

    /// For any CPU.
    pub(super) fn take_all(&self) -> Chain {
        Chain(self.first.swap(0, Ordering::Acquire))
    }
}

/// Free cells for any CPU. The invariants are those of [`Chain`].
///
/// Anyone may add at the front. One at a time may take, so there is no ABA problem. Nobody waits
/// for that turn.
#[repr(align(64))]
pub(super) struct Shelf {
    first: AtomicUsize,
    is_being_taken_from: AtomicBool,
}

impl Shelf {
    /// Moves the first `most` cells of `chain` here, and gives their number.
    ///
    /// # Safety
    ///
    /// They are of this list's class.
    pub(super) unsafe fn put(&self, chain: &mut Chain, most: usize) -> usize {
        let Some((cells, count, last)) = chain.cut(most) else {
            return 0;
        };
        let _ = (self.first).fetch_update(Ordering::Release, Ordering::Relaxed, |first| {
            // SAFETY: The cells are this call's until the exchange succeeds.
            unsafe { link(last) }.store(first, Ordering::Relaxed);
            Some(cells.0)
        });
        count
    }

    /// # Safety
    ///
    /// The caller gives up `cell`, which is of this list's class.
    pub(super) unsafe fn push(&self, cell: usize) {
        let mut chain = Chain::default();
        // SAFETY: That is what the caller promises.
        unsafe {
            chain.push(cell);
            self.put(&mut chain, 1);
        }
    }

    /// Runs `take` on the first cell, unless there is none or it is another's turn.
    fn in_turn<R: Default>(&self, _: &IrqsOff, take: impl FnOnce(usize) -> R) -> R {
        if self.first.load(Ordering::Relaxed) == 0
            || self.is_being_taken_from.swap(true, Ordering::Acquire)
        {
            return R::default();
        }
        let taken = match self.first.load(Ordering::Acquire) {
            0 => R::default(),
            first => take(first),
        };
        self.is_being_taken_from.store(false, Ordering::Release);
        taken
    }

    /// Takes up to `most` cells, and gives their number too.
    pub(super) fn take(&self, irqs_off: &IrqsOff, most: usize) -> (Chain, usize) {
        self.in_turn(irqs_off, |first| {
            // SAFETY: Only this call can take the cell off the list. Those who add leave its link
            // alone, and the cells behind it too.
            let second = unsafe { link(first) };
            let mut rest = Chain(second.load(Ordering::Relaxed));
            if let Some((taken, count, _)) = rest.cut(most) {
                second.store(rest.0, Ordering::Relaxed);
                return (taken, count);
            }
            (self
                .first
                .compare_exchange(first, 0, Ordering::Acquire, Ordering::Relaxed))
            .map_or_else(|_| Default::default(), |only| (Chain(only), 1))
        })
    }

    /// Takes all, or none if it is another's turn.
    pub(super) fn take_all(&self) -> Chain {
        self.in_turn(&IrqsOff::new(), |_| {
            Chain(self.first.swap(0, Ordering::Acquire))
        })
    }
}
