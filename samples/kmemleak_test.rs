// SPDX-License-Identifier: GPL-2.0

//! A module that leaks memory on purpose. It logs the address of each object.
//!
//! Loading it leaks 14 objects: 8 from `kmalloc`, 2 from a `kmem_cache`, 3 from `vmalloc` and one
//! per-CPU area. It also holds a list of 10 nodes and one object for each possible CPU, which
//! leak when it is unloaded.
//!
//! The functions that allocate are neither inlined nor mangled, so that they read well in a report.

use core::{
    hint::black_box,
    mem::{
        self,
        ManuallyDrop, //
    },
    ptr::NonNull, //
};
use kernel::{
    alloc::{
        allocator::{
            Kmalloc,
            Vmalloc, //
        },
        Allocator, //
    },
    bindings,
    cpu::{
        self,
        CpuId, //
    },
    cpumask::Cpumask,
    prelude::*, //
};

module! {
    type: Sample,
    name: "kmemleak_test",
    description: "Leaks memory on purpose, to show the detector at work",
    license: "GPL",
}

const LIST_LENGTH: usize = 10;

/// Allocates `size` bytes that start with `label`, for the report's hex dump, and gives up
/// ownership of them.
#[inline(always)]
fn allocate<A: Allocator>(size: usize, label: &str) -> Result<*mut u8> {
    let mut bytes = Vec::<u8, A>::from_elem(0, size, GFP_KERNEL)?;
    for (byte, letter) in bytes.iter_mut().zip(label.bytes()) {
        *byte = letter;
    }
    Ok(bytes.into_raw_parts().0)
}

#[export_name = "sample_leak_kmalloc"]
#[inline(never)]
fn sample_leak_kmalloc(size: usize) -> Result {
    let object = allocate::<Kmalloc>(size, "from kmalloc")?;
    pr_info!("leaked {:#x}: kmalloc({})\n", object.addr(), size);
    Ok(())
}

#[export_name = "sample_leak_vmalloc"]
#[inline(never)]
fn sample_leak_vmalloc(size: usize) -> Result {
    let object = allocate::<Vmalloc>(size, "from vmalloc")?;
    pr_info!("leaked {:#x}: vmalloc({})\n", object.addr(), size);
    Ok(())
}

/// Borrows the kernel's cache of 96-byte objects. A cache of our own could never be destroyed.
#[export_name = "sample_leak_from_cache"]
#[inline(never)]
fn sample_leak_from_cache() -> Result {
    const NORMAL: usize = bindings::kmalloc_cache_type_KMALLOC_NORMAL as usize;
    const SIZE_96: usize = 1;

    // SAFETY: `kmalloc_caches` does not change after boot.
    let cache = unsafe { bindings::kmalloc_caches[NORMAL][SIZE_96] };
    // SAFETY: That cache exists on x86-64, and is never destroyed.
    let object = unsafe { bindings::kmem_cache_alloc_noprof(cache, bindings::GFP_KERNEL) };
    let object = NonNull::new(object).ok_or(ENOMEM)?;
    pr_info!("leaked {:#x}: kmem_cache_alloc(96)\n", object.addr());
    Ok(())
}

#[export_name = "sample_leak_percpu"]
#[inline(never)]
fn sample_leak_percpu(size: usize) -> Result {
    let area = ManuallyDrop::new(PerCpuArea::new(size)?);
    pr_info!("leaked {:#010x}: alloc_percpu({})\n", area.0.addr(), size);
    Ok(())
}

/// Zeroed memory with a copy for each possible CPU.
///
/// # Invariants
///
/// The field is a per-CPU pointer that this value owns. Each copy is aligned for a pointer, and has
/// room for one.
struct PerCpuArea(NonNull<c_void>);

// SAFETY: Any task may free a per-CPU area.
unsafe impl Send for PerCpuArea {}
// SAFETY: A shared reference gives no access to the memory.
unsafe impl Sync for PerCpuArea {}

impl PerCpuArea {
    #[inline(always)]
    fn new(size: usize) -> Result<Self> {
        let word = size_of::<*mut u8>();
        // SAFETY: The allocator checks the size and alignment, and modules load in process context.
        let area = unsafe {
            bindings::pcpu_alloc_noprof(size.max(word), word, false, bindings::GFP_KERNEL)
        };
        // INVARIANT: The area is new, and was allocated with that alignment and room.
        Ok(Self(NonNull::new(area).ok_or(ENOMEM)?))
    }

    /// Stores the result of `make` at the start of each possible CPU's copy.
    #[inline(always)]
    fn fill(&mut self, make: impl Fn() -> Result<*mut u8>) -> Result {
        // SAFETY: The mask is a static that does not change after boot, and `Cpumask` wraps one.
        let possible = unsafe { &*(&raw const bindings::__cpu_possible_mask).cast::<Cpumask>() };
        for cpu in (0..cpu::nr_cpu_ids()).filter_map(CpuId::from_u32) {
            if possible.test(cpu) {
                let pointer = make()?;
                // SAFETY: The offsets do not change after boot.
                let offset = unsafe { bindings::__per_cpu_offset[cpu.as_u32() as usize] };
                let copy = self.0.addr().get().wrapping_add(offset) as *mut *mut u8;
                // SAFETY: That is a possible CPU's copy, which by the invariant is ours and can
                // hold a pointer.
                unsafe { copy.write(pointer) };
            }
        }
        Ok(())
    }
}

impl Drop for PerCpuArea {
    fn drop(&mut self) {
        // SAFETY: By the invariant, we own the area.
        unsafe { bindings::free_percpu(self.0.as_ptr()) };
    }
}

/// The area is freed when the module is unloaded, and what it points to is not.
#[export_name = "sample_hold_for_each_cpu"]
#[inline(never)]
fn sample_hold_for_each_cpu(size: usize) -> Result<PerCpuArea> {
    let mut area = PerCpuArea::new(size_of::<*mut u8>())?;
    area.fill(|| {
        let object = allocate::<Kmalloc>(size, "held by a CPU")?;
        pr_info!("holding {:#x}: for a CPU\n", object.addr());
        Ok(object)
    })?;
    Ok(area)
}

struct Node {
    _next: Option<KBox<Node>>,
    _payload: [u8; 400],
}

#[export_name = "sample_hold_list"]
#[inline(never)]
fn sample_hold_list() -> Result<Option<KBox<Node>>> {
    let mut head = None;
    for _ in 0..LIST_LENGTH {
        let node = Node {
            _next: head,
            _payload: [0; 400],
        };
        let node = KBox::new(node, GFP_KERNEL)?;
        pr_info!("holding {:#x}: in a list\n", (&raw const *node).addr());
        head = Some(node);
    }
    Ok(head)
}

struct Sample {
    list: Option<KBox<Node>>,
    _for_each_cpu: PerCpuArea,
}

impl Drop for Sample {
    fn drop(&mut self) {
        // The compiler must not see that the list has no use, or it would never store the head.
        mem::forget(black_box(self.list.take()));
    }
}

impl kernel::Module for Sample {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        for size in [32, 32, 256, 256, 1024, 1024, 4096, 4096] {
            sample_leak_kmalloc(size)?;
        }
        for _ in 0..2 {
            sample_leak_from_cache()?;
        }
        for _ in 0..3 {
            sample_leak_vmalloc(4096)?;
        }
        sample_leak_percpu(64)?;

        Ok(Self {
            list: sample_hold_list()?,
            _for_each_cpu: sample_hold_for_each_cpu(129)?,
        })
    }
}
