// SPDX-License-Identifier: GPL-2.0

//! Interned backtraces.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use kernel::prelude::*;

use super::nodes::{Growing, Interner};
use super::peaks::{Peak, Tallies};
use super::{Loss, Store};
use crate::engine::backtrace::{Backtrace, Ip};
use crate::engine::intern::Node;
use crate::engine::record::StackId;
use crate::engine::report::Kind;
use crate::sys::constants::MODULES_VADDR;
use crate::sys::cpu::LargePerCpu;
use crate::sys::private::{self, PrivateBox};

/// What is kept with a backtrace.
pub(crate) struct StackData {
    pub(crate) peak: Peak,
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

/// The stacks that are a call site alone: its [`Ip`] below the [`StackId`].
struct Sites([AtomicU64; 4096]);

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Sites {}

/// The backtraces of allocations.
pub(crate) struct Stacks {
    pub(super) interner:
        Interner<{ Backtrace::WORDS }, { 1 << 15 }, Growing<{ Backtrace::WORDS }, StackData>>,
    sites: PrivateBox<Sites>,
    pub(super) tallies: LargePerCpu<Tallies>,
}

impl Stacks {
    pub(super) fn new(limit: u32) -> Result<Self> {
        Ok(Self {
            interner: Interner::new(limit)?,
            sites: private::zeroed()?,
            tallies: LargePerCpu::new()?,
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
}

impl Store {
    /// Forgets the short ways to stacks, as is needed once one has been retired.
    pub(super) fn forget_short_cuts(&self) {
        (self.stacks.sites.0.iter()).for_each(|place| place.store(0, Ordering::Relaxed));
        self.unwinder.paths.forget();
    }

    /// The stack, and whether it has all of the backtrace. Any context.
    #[inline(never)]
    pub(crate) fn intern(
        &self,
        backtrace: &Backtrace,
        kind: Kind,
    ) -> Result<(StackId, bool), Loss> {
        let prepare = move |data: &StackData| {
            data.peak.reset();
            for peak in [&data.site_peak, &data.module_peak] {
                peak.store(0, Ordering::Relaxed);
            }
            data.epoch.store(self.symbols.epoch(), Ordering::Relaxed);
            data.attribution.store(0, Ordering::Relaxed);
            data.kind.store(kind as u32, Ordering::Relaxed);
        };
        let (interner, key) = (&self.stacks.interner, backtrace.to_words());
        if let Some(id) = interner.find(&key) {
            return Ok((StackId(id), true));
        }
        // A user can choose among countless long paths to an allocator, but few short ones.
        // A module's frame is what ties the object to the verdict on that module.
        let short = (interner.has_only_its_reserve())
            .then(|| backtrace.cut_short(|ip| ip.address() >= MODULES_VADDR))
            .flatten()
            .inspect(|_| self.lose(Loss::Frames));
        let id = interner.intern(&self.pool, &short.map_or(key, Backtrace::to_words), prepare)?;
        Ok((StackId(id), short.is_none()))
    }

    /// The stack that is `site` alone. Any context.
    #[inline(never)]
    pub(crate) fn intern_site(&self, site: Ip, kind: Kind) -> Result<StackId, Loss> {
        if let Some(stack) = self.stacks.of_site(site) {
            return Ok(stack);
        }
        let (stack, _) = self.intern(&Backtrace::of_site(site), kind)?;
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
