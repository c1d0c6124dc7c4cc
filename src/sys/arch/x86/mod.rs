// SPDX-License-Identifier: GPL-2.0

//! What is particular to x86-64. Another architecture would give the same names.

pub(super) mod prologue;

use core::arch::asm;

use super::constants::{HOT_CURRENT_TASK, HOT_IRQ_STACK, HOT_PREEMPT_COUNT};
use super::read;
use crate::engine::unwind::Frame;

extern "C" {
    // These are per-CPU, so only their addresses have a meaning here.
    #[cfg_attr(HAS_PCPU_HOT, link_name = "pcpu_hot")]
    static current_task: u8;
    #[cfg_attr(HAS_PCPU_HOT, link_name = "pcpu_hot")]
    static __preempt_count: u8;
    static this_cpu_off: u8;
    static irq_stat: u8;

    static page_offset_base: usize;
    static vmemmap_base: usize;
}

/// Exported per-CPU variables, from near both ends of their section.
pub(super) fn percpu_anchors() -> [(&'static str, usize); 2] {
    [
        ("this_cpu_off", &raw const this_cpu_off as usize),
        ("irq_stat", &raw const irq_stat as usize),
    ]
}

/// The per-CPU variable that points to the top of the interrupt stack, and where in it.
pub(super) const IRQ_STACK_TOP: (&str, usize) = match cfg!(HAS_PCPU_HOT) {
    true => ("pcpu_hot", HOT_IRQ_STACK),
    false => ("hardirq_stack_ptr", 0),
};

/// Per-CPU variables that only ever hold stale pointers.
pub(super) const SCRATCH: [&str; 4] = [
    "irq_stack_backing_store",
    "exception_stacks",
    "entry_stack_storage",
    "flush_tlb_info",
];

/// The per-CPU arrays of each debug register's event, and of its address.
pub(super) const DEBUG_REGISTERS: [&str; 2] = ["bp_per_reg", "cpu_debugreg"];

/// The address of the running task's `task_struct`. A helper in C would cost each hook a call.
#[inline(always)]
pub(super) fn task() -> usize {
    let task;
    // SAFETY: In the kernel `gs` always addresses this CPU's area. To any one function the value
    // is a constant, whichever CPU it runs on.
    unsafe {
        asm!(
            "mov {task}, gs:[rip + {variable} + {member}]",
            task = out(reg) task,
            variable = sym current_task,
            member = const HOT_CURRENT_TASK,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    task
}

/// Where the count is narrower than a word, the high bits are whatever follows it.
#[inline(always)]
pub(super) fn preempt_count() -> usize {
    let count;
    // SAFETY: In the kernel `gs` always addresses this CPU's area, and a word at the variable lies
    // within it.
    unsafe {
        asm!(
            "mov {count}, gs:[rip + {variable} + {member}]",
            count = out(reg) count,
            variable = sym __preempt_count,
            member = const HOT_PREEMPT_COUNT,
            options(nostack, readonly, preserves_flags),
        );
    }
    count
}

/// The address of this CPU's copy of a per-CPU object.
#[inline(always)]
pub(super) fn local_copy(mut pointer: usize) -> usize {
    // SAFETY: In the kernel `gs` always addresses this CPU's area, where the variable is a word.
    unsafe {
        asm!(
            "add {pointer}, gs:[rip + {offset}]",
            pointer = inout(reg) pointer,
            offset = sym this_cpu_off,
            options(nostack, readonly),
        );
    }
    pointer
}

/// The low bits of a fast counter that all CPUs share.
#[inline(always)]
pub(super) fn cycles() -> u32 {
    let cycles;
    // SAFETY: Every x86-64 processor has `rdtsc`, which only writes these two registers.
    unsafe {
        asm!("rdtsc", out("eax") cycles, out("edx") _, options(nomem, nostack, preserves_flags));
    }
    cycles
}

/// Where frame 0 would be in the direct map.
#[inline(always)]
pub(crate) fn direct_map_base() -> usize {
    // SAFETY: This is set at boot, and never changes.
    unsafe { page_offset_base }
}

/// Where the descriptor of frame 0 would be.
#[inline(always)]
pub(super) fn memory_map_base() -> usize {
    // SAFETY: This is set at boot, and never changes.
    unsafe { vmemmap_base }
}

/// The start of the direct map has devices in it, and no allocations.
pub(super) const LOW_MEMORY: usize = 1 << 20;

/// The frame of the function that this is inlined into.
#[inline(always)]
pub(crate) fn here() -> Frame {
    let (ip, sp, bp): (usize, usize, usize);
    // SAFETY: This only copies registers. `bp` goes first, to a register that is not `rbp`.
    unsafe {
        asm!(
            "mov rax, rbp",
            "mov rcx, rsp",
            "lea rdx, [rip]",
            out("rax") bp,
            out("rcx") sp,
            out("rdx") ip,
            options(nomem, preserves_flags),
        );
    }
    Frame { ip, sp, bp }
}

/// A word of another function's frame, read where neither the compiler nor KASAN can object.
///
/// # Safety
///
/// The word at `base + offset` is on the current stack.
#[inline(always)]
pub(super) unsafe fn stack_word(base: usize, offset: usize) -> usize {
    let word;
    // SAFETY: That is what the caller promises.
    unsafe {
        asm!("mov {}, [{} + {}]", lateout(reg) word, in(reg) base, in(reg) offset, options(nostack, readonly, preserves_flags));
    }
    word
}

/// The link to the caller's frame and the return address, which a frame pointer points to.
///
/// # Safety
///
/// The two words at `frame_pointer` are on the current stack.
#[inline(always)]
pub(super) unsafe fn frame_record(frame_pointer: usize) -> (usize, usize) {
    let (link, ip);
    // SAFETY: That is what the caller promises.
    unsafe {
        asm!(
            "mov {ip}, [{link} + 8]",
            "mov {link}, [{link}]",
            ip = out(reg) ip,
            link = inout(reg) frame_pointer => link,
            options(nostack, readonly, preserves_flags),
        );
    }
    (link, ip)
}

/// True only if `ip` is a return address, and for most that are.
pub(super) fn plainly_follows_call(ip: usize) -> bool {
    const CALL: u8 = 0xe8;
    ip % 16 != 0 && read::read_bytes(ip.wrapping_sub(5), &mut [0]) == [CALL]
}
