// SPDX-License-Identifier: GPL-2.0

//! Processors, their private data, and the context that code runs in.

use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use kernel::prelude::*;

use super::constants::{HARDIRQ_MASK, NMI_MASK, SOFTIRQ_OFFSET};
use super::{arch, glue, private};

/// What the CPU is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Context {
    Task,
    SoftIrq,
    HardIrq,
    Nmi,
}

impl Context {
    #[inline(always)]
    pub(crate) fn current() -> Self {
        let count = arch::preempt_count();
        if count & (NMI_MASK | HARDIRQ_MASK | SOFTIRQ_OFFSET) == 0 {
            Self::Task
        } else if count & NMI_MASK != 0 {
            Self::Nmi
        } else if count & HARDIRQ_MASK != 0 {
            Self::HardIrq
        } else {
            Self::SoftIrq
        }
    }
}

/// A CPU that exists, or could be plugged in.
#[derive(Clone, Copy)]
pub(crate) struct Cpu {
    pub(crate) number: u32,
    /// What it adds to a per-CPU pointer.
    pub(crate) offset: usize,
}

pub(crate) fn possible() -> impl Iterator<Item = Cpu> {
    let from = |first: u32| {
        // SAFETY: Any number is allowed.
        let number = unsafe { glue::kml_next_possible_cpu(first) };
        (number != u32::MAX).then(|| Cpu {
            number,
            // SAFETY: `number` is a possible CPU.
            offset: unsafe { glue::kml_cpu_offset(number) },
        })
    };
    core::iter::successors(from(0), move |cpu| from(cpu.number + 1))
}

/// The address of CPU 0's copy of a per-CPU object.
pub(crate) fn first_copy(pointer: usize) -> usize {
    // SAFETY: CPU 0 is the boot CPU, so it is possible.
    pointer.wrapping_add(unsafe { glue::kml_cpu_offset(0) })
}

/// The address of this CPU's copy of one.
pub(crate) fn local_copy(pointer: usize) -> usize {
    arch::local_copy(pointer)
}

pub(crate) fn count() -> usize {
    // SAFETY: This only reads a variable.
    unsafe { glue::kml_cpu_count() as usize }
}

pub(crate) fn node_count() -> usize {
    // SAFETY: This only reads a variable.
    unsafe { glue::kml_node_count() as usize }
}

/// The node whose memory is nearest to this CPU.
pub(crate) fn memory_node() -> u32 {
    // SAFETY: This only reads a variable.
    unsafe { glue::kml_memory_node() }
}

pub(crate) fn are_irqs_off() -> bool {
    // SAFETY: This only reads the processor's flags.
    unsafe { glue::kml_irqs_off() }
}

/// Keeps interrupts off on this CPU while it lives.
pub(crate) struct IrqsOff {
    flags: usize,
    _not_send: PhantomData<*mut ()>,
}

impl IrqsOff {
    pub(crate) fn new() -> Self {
        Self {
            // SAFETY: Interrupts can be turned off in any context.
            flags: unsafe { glue::kml_irq_save() },
            _not_send: PhantomData,
        }
    }
}

impl Drop for IrqsOff {
    fn drop(&mut self) {
        // SAFETY: The flags are those that this CPU saved.
        unsafe { glue::kml_irq_restore(self.flags) };
    }
}

/// A `T` for each CPU.
///
/// `T` is `Sync`, so a task that moves to another CPU while it uses one loses only locality.
///
/// # Invariants
///
/// The pointer is a per-CPU pointer to valid `T`s that this value owns.
pub(crate) struct PerCpu<T>(NonNull<T>);

// SAFETY: Only shared references to the `T`s are given out, and they are never dropped.
unsafe impl<T: Sync> Send for PerCpu<T> {}
// SAFETY: As above.
unsafe impl<T: Sync> Sync for PerCpu<T> {}

impl<T: Zeroable + Sync> PerCpu<T> {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: Any size and alignment can be asked for.
        let pointer = unsafe { glue::kml_alloc_percpu(size_of::<T>(), align_of::<T>()) };
        // INVARIANT: Per-CPU memory comes zeroed, and that is a valid `T`.
        let this = Self(NonNull::new(pointer.cast()).ok_or(ENOMEM)?);
        private::hold(size_of::<T>() * count());
        Ok(this)
    }

    #[inline(always)]
    pub(crate) fn local(&self) -> &T {
        // SAFETY: By the invariant, this is the address of a valid `T` that lives as long as `self`.
        unsafe { &*(arch::local_copy(self.0.as_ptr() as usize) as *const T) }
    }

    /// Counts on this CPU without a locked instruction. What cuts in may go uncounted.
    #[inline(always)]
    pub(crate) fn bump(&self, counter: impl FnOnce(&T) -> &AtomicU64) {
        let counter = counter(self.local());
        counter.store(
            counter.load(Ordering::Relaxed).wrapping_add(1),
            Ordering::Relaxed,
        );
    }

    pub(crate) fn sum(&self, counter: impl Fn(&T) -> &AtomicU64) -> u64 {
        (self.iter()).fold(0, |sum, copy| {
            sum.wrapping_add(counter(copy).load(Ordering::Relaxed))
        })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let pointer = self.0.as_ptr() as usize;
        // SAFETY: By the invariant, each possible CPU has a valid `T` at its offset.
        possible().map(move |cpu| unsafe { &*(pointer.wrapping_add(cpu.offset) as *const T) })
    }
}

impl<T> Drop for PerCpu<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, this is a per-CPU allocation that `self` owns.
        unsafe { glue::kml_free_percpu(self.0.as_ptr().cast()) };
        private::let_go(size_of::<T>() * count());
    }
}

/// Like [`PerCpu`], for a large `T`, which is in the detector's own memory. The per-CPU allocator
/// might need a new chunk for it, and the bookkeeping for one can take 8 MiB.
///
/// # Invariants
///
/// Each CPU's address is that of one of the values, which do not move.
pub(crate) struct LargePerCpu<T> {
    addresses: PerCpu<Address>,
    values: private::List<T>,
}

struct Address(AtomicUsize);

// SAFETY: It is an atomic integer.
unsafe impl Zeroable for Address {}

impl<T: Zeroable + Sync> LargePerCpu<T> {
    pub(crate) fn new() -> Result<Self> {
        let addresses = PerCpu::<Address>::new()?;
        let values = private::zeroed_list(addresses.iter().count())?;
        for (address, value) in addresses.iter().zip(values.iter()) {
            address
                .0
                .store(core::ptr::from_ref::<T>(value) as usize, Ordering::Relaxed);
        }
        // INVARIANT: There are as many values as addresses, and the list is never changed.
        Ok(Self { addresses, values })
    }

    #[inline(always)]
    pub(crate) fn local(&self) -> &T {
        // SAFETY: By the invariant, this is a value that lives as long as `self`.
        unsafe { &*(self.addresses.local().0.load(Ordering::Relaxed) as *const T) }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.values.iter()
    }
}
