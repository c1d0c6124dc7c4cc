// SPDX-License-Identifier: GPL-2.0

//! What is kept about each live allocation: 16 bytes.
//!
//! An object's address and size follow from where its record is, so they are not in it.

use core::ops::BitOr;
use core::sync::atomic::{fence, AtomicU64, Ordering};

/// An interned backtrace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StackId(pub(crate) u32);

impl StackId {
    pub(crate) const MAX: u32 = (1 << 18) - 1;
}

/// An interned task name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NameId(pub(crate) u32);

impl NameId {
    /// The values of the field above this one belong to a [`Note`].
    pub(crate) const MAX: u32 = Self::MASK - (1 << Note::STATE_BITS);
    const MASK: u32 = (1 << 14) - 1;
    /// Stands for a name that there was no room for.
    pub(crate) const UNKNOWN: Self = Self(1);
}

/// What scans remember of a white object when they have no room for it elsewhere. It takes the
/// place of the task's name and process id; [`super::verdict`] gives it its meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Note {
    pub(crate) state: u32,
    pub(crate) checksum: u32,
}

impl Note {
    pub(crate) const STATE_BITS: u32 = 9;
    pub(crate) const CHECKSUM_BITS: u32 = u64::BITS - Head::PID_SHIFT;
}

/// The flags of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flags(u64);

impl Flags {
    pub(crate) const NONE: Self = Self(0);
    /// The current marking pass has reached the object: it is no longer white.
    pub(crate) const REACHED: Self = Self(1 << 3);
    /// Reached in every pass, whether or not anything points to it.
    pub(crate) const NOT_LEAK: Self = Self(1 << 4);
    /// Holds no pointers.
    pub(crate) const NO_SCAN: Self = Self(1 << 5);
    /// Holds pointers only in the areas that were named for it.
    pub(crate) const AREAS: Self = Self(1 << 6);
    /// The next scan treats the object as changed.
    pub(crate) const TRANSIENT: Self = Self(1 << 7);
    /// Left out of the accounts.
    pub(crate) const UNCHARGED: Self = Self(1 << 8);
    /// Kept for the accounts alone. To a scan, its memory is unknown, and so a root.
    pub(crate) const UNJUDGED: Self = Self(1 << 9);
    /// A page that is not the first of its allocation. Pages have no scan areas.
    pub(crate) const TAIL: Self = Self::AREAS;
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The first word of a live record: a tag, flags, stack, task name and process id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head(u64);

impl Head {
    /// The low bits of the word. The store gives its other values their meaning.
    pub(crate) const TAG: u64 = 7;
    pub(crate) const LIVE: u64 = 1;
    const STACK_SHIFT: u32 = 10;
    const NAME_SHIFT: u32 = 28;
    const PID_SHIFT: u32 = 42;

    #[inline(always)]
    pub(crate) fn new(stack: StackId, name: NameId, pid: u32, flags: Flags) -> Self {
        Self(
            Self::LIVE
                | flags.0
                | (u64::from(stack.0) << Self::STACK_SHIFT)
                | (u64::from(name.0) << Self::NAME_SHIFT)
                | (u64::from(pid) << Self::PID_SHIFT),
        )
    }

    #[inline(always)]
    pub(crate) fn from_word(word: u64) -> Option<Self> {
        (word & Self::TAG == Self::LIVE).then_some(Self(word))
    }

    #[inline(always)]
    pub(crate) fn stack(self) -> StackId {
        StackId((self.0 >> Self::STACK_SHIFT) as u32 & StackId::MAX)
    }

    #[inline(always)]
    fn task_fields(self) -> (u32, u32) {
        (
            (self.0 >> Self::NAME_SHIFT) as u32 & NameId::MASK,
            (self.0 >> Self::PID_SHIFT) as u32,
        )
    }

    pub(crate) fn name(self) -> NameId {
        self.note()
            .map_or(NameId(self.task_fields().0), |_| NameId::UNKNOWN)
    }

    pub(crate) fn pid(self) -> u32 {
        self.note().map_or(self.task_fields().1, |_| 0)
    }

    #[inline(always)]
    pub(crate) fn note(self) -> Option<Note> {
        let (name, checksum) = self.task_fields();
        let state = name.checked_sub(NameId::MAX + 1)?;
        Some(Note { state, checksum })
    }

    /// Even with no note, its task is not known afterwards.
    pub(crate) fn with_note(self, note: Option<Note>) -> Self {
        let (name, pid) = note.map_or((NameId::UNKNOWN.0, 0), |note| {
            (
                NameId::MAX + 1 + note.state % (1 << Note::STATE_BITS),
                note.checksum,
            )
        });
        let others = self.0 & ((1 << Self::NAME_SHIFT) - 1);
        Self(others | (u64::from(name) << Self::NAME_SHIFT) | (u64::from(pid) << Self::PID_SHIFT))
    }

    /// Whether any of `flags` is set.
    #[inline(always)]
    pub(crate) fn has(self, flags: Flags) -> bool {
        self.0 & flags.0 != 0
    }

    #[inline(always)]
    pub(crate) fn is_white(self) -> bool {
        !self.has(Flags::REACHED | Flags::UNJUDGED)
    }

    #[inline(always)]
    pub(crate) fn with(self, flags: Flags) -> Self {
        Self(self.0 | flags.0)
    }

    pub(crate) fn without(self, flags: Flags) -> Self {
        Self(self.0 & !flags.0)
    }

    pub(crate) fn with_stack(self, stack: StackId) -> Self {
        let others = self.0 & !(u64::from(StackId::MAX) << Self::STACK_SHIFT);
        Self(others | (u64::from(stack.0) << Self::STACK_SHIFT))
    }
}

/// When an object was allocated: 36 bits of jiffies, and 28 of the cycle counter.
///
/// The cycles order the allocations of one jiffy without a shared counter, and tell an object
/// from the next one at its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp(pub(crate) u64);

impl Stamp {
    const CYCLE_BITS: u32 = 28;

    #[inline(always)]
    pub(crate) fn new(jiffies: u64, cycles: u32) -> Self {
        Self((jiffies << Self::CYCLE_BITS) | u64::from(cycles >> (32 - Self::CYCLE_BITS)))
    }

    /// Jiffies from `earlier` to this. Negative if that is in fact later.
    pub(crate) fn jiffies_since(self, earlier: Self) -> i64 {
        let whole = |stamp: Self| stamp.0 >> Self::CYCLE_BITS << Self::CYCLE_BITS;
        whole(self).wrapping_sub(whole(earlier)) as i64 >> Self::CYCLE_BITS
    }

    /// Orders the stamps that lie within about half a second of `other`.
    fn cycles_since(self, other: Self) -> i64 {
        (self.0.wrapping_sub(other.0) << (64 - Self::CYCLE_BITS)) as i64
    }

    pub(crate) fn is_before(self, other: Self) -> bool {
        (self.jiffies_since(other), self.cycles_since(other)) < (0, 0)
    }

    /// Sorts `items` from oldest to newest, with the help of `sort_by_key`.
    ///
    /// Both counters wrap, so `is_before` is no total order. Distances from a fixed stamp are.
    pub(crate) fn sort<T>(
        items: &mut [T],
        now: Self,
        stamp: impl Fn(&T) -> Self,
        sort_by_key: impl Fn(&mut [T], &dyn Fn(&T) -> i64),
    ) {
        sort_by_key(items, &|item| stamp(item).jiffies_since(now));
        for jiffy in items.chunk_by_mut(|a, b| stamp(a).jiffies_since(stamp(b)) == 0) {
            if let Some(first) = jiffy.first().map(&stamp) {
                sort_by_key(jiffy, &|item| stamp(item).cycles_since(first));
            }
        }
    }
}

/// The bits that all of some records' first words have, and those that any has.
///
/// Most slab pages hold objects that are all alike, and this is far quicker than a test of each.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    all: u64,
    any: u64,
}

impl Summary {
    /// The records are those of a slab page, so each is live or empty.
    #[inline(always)]
    pub(crate) fn of(records: &[Record]) -> Self {
        let add = |Self { all, any }, record: &Record| {
            let word = record.head.load(Ordering::Relaxed);
            Self {
                all: all & word,
                any: any | word,
            }
        };
        let groups = records.chunks_exact(8);
        let rest = groups.remainder().iter().fold(
            Self {
                all: u64::MAX,
                any: 0,
            },
            add,
        );
        groups.fold(rest, |summary, group| group.iter().fold(summary, add))
    }

    #[inline(always)]
    pub(crate) fn may_have_white(self) -> bool {
        self.all & Flags::REACHED.0 == 0
    }

    #[inline(always)]
    pub(crate) fn are_all_judged(self) -> bool {
        self.all & Head::LIVE != 0 && self.any & Flags::UNJUDGED.0 == 0
    }
}

/// A copy of a live record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) head: Head,
    pub(crate) stamp: Stamp,
}

/// A place for an [`Entry`].
///
/// The allocator hands an address to one caller at a time, so hooks never race for a record and
/// use plain stores. Everyone else changes it by compare-and-swap, and only while it is live.
#[derive(Debug, Default)]
#[repr(C, align(16))]
pub(crate) struct Record {
    pub(crate) head: AtomicU64,
    pub(crate) stamp: AtomicU64,
}

impl Record {
    #[inline(always)]
    pub(crate) fn publish(&self, entry: Entry) {
        self.stamp.store(entry.stamp.0, Ordering::Relaxed);
        self.head.store(entry.head.0, Ordering::Release);
    }

    /// Empties the record, if it is live.
    #[inline(always)]
    pub(crate) fn retire(&self) -> Option<Head> {
        let head = self.head()?;
        self.head.store(0, Ordering::Relaxed);
        Some(head)
    }

    /// Like [`Self::retire`], for a record that is either live or empty, as those of slab objects are.
    #[inline(always)]
    pub(crate) fn retire_slot(&self) -> Option<Head> {
        let word = self.head.load(Ordering::Acquire);
        (word != 0).then(|| self.head.store(0, Ordering::Relaxed))?;
        Some(Head(word))
    }

    /// Empties the record from outside a hook, if it is still that of the object with `stamp`.
    pub(crate) fn withdraw(&self, stamp: Stamp) -> bool {
        self.entry().is_some_and(|entry| {
            entry.stamp == stamp
                && (self.head.compare_exchange(
                    entry.head.0,
                    0,
                    Ordering::Relaxed,
                    Ordering::Relaxed,
                ))
                .is_ok()
        })
    }

    #[inline(always)]
    pub(crate) fn head(&self) -> Option<Head> {
        Head::from_word(self.head.load(Ordering::Acquire))
    }

    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<Entry> {
        let head = self.head()?;
        let stamp = Stamp(self.stamp.load(Ordering::Relaxed));
        Some(Entry { head, stamp })
    }

    /// Changes a live record, unless `change` declines. Returns the head as it was.
    #[inline(always)]
    pub(crate) fn update(&self, change: impl Fn(Head) -> Option<Head>) -> Option<Head> {
        self.head
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |word| {
                Head::from_word(word).and_then(&change).map(|head| head.0)
            })
            .ok()
            .map(Head)
    }

    /// Replaces the note of the object with `stamp`, if this is still its record.
    pub(crate) fn set_note(&self, stamp: Stamp, note: Option<Note>) {
        let is_its = || self.stamp.load(Ordering::Relaxed) == stamp.0;
        let Some(old) = self.update(|head| is_its().then(|| head.with_note(note))) else {
            return;
        };
        // The next object at that address may have come in between, with the very same head.
        fence(Ordering::Acquire);
        if !is_its() {
            self.update(|head| (head == old.with_note(note)).then_some(old));
        }
    }

    #[inline(always)]
    pub(crate) fn has_note(&self) -> bool {
        self.head().is_some_and(|head| head.note().is_some())
    }

    pub(crate) fn set(&self, flags: Flags) {
        self.update(|head| Some(head.with(flags)));
    }

    #[inline(always)]
    pub(crate) fn unset(&self, flags: Flags) {
        self.update(|head| head.has(flags).then(|| head.without(flags)));
    }

    /// Whether the record is live, and of the `tested` flags has just those in `set`.
    #[inline(always)]
    fn matches(&self, tested: Flags, set: Flags) -> bool {
        self.head.load(Ordering::Relaxed) & (Head::TAG | tested.0) == Head::LIVE | set.0
    }

    #[inline(always)]
    pub(crate) fn is_judged(&self) -> bool {
        self.matches(Flags::UNJUDGED, Flags::NONE)
    }

    #[inline(always)]
    pub(crate) fn is_white(&self) -> bool {
        self.matches(Flags::UNJUDGED | Flags::REACHED, Flags::NONE)
    }

    /// Whether this is a judged object that is no longer white.
    #[inline(always)]
    pub(crate) fn is_reached(&self) -> bool {
        self.matches(Flags::UNJUDGED | Flags::REACHED, Flags::REACHED)
    }

    /// Turns an object white, and returns its head.
    #[inline(always)]
    pub(crate) fn whiten(&self) -> Option<Head> {
        let head = self.head()?;
        // If the object has gone meanwhile, the word is zero, a new head or a link of the pool's.
        // A link is aligned to a record, so it does not have this bit.
        self.head.fetch_and(!Flags::REACHED.0, Ordering::Relaxed);
        Some(head)
    }

    /// Turns the records of a slab page white, if all are live and none counts as referenced.
    #[inline(always)]
    pub(crate) fn try_whiten_all(records: &[Self]) -> bool {
        let Summary { all, any } = Summary::of(records);
        let are_alike = all & Head::LIVE != 0 && any & Flags::NOT_LEAK.0 == 0;
        if are_alike && any & Flags::REACHED.0 != 0 {
            // As in `whiten`, that harms nothing that may be there by now.
            let whiten =
                |record: &Self| _ = record.head.fetch_and(!Flags::REACHED.0, Ordering::Relaxed);
            let groups = records.chunks_exact(8);
            groups.remainder().iter().for_each(whiten);
            groups.for_each(|group| group.iter().for_each(whiten));
        }
        are_alike
    }

    /// The first word, unless [`Self::is_reached`].
    #[inline(always)]
    pub(crate) fn unless_reached(&self) -> Option<u64> {
        let (word, tested) = (
            self.head.load(Ordering::Relaxed),
            Flags::UNJUDGED | Flags::REACHED,
        );
        (word & (Head::TAG | tested.0) != Head::LIVE | Flags::REACHED.0).then_some(word)
    }

    /// One try at [`Self::reach`], for an object with this first word, all of which is to be scanned.
    #[inline(always)]
    pub(crate) fn try_reach_plain(&self, word: u64) -> bool {
        let special = Flags::REACHED | Flags::UNJUDGED | Flags::NO_SCAN | Flags::AREAS;
        let reached = word | Flags::REACHED.0;
        word & (Head::TAG | special.0) == Head::LIVE
            && (self.head)
                .compare_exchange(word, reached, Ordering::Relaxed, Ordering::Relaxed)
                .is_ok()
    }

    /// Turns a white object gray. Returns its head if that was what it was.
    #[inline(always)]
    pub(crate) fn reach(&self) -> Option<Head> {
        self.update(|head| head.is_white().then(|| head.with(Flags::REACHED)))
    }
}
