// SPDX-License-Identifier: GPL-2.0

//! Processors.

use core::cell::UnsafeCell;

use crate::bindings;

/// One more than the highest number that a processor can have.
pub fn nr_cpu_ids() -> u32 {
    // SAFETY: This only reads a variable.
    unsafe { bindings::rust_helper_nr_cpu_ids() }
}

/// A number below [`nr_cpu_ids`].
#[derive(Clone, Copy)]
pub struct CpuId(u32);

impl CpuId {
    /// `None` if it is too high.
    pub fn from_u32(number: u32) -> Option<Self> {
        (number < nr_cpu_ids()).then_some(Self(number))
    }

    /// The number.
    pub fn as_u32(&self) -> u32 {
        self.0
    }
}

/// A set of processors.
#[repr(transparent)]
pub struct Cpumask(UnsafeCell<bindings::cpumask>);

impl Cpumask {
    /// Whether it has `cpu`.
    pub fn test(&self, cpu: CpuId) -> bool {
        // SAFETY: The mask is valid, and has a bit for every such number.
        unsafe { bindings::rust_helper_cpumask_test_cpu(cpu.0, self.0.get()) }
    }
}
