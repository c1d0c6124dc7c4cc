// SPDX-License-Identifier: GPL-2.0

//! What one CPU has charged to one stack, and has yet to tell the others.

use core::sync::atomic::{AtomicU64, Ordering};

use super::record::StackId;

/// A change in a stack's bytes: they rose by `rise` at the most, and have fallen by `fall` since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Swing {
    pub(crate) stack: StackId,
    pub(crate) rise: usize,
    pub(crate) fall: usize,
}

impl Swing {
    pub(crate) fn none(stack: StackId) -> Self {
        Self {
            stack,
            rise: 0,
            fall: 0,
        }
    }

    /// This, and then an allocation.
    #[inline(always)]
    pub(crate) fn plus(self, bytes: usize) -> Self {
        Self {
            rise: self.rise.saturating_add(bytes.saturating_sub(self.fall)),
            fall: self.fall.saturating_sub(bytes),
            ..self
        }
    }

    /// This, and then a free.
    #[inline(always)]
    pub(crate) fn minus(self, bytes: usize) -> Self {
        Self {
            fall: self.fall.saturating_add(bytes),
            ..self
        }
    }
}

/// A place for a small [`Swing`]. From the top, its word has the fall, the rise and the stack.
///
/// Each change is one exchange, so it holds against interrupts, and against a task that has moved
/// to another CPU.
#[derive(Debug, Default)]
pub(crate) struct Tally(AtomicU64);

impl Tally {
    /// A swing is held back while it is under so many objects and [`Self::SLACK`], and under
    /// [`Self::BYTES`]. The slack is for stacks whose objects differ in size.
    pub(crate) const OBJECTS: usize = 256;
    pub(crate) const SLACK: usize = 256 << 10;
    pub(crate) const BYTES: usize = 1 << Self::BITS;
    const BITS: u32 = 20;
    const FALL_SHIFT: u32 = u64::BITS - Self::BITS;
    const RISE_SHIFT: u32 = Self::FALL_SHIFT - Self::BITS;

    #[inline(always)]
    fn unpack(word: u64) -> Swing {
        Swing {
            stack: StackId(word as u32 & StackId::MAX),
            rise: (word >> Self::RISE_SHIFT) as usize % Self::BYTES,
            fall: (word >> Self::FALL_SHIFT) as usize,
        }
    }

    #[inline(always)]
    fn is_small(change: usize, bytes: usize) -> bool {
        change / Self::OBJECTS < bytes.wrapping_add(Self::SLACK / Self::OBJECTS)
    }

    /// `None` if it is too large to be held back, for objects of so many bytes.
    #[inline(always)]
    fn pack(Swing { stack, rise, fall }: Swing, bytes: usize) -> Option<u64> {
        (rise.max(fall) < Self::BYTES && Self::is_small(rise.max(fall), bytes)).then_some(
            ((fall as u64) << Self::FALL_SHIFT)
                | ((rise as u64) << Self::RISE_SHIFT)
                | u64::from(stack.0),
        )
    }

    #[inline(always)]
    fn try_to(&self, stack: StackId, change: impl FnOnce(u64) -> Option<u64>) -> bool {
        let word = self.0.load(Ordering::Relaxed);
        (word as u32 ^ stack.0) & StackId::MAX == 0
            && change(word).is_some_and(|new| {
                (self
                    .0
                    .compare_exchange(word, new, Ordering::Relaxed, Ordering::Relaxed))
                .is_ok()
            })
    }

    /// Takes in an allocation, if it only makes up for frees.
    #[inline(always)]
    pub(crate) fn try_add(&self, stack: StackId, bytes: usize) -> bool {
        bytes < Self::BYTES
            && self.try_to(stack, |word| {
                word.checked_sub((bytes as u64) << Self::FALL_SHIFT)
            })
    }

    /// Takes in an allocation, if there is no free to make up for, and nothing else to do.
    #[inline(always)]
    pub(crate) fn try_rise(&self, stack: StackId, bytes: usize) -> bool {
        bytes < Self::BYTES
            && self.try_to(stack, |word| {
                // A fall makes this too large too.
                let rise = (word >> Self::RISE_SHIFT) as usize + bytes;
                (rise < Self::BYTES && Self::is_small(rise, bytes))
                    .then(|| word + ((bytes as u64) << Self::RISE_SHIFT))
            })
    }

    /// Takes in a free, if that is all there is to do.
    #[inline(always)]
    pub(crate) fn try_subtract(&self, stack: StackId, bytes: usize) -> bool {
        bytes < Self::BYTES
            && self.try_to(stack, |word| {
                let new = word.checked_add((bytes as u64) << Self::FALL_SHIFT)?;
                let fall = (new >> Self::FALL_SHIFT) as usize;
                Self::is_small(fall, bytes).then_some(new)
            })
    }

    /// Applies `change`, which is about an object of so many bytes, to the stack's swing.
    ///
    /// What cannot be held back goes to `publish`. A stack gets this place only if it `is_busy`.
    #[inline(always)]
    pub(crate) fn apply(
        &self,
        stack: StackId,
        bytes: usize,
        change: impl Fn(Swing) -> Swing,
        is_busy: impl FnOnce() -> bool,
        publish: impl Fn(Swing),
    ) {
        let word = self.0.load(Ordering::Relaxed);
        let (old, alone) = (Self::unpack(word), || change(Swing::none(stack)));
        let (new, due) = if old.stack == stack {
            let swing = change(old);
            Self::pack(swing, bytes).map_or((stack.0.into(), Some(swing)), |new| (new, None))
        } else if let Some(new) = Self::pack(alone(), bytes).filter(|_| is_busy()) {
            (new, Some(old))
        } else {
            return publish(alone());
        };
        match (self.0).compare_exchange(word, new, Ordering::Relaxed, Ordering::Relaxed) {
            Ok(_) => due.into_iter().for_each(publish),
            // What came in between is earlier, so it goes first.
            Err(_) => [self.take(), Some(alone())]
                .into_iter()
                .flatten()
                .for_each(publish),
        }
    }

    /// Empties the place.
    pub(crate) fn take(&self) -> Option<Swing> {
        (self.0.load(Ordering::Relaxed) != 0)
            .then(|| Self::unpack(self.0.swap(0, Ordering::Relaxed)))
    }
}
