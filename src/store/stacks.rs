// SPDX-License-Identifier: GPL-2.0

//! Interned backtraces, and the most memory that each has held.

use core::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering};

use kernel::prelude::*;

use super::nodes::{Growing, Interner};
use super::{Loss, Store};
use crate::engine::backtrace::{Backtrace, Ip};
use crate::engine::intern::Node;
use crate::engine::record::StackId;
use crate::engine::report::Kind;
use crate::sys::constants::MODULES_VADDR;
use crate::sys::cpu::PerCpu;
use crate::sys::private::{self, PrivateBox};

/// What is kept with a backtrace.
pub(crate) struct StackData {
    /// Bytes charged. Reports count the records instead; this is only for finding the peak.
    live: AtomicI64,
    pub(crate) peak: AtomicU64,
    /// The most that was seen for its call site, and for its module.
    pub(crate) site_peak: AtomicU64,
    pub(crate) module_peak: AtomicU64,
    /// Which modules its addresses belong to; see [`super::symbols`].
    pub(super) epoch: AtomicU32,
    /// For the accounts to remember which frame they charge. Zero at first.
    pub(crate) attribution: AtomicU32,
    kind: AtomicU32,
}

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for StackData {}

pub(crate) type StackNode = Node<{ Backtrace::WORDS }, StackData>;

impl StackNode {
    pub(crate) fn backtrace(&self) -> Backtrace {
        Backtrace::from_words(self.key())
    }

    /// The kind of the first object that had this backtrace.
    pub(crate) fn kind(&self) -> Kind {
        Kind::ALL[self.data.kind.load(Ordering::Relaxed) as usize % Kind::ALL.len()]
    }
}

/// Frees that have not yet been taken off their stack's count: a [`StackId`] below a size.
///
/// Most allocations follow a free of the same size from the same stack on the same CPU. The two
/// cancel out here, so CPUs that use one stack do not fight over its counter. A peak can be too
/// high by one object for each other CPU.
struct Parked([AtomicU64; 64]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Parked {}

impl Parked {
    const SIZE_SHIFT: u32 = StackId::MAX.count_ones();

    #[inline(always)]
    fn place(&self, stack: StackId, bytes: usize) -> (&AtomicU64, u64) {
        let token = ((bytes as u64) << Self::SIZE_SHIFT) | u64::from(stack.0);
        (&self.0[stack.0 as usize % self.0.len()], token)
    }
}

/// The stacks that are a call site alone: its [`Ip`] below the [`StackId`].
struct Sites([AtomicU64; 4096]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Sites {}

/// The backtraces of allocations.
pub(crate) struct Stacks {
    pub(super) interner:
        Interner<{ Backtrace::WORDS }, { 1 << 15 }, Growing<{ Backtrace::WORDS }, StackData>>,
    sites: PrivateBox<Sites>,
    parked: PerCpu<Parked>,
}

impl Stacks {
    pub(super) fn new(limit: u32) -> Result<Self> {
        Ok(Self {
            interner: Interner::new(limit)?,
            sites: private::zeroed()?,
            parked: PerCpu::new()?,
        })
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: StackId) -> Option<&StackNode> {
        self.interner.get(id.0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (StackId, &StackNode)> {
        self.interner.iter().map(|(id, node)| (StackId(id), node))
    }

    pub(crate) fn count(&self) -> u32 {
        self.interner.table.used()
    }

    #[inline(always)]
    fn site_place(&self, site: Ip) -> &AtomicU64 {
        &self.sites.0[site.0 as usize % self.sites.0.len()]
    }

    /// The stack that is `site` alone, if it was used lately.
    #[inline(always)]
    pub(crate) fn of_site(&self, site: Ip) -> Option<StackId> {
        let word = self.site_place(site).load(Ordering::Acquire);
        (word as u32 == site.0).then_some(StackId((word >> 32) as u32))
    }

    /// Forgets what [`Self::of_site`] knows, as is needed once a stack has been retired.
    pub(super) fn forget_sites(&self) {
        (self.sites.0.iter()).for_each(|place| place.store(0, Ordering::Relaxed));
    }

    #[inline(always)]
    pub(super) fn charge(&self, stack: StackId, bytes: usize) {
        let (place, token) = self.parked.local().place(stack, bytes);
        if (place.compare_exchange(token, 0, Ordering::Relaxed, Ordering::Relaxed)).is_err() {
            self.charge_stack(stack, bytes, place);
        }
    }

    #[inline(never)]
    fn charge_stack(&self, stack: StackId, bytes: usize, place: &AtomicU64) {
        if place.load(Ordering::Relaxed) != 0 {
            self.settle(place.swap(0, Ordering::Relaxed));
        }
        if let Some(StackNode { data, .. }) = self.get(stack) {
            let before = data.live.fetch_add(bytes as i64, Ordering::Relaxed);
            let live = before.wrapping_add(bytes as i64).max(0) as u64;
            if live > data.peak.load(Ordering::Relaxed) {
                data.peak.fetch_max(live, Ordering::Relaxed);
            }
        }
    }

    #[inline(always)]
    pub(super) fn discharge(&self, stack: StackId, bytes: usize) {
        let (place, token) = self.parked.local().place(stack, bytes);
        match place.swap(token, Ordering::Relaxed) {
            0 => {}
            earlier => self.settle(earlier),
        }
    }

    #[inline(never)]
    fn settle(&self, token: u64) {
        if let Some(node) = self.get(StackId(token as u32 & StackId::MAX)) {
            (node.data.live).fetch_sub((token >> Parked::SIZE_SHIFT) as i64, Ordering::Relaxed);
        }
    }

    /// Takes every parked free off its stack's count.
    pub(crate) fn settle_all(&self) {
        for place in self.parked.iter().flat_map(|parked| &parked.0) {
            if place.load(Ordering::Relaxed) != 0 {
                self.settle(place.swap(0, Ordering::Relaxed));
            }
        }
    }
}

impl Store {
    /// Any context.
    #[inline(always)]
    pub(crate) fn intern(&self, backtrace: &Backtrace, kind: Kind) -> Result<StackId, Loss> {
        match self.stacks.interner.find_quickly(&backtrace.to_words()) {
            Some(id) => Ok(StackId(id)),
            None => self.intern_slowly(backtrace, kind),
        }
    }

    #[inline(never)]
    fn intern_slowly(&self, backtrace: &Backtrace, kind: Kind) -> Result<StackId, Loss> {
        let prepare = move |data: &StackData| {
            data.live.store(0, Ordering::Relaxed);
            for peak in [&data.peak, &data.site_peak, &data.module_peak] {
                peak.store(0, Ordering::Relaxed);
            }
            data.epoch.store(self.symbols.epoch(), Ordering::Relaxed);
            data.attribution.store(0, Ordering::Relaxed);
            data.kind.store(kind as u32, Ordering::Relaxed);
        };
        let (interner, mut key) = (&self.stacks.interner, backtrace.to_words());
        // A user can choose among countless long paths to an allocator, but few short ones.
        if interner.has_only_its_reserve() && interner.find(&key).is_none() {
            // A module's frame is what ties the object to the verdict on that module.
            if let Some(short) = backtrace.cut_short(|ip| ip.address() >= MODULES_VADDR) {
                self.lose(Loss::Frames);
                key = short.to_words();
            }
        }
        interner.intern(&self.pool, &key, prepare).map(StackId)
    }

    /// The stack that is `site` alone. Any context.
    #[inline(never)]
    pub(crate) fn intern_site(&self, site: Ip, kind: Kind) -> Result<StackId, Loss> {
        if let Some(stack) = self.stacks.of_site(site) {
            return Ok(stack);
        }
        let stack = self.intern(&Backtrace::of_site(site), kind)?;
        let word = (u64::from(stack.0) << 32) | u64::from(site.0);
        self.stacks.site_place(site).store(word, Ordering::Release);
        Ok(stack)
    }

    /// Whether the detector itself made the allocations that have this stack.
    pub(crate) fn is_own(&self, stack: &StackNode) -> bool {
        stack
            .backtrace()
            .frames()
            .any(|ip| self.unwinder.is_own_code(ip))
    }

    /// Gives a live object another stack, and moves its bytes to that one's account.
    pub(crate) fn restack(&self, object: &super::Object<'_>, stack: StackId) {
        if let Some(old) = object.record.update(|head| Some(head.with_stack(stack))) {
            self.discharge(old, object.bytes);
            self.charge(old.with_stack(stack), object.bytes);
        }
    }
}
