// SPDX-License-Identifier: GPL-2.0

//! A backtrace, in the form in which it is interned.

/// The most frames that a backtrace holds.
pub(crate) const MAX_DEPTH: usize = 16;
/// The fewest that are kept. The first are the allocator's and its wrappers', and the caller's
/// must be there too.
pub(crate) const MIN_DEPTH: usize = 6;

/// A return address. All kernel code on x86-64 lies in the top 2 GiB, so 32 bits hold it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(crate) struct Ip(pub(crate) u32);

impl Ip {
    /// The lowest address that code can have.
    pub(crate) const LOWEST: usize = i32::MIN as usize;

    #[inline(always)]
    pub(crate) fn new(address: usize) -> Self {
        Self(address as u32)
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0 as i32 as usize
    }
}

/// The frames of an allocation, innermost first, ended by zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub(crate) struct Backtrace {
    pub(crate) frames: [Ip; MAX_DEPTH],
    /// The call site to charge, if one was named. Otherwise zero.
    pub(crate) owner: Ip,
    /// How many of the last frames are not shown. They are kept only to tell who the caller is.
    pub(crate) unshown: u32,
}

impl Backtrace {
    pub(crate) const WORDS: usize = MAX_DEPTH / 2 + 1;

    pub(crate) fn of_site(site: Ip) -> Self {
        let mut backtrace = Self::default();
        backtrace.frames[0] = site;
        backtrace
    }

    pub(crate) fn frames(&self) -> impl Iterator<Item = Ip> + '_ {
        self.frames.iter().copied().take_while(|ip| ip.0 != 0)
    }

    pub(crate) fn shown_frames(&self) -> impl Iterator<Item = Ip> + '_ {
        self.frames()
            .take(self.frames().count().saturating_sub(self.unshown as usize))
    }

    /// Its first [`MIN_DEPTH`] frames, if it has more. The first of the others that `matters` is
    /// kept too, and not shown.
    pub(crate) fn cut_short(mut self, matters: impl Fn(Ip) -> bool) -> Option<Self> {
        let is_longer = self.frames().count() > MIN_DEPTH;
        let kept = self.frames().skip(MIN_DEPTH).find(|&ip| matters(ip));
        self.frames[MIN_DEPTH..].fill(Ip(0));
        self.frames[MIN_DEPTH] = kept.unwrap_or_default();
        self.unshown = kept.is_some().into();
        is_longer.then_some(self)
    }

    pub(crate) fn owner(&self) -> Option<Ip> {
        (self.owner.0 != 0).then_some(self.owner)
    }

    /// Every address that is ever shown for it.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = Ip> + '_ {
        self.frames().chain(self.owner())
    }

    #[inline(always)]
    pub(crate) fn to_words(self) -> [u64; Self::WORDS] {
        core::array::from_fn(|index| match self.frames.get(2 * index..2 * index + 2) {
            Some([low, high]) => u64::from(low.0) | (u64::from(high.0) << 32),
            _ => u64::from(self.owner.0) | (u64::from(self.unshown) << 32),
        })
    }

    pub(crate) fn from_words(words: [u64; Self::WORDS]) -> Self {
        Self {
            frames: core::array::from_fn(|index| Ip((words[index / 2] >> (index % 2 * 32)) as u32)),
            owner: Ip(words[Self::WORDS - 1] as u32),
            unshown: (words[Self::WORDS - 1] >> 32) as u32,
        }
    }
}
