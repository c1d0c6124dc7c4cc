// SPDX-License-Identifier: GPL-2.0

//! What only a function's x86-64 instructions can tell.

use super::{Base, Binary, Rule};
use crate::process::syscalls;
use foldhash::HashSet;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};
use std::os::unix::fs::FileExt;

/// A search gives up after so many instructions.
const LONGEST_SEARCH: usize = 5000;

fn target(instruction: &Instruction) -> usize {
    instruction.near_branch_target() as usize
}

fn writes(instruction: &Instruction, register: Register) -> bool {
    instruction.op0_kind() == OpKind::Register && instruction.op0_register() == register
}

/// Reads a file's instructions, a page or so at a time.
struct Reader<'a> {
    binary: &'a Binary,
    offset: usize,
    bytes: Vec<u8>,
}

impl<'a> Reader<'a> {
    fn new(binary: &'a Binary) -> Self {
        let (offset, bytes) = (0, Vec::new());
        Self {
            binary,
            offset,
            bytes,
        }
    }

    fn at(&mut self, address: usize) -> Option<Instruction> {
        const LONGEST: usize = 15;
        let offset = self.binary.offset_of(address)?;
        if offset < self.offset || offset.checked_add(LONGEST)? > self.offset + self.bytes.len() {
            self.bytes.resize(2048, 0);
            let length = self.binary.file.read_at(&mut self.bytes, offset as u64);
            self.bytes.truncate(length.unwrap_or(0));
            self.offset = offset;
        }
        let bytes = &self.bytes[offset - self.offset..];
        let instruction =
            Decoder::with_ip(64, bytes, address as u64, DecoderOptions::NONE).decode();
        (!instruction.is_invalid()).then_some(instruction)
    }
}

impl Binary {
    /// The best place for a probe on the function at `start`.
    ///
    /// The kernel emulates a probed push or jump. Any other instruction it runs by a single step,
    /// which is a second trap. So this passes over those that change nothing but the flags.
    pub fn entry_of(&self, start: usize) -> usize {
        let (mut reader, mut address) = (Reader::new(self), start);
        for _ in 0..3 {
            let Some(instruction) = reader.at(address) else {
                break;
            };
            match instruction.mnemonic() {
                Mnemonic::Endbr64 | Mnemonic::Test | Mnemonic::Cmp => address += instruction.len(),
                Mnemonic::Push if instruction.op0_kind() == OpKind::Register => return address,
                _ if instruction.is_jcc_short_or_near() || instruction.is_jmp_short_or_near() => {
                    return address;
                }
                _ => break,
            }
        }
        start
    }

    /// The `ret` instructions of the function at `start` and of those that it jumps to, and whether
    /// a call can end in no other way.
    pub fn returns_of(&self, start: usize) -> (Vec<usize>, bool) {
        let (mut reader, mut seen) = (Reader::new(self), HashSet::default());
        let (mut pending, mut returns, mut are_all) = (vec![start], Vec::new(), true);
        while let Some(mut address) = pending.pop() {
            // A call may never return, and what follows its function may not even be code.
            let Some(function) = self.extent_at(address) else {
                are_all = false;
                continue;
            };
            while function.contains(address) && seen.insert(address) {
                let Some(instruction) = reader.at(address) else {
                    return (returns, false);
                };
                if seen.len() > LONGEST_SEARCH {
                    return (returns, false);
                }
                match instruction.flow_control() {
                    FlowControl::Return => returns.push(address),
                    FlowControl::UnconditionalBranch => pending.push(target(&instruction)),
                    FlowControl::IndirectBranch => {
                        let slot = instruction.is_ip_rel_memory_operand();
                        let slot = slot.then(|| instruction.ip_rel_memory_address() as usize);
                        let target = slot.and_then(|slot| self.linked_to(slot));
                        are_all &= target.is_some();
                        pending.extend(target);
                    }
                    FlowControl::Exception | FlowControl::Interrupt => {}
                    flow => {
                        if flow == FlowControl::ConditionalBranch {
                            pending.push(target(&instruction));
                        }
                        address += instruction.len();
                        continue;
                    }
                }
                break;
            }
        }
        (returns, are_all)
    }

    /// Whether the code at `address` goes straight to the `exit` system call, as `clone`'s does
    /// once the new thread's function has returned.
    pub fn ends_thread_at(&self, mut address: usize) -> bool {
        let (mut reader, mut is_exit) = (Reader::new(self), false);
        for _ in 0..6 {
            let Some(instruction) = reader.at(address) else {
                break;
            };
            if instruction.flow_control() != FlowControl::Next {
                return is_exit && instruction.mnemonic() == Mnemonic::Syscall;
            }
            is_exit |= instruction
                .try_immediate(1)
                .is_ok_and(|it| it == syscalls::EXIT as u64);
            address += instruction.len();
        }
        false
    }

    /// The rule at `start` for code that has no `.eh_frame`, as musl's: by what a way from there to
    /// a `ret` does to the stack.
    pub(super) fn rule_from_code(&self, start: usize) -> Option<Rule> {
        let (mut reader, mut seen) = (Reader::new(self), HashSet::default());
        // Each with how far `sp` has risen, and what that was when `bp` was popped.
        let mut pending = vec![(start, 0_i32, None)];
        while let Some((address, risen, bp_at)) = pending.pop() {
            if !seen.insert(address) || seen.len() > LONGEST_SEARCH {
                continue;
            }
            let Some(instruction) = reader.at(address) else {
                continue;
            };
            let next = address + instruction.len();
            let mnemonic = instruction.mnemonic();
            let is_immediate = matches!(
                instruction.op1_kind(),
                OpKind::Immediate8to64 | OpKind::Immediate32to64
            );
            let rise = match mnemonic {
                Mnemonic::Ret => {
                    let offset = risen.checked_add(8)?;
                    let saved_bp = bp_at.map_or(Some(0), |at| offset.checked_sub(at))?;
                    return Some(Rule {
                        base: Base::Sp,
                        offset,
                        saved_bp: saved_bp.try_into().ok()?,
                    });
                }
                Mnemonic::Push | Mnemonic::Pop => instruction.stack_pointer_increment(),
                Mnemonic::Leave => return Some(WITH_FRAME_POINTER),
                _ if !writes(&instruction, Register::RSP) => 0,
                Mnemonic::Add if is_immediate => instruction.immediate(1) as i32,
                Mnemonic::Sub if is_immediate => (instruction.immediate(1) as i32).wrapping_neg(),
                _ if [instruction.op1_register(), instruction.memory_base()]
                    .contains(&Register::RBP) =>
                {
                    return Some(WITH_FRAME_POINTER);
                }
                _ => continue,
            };
            let pops_bp = mnemonic == Mnemonic::Pop && writes(&instruction, Register::RBP);
            let (bp_at, risen) = (pops_bp.then_some(risen).or(bp_at), risen.checked_add(rise)?);
            let ways = match instruction.flow_control() {
                _ if mnemonic == Mnemonic::Hlt => [None, None],
                FlowControl::Next | FlowControl::Call | FlowControl::IndirectCall => {
                    [Some(next), None]
                }
                FlowControl::ConditionalBranch => [Some(target(&instruction)), Some(next)],
                FlowControl::UnconditionalBranch => [Some(target(&instruction)), None],
                _ => [None, None],
            };
            pending.extend(ways.into_iter().flatten().map(|to| (to, risen, bp_at)));
        }
        None
    }
}

const WITH_FRAME_POINTER: Rule = Rule {
    base: Base::Bp,
    offset: 16,
    saved_bp: 16,
};
