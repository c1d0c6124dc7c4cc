// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that counts between two marks, which a program in the guest makes by running
//! [`MARK`].
//!
//! At its Nth mark, from 0, it writes the file `counts.N`: the instructions of all CPUs since the
//! mark before, those of them that were in modules, and the two numbers of [`lines::shared_writes`].
//! It then reads the file `code`, if there is one, for the bounds of the code whose accesses count.

mod lines;

use lines::Lines;
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, OnceLock};
use std::{fs, mem, slice};

/// An instruction that does nothing, and that no compiler makes.
const MARK: [u8; 8] = *b"\x0f\x1f\x84\x00kml!";
/// Modules are loaded above this.
const MODULES: u64 = 0xffff_ffff_c000_0000;
const MOST_CPUS: usize = 64;

type Handle = *mut c_void;

/// A number for each CPU.
#[derive(Clone, Copy)]
#[repr(C)]
struct Score {
    board: usize,
    offset: usize,
}

const NO_REGISTERS: c_int = 0;
const ADD: c_int = 0;
const READS_AND_WRITES: c_int = 3;

extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(
        id: u64,
        translated: unsafe extern "C" fn(u64, Handle),
    );
    fn qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(
        block: Handle,
        operation: c_int,
        score: Score,
        by: u64,
    );
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Handle,
        run: extern "C" fn(c_uint, u64),
        flags: c_int,
        data: u64,
    );
    fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Handle,
        accessed: extern "C" fn(c_uint, u32, u64, u64),
        flags: c_int,
        kinds: c_int,
        data: u64,
    );
    fn qemu_plugin_tb_vaddr(block: Handle) -> u64;
    fn qemu_plugin_tb_n_insns(block: Handle) -> usize;
    fn qemu_plugin_tb_get_insn(block: Handle, index: usize) -> Handle;
    fn qemu_plugin_insn_vaddr(instruction: Handle) -> u64;
    fn qemu_plugin_insn_data(instruction: Handle, to: *mut u8, room: usize) -> usize;
    fn qemu_plugin_mem_is_store(access: u32) -> bool;
    fn qemu_plugin_scoreboard_new(size: usize) -> usize;
    fn qemu_plugin_u64_sum(score: Score) -> u64;
}

/// The directory that the guest shares, and the counts of all instructions and of those in modules.
static SETUP: OnceLock<(PathBuf, [Score; 2])> = OnceLock::new();
static CODE: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
static CPUS: LazyLock<[Mutex<Lines>; MOST_CPUS]> =
    LazyLock::new(|| std::array::from_fn(|_| Mutex::default()));

/// That of QEMU 9.1 to 10.0, which later ones accept too.
#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = 3;

/// # Safety
///
/// Only QEMU calls this.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _: Handle,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: QEMU passes that many C strings, and its functions take these arguments.
    unsafe {
        let directory =
            (slice::from_raw_parts(arguments, count as usize).iter()).find_map(|&argument| {
                CStr::from_ptr(argument)
                    .to_str()
                    .ok()?
                    .strip_prefix("directory=")
            });
        let Some(directory) = directory else {
            return -1;
        };
        let board = qemu_plugin_scoreboard_new(size_of::<[u64; 2]>());
        SETUP.get_or_init(|| {
            (
                directory.into(),
                [0, size_of::<u64>()].map(|offset| Score { board, offset }),
            )
        });
        qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
    }
    0
}

/// Whether an instruction has the `lock` prefix, or is an exchange.
fn is_locked(bytes: &[u8]) -> bool {
    let is_other_prefix = |byte: &&u8| matches!(byte, 0x2e | 0x3e | 0x40..=0x4f | 0x64..=0x67);
    matches!(
        bytes.iter().find(|byte| !is_other_prefix(byte)),
        Some(0xf0 | 0x86 | 0x87)
    )
}

/// # Safety
///
/// Only QEMU calls this, with a block that it is translating.
unsafe extern "C" fn translated(_: u64, block: Handle) {
    let Some(&(_, [all, in_modules])) = SETUP.get() else {
        return;
    };
    // SAFETY: The handles are valid during this call, and `bytes` has the room that is named.
    unsafe {
        let count = qemu_plugin_tb_n_insns(block);
        qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(block, ADD, all, count as u64);
        if qemu_plugin_tb_vaddr(block) >= MODULES {
            qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(block, ADD, in_modules, count as u64);
        }
        for instruction in (0..count).map(|index| qemu_plugin_tb_get_insn(block, index)) {
            let (address, mut bytes) = (qemu_plugin_insn_vaddr(instruction), [0; MARK.len()]);
            qemu_plugin_insn_data(instruction, bytes.as_mut_ptr(), bytes.len());
            if bytes == MARK {
                qemu_plugin_register_vcpu_insn_exec_cb(instruction, marked, NO_REGISTERS, 0);
            } else if address >= MODULES {
                let access = if is_locked(&bytes) {
                    accessed::<true>
                } else {
                    accessed::<false>
                };
                qemu_plugin_register_vcpu_mem_cb(
                    instruction,
                    access,
                    NO_REGISTERS,
                    READS_AND_WRITES,
                    address,
                );
            }
        }
    }
}

extern "C" fn accessed<const IS_LOCKED: bool>(cpu: c_uint, access: u32, address: u64, by: u64) {
    if (CODE[0].load(Relaxed)..CODE[1].load(Relaxed)).contains(&by) {
        // SAFETY: This only tests a bit.
        let is_write = unsafe { qemu_plugin_mem_is_store(access) };
        if let Some(Ok(mut lines)) = CPUS.get(cpu as usize).map(Mutex::lock) {
            lines.note(address, is_write, IS_LOCKED);
        }
    }
}

/// If a file cannot be written, the guest finds it missing, and fails.
extern "C" fn marked(_: c_uint, _: u64) {
    static MARKS: AtomicU64 = AtomicU64::new(0);
    static BEFORE: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

    let Some((directory, scores)) = SETUP.get() else {
        return;
    };
    CODE[1].store(0, Relaxed);
    let [instructions, in_modules] = [0, 1].map(|index| {
        // SAFETY: The score is one that was made at the start.
        let now = unsafe { qemu_plugin_u64_sum(scores[index]) };
        now - BEFORE[index].swap(now, Relaxed)
    });
    let cpus: Vec<Lines> = (CPUS.iter().flat_map(Mutex::lock))
        .map(|mut lines| mem::take(&mut *lines))
        .collect();
    let (all, locked) = lines::shared_writes(&cpus);
    let name = format!("counts.{}", MARKS.fetch_add(1, Relaxed));
    let _ = fs::write(
        directory.join(name),
        format!("{instructions} {in_modules} {all} {locked}\n"),
    );

    let code = fs::read_to_string(directory.join("code")).unwrap_or_default();
    for (bound, text) in CODE.iter().zip(code.split_whitespace()) {
        bound.store(text.parse().unwrap_or(0), Relaxed);
    }
}
