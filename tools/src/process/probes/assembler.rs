// SPDX-License-Identifier: GPL-2.0

//! Enough of BPF's instructions to write the probes' programs.

use std::os::fd::RawFd;

/// A call takes its arguments in `R1` and on, returns in `R0`, and keeps `R6` to `R9`.
#[derive(Clone, Copy)]
pub enum Reg {
    R0,
    R1,
    R2,
    R3,
    R4,
    R6 = 6,
    R7,
    R8,
    R9,
    /// The end of the program's 512 bytes of stack.
    Frame,
}

#[derive(Clone, Copy)]
pub enum Operand {
    Reg(Reg),
    Number(i32),
}

impl From<Reg> for Operand {
    fn from(register: Reg) -> Self {
        Self::Reg(register)
    }
}

impl From<i32> for Operand {
    fn from(number: i32) -> Self {
        Self::Number(number)
    }
}

#[derive(Clone, Copy)]
pub enum Op {
    Add = 0x00,
    Sub = 0x10,
    Or = 0x40,
    And = 0x50,
    ShiftLeft = 0x60,
    ShiftRight = 0x70,
    Remainder = 0x90,
    Xor = 0xa0,
    Move = 0xb0,
    ShiftRightSigned = 0xc0,
}

/// Comparisons are unsigned.
#[derive(Clone, Copy)]
pub enum Test {
    Equal = 0x10,
    AtLeast = 0x30,
    HasAny = 0x40,
    NotEqual = 0x50,
    Below = 0xa0,
}

/// The kernel's functions that the programs call.
#[derive(Clone, Copy)]
pub enum Helper {
    MapLookup = 1,
    MapUpdate = 2,
    MapDelete = 3,
    Random = 7,
    TailCall = 12,
    CurrentTask = 14,
    ReadUser = 112,
    SignalThread = 117,
    RingOutput = 130,
    RingReserve = 131,
    RingSubmit = 132,
    RingQuery = 134,
    Cookie = 174,
}

#[derive(Clone, Copy)]
pub struct Label(usize);

#[derive(Default)]
pub struct Assembler {
    code: Vec<u64>,
    /// Where each label is.
    labels: Vec<usize>,
    /// Where each jump is, and its label.
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    fn put(&mut self, opcode: u8, to: Reg, from: u8, offset: i16, number: i32) -> &mut Self {
        let registers = to as u64 | (u64::from(from) << 4);
        let operands = u64::from(offset as u16) | (u64::from(number as u32) << 16);
        (self.code).push(u64::from(opcode) | (registers << 8) | (operands << 16));
        self
    }

    fn put_with(&mut self, opcode: u8, to: Reg, operand: Operand) -> &mut Self {
        match operand {
            Operand::Reg(from) => self.put(opcode | 0x08, to, from as u8, 0, 0),
            Operand::Number(number) => self.put(opcode, to, 0, 0, number),
        }
    }

    pub fn apply(&mut self, op: Op, to: Reg, operand: impl Into<Operand>) -> &mut Self {
        self.put_with(0x07 | op as u8, to, operand.into())
    }

    pub fn set(&mut self, to: Reg, operand: impl Into<Operand>) -> &mut Self {
        self.apply(Op::Move, to, operand)
    }

    /// `to = base + offset`
    pub fn point(&mut self, to: Reg, base: Reg, offset: i16) -> &mut Self {
        self.set(to, base).apply(Op::Add, to, i32::from(offset))
    }

    pub fn load(&mut self, to: Reg, base: Reg, offset: i16) -> &mut Self {
        self.put(0x79, to, base as u8, offset, 0)
    }

    pub fn store(&mut self, base: Reg, offset: i16, value: impl Into<Operand>) -> &mut Self {
        match value.into() {
            Operand::Reg(from) => self.put(0x7b, base, from as u8, offset, 0),
            Operand::Number(number) => self.put(0x7a, base, 0, offset, number),
        }
    }

    pub fn add_atomically(&mut self, address: Reg, value: Reg) -> &mut Self {
        self.put(0xdb, address, value as u8, 0, 0)
    }

    pub fn map(&mut self, to: Reg, map: RawFd) -> &mut Self {
        self.put(0x18, to, 1, 0, map).put(0, Reg::R0, 0, 0, 0)
    }

    /// The address of the one value that a map has.
    pub fn variable(&mut self, to: Reg, map: RawFd) -> &mut Self {
        self.put(0x18, to, 2, 0, map).put(0, Reg::R0, 0, 0, 0)
    }

    pub fn call(&mut self, helper: Helper) -> &mut Self {
        self.put(0x85, Reg::R0, 0, 0, helper as i32)
    }

    pub fn exit(&mut self) -> &mut Self {
        self.set(Reg::R0, 0).put(0x95, Reg::R0, 0, 0, 0)
    }

    pub fn labels<const N: usize>(&mut self) -> [Label; N] {
        let first = self.labels.len();
        self.labels.resize(first + N, 0);
        std::array::from_fn(|index| Label(first + index))
    }

    pub fn place(&mut self, label: Label) -> &mut Self {
        self.labels[label.0] = self.code.len();
        self
    }

    pub fn jump(&mut self, to: Label) -> &mut Self {
        self.jumps.push((self.code.len(), to));
        self.put(0x05, Reg::R0, 0, 0, 0)
    }

    pub fn jump_if(
        &mut self,
        left: Reg,
        test: Test,
        right: impl Into<Operand>,
        to: Label,
    ) -> &mut Self {
        self.jumps.push((self.code.len(), to));
        self.put_with(0x05 | test as u8, left, right.into())
    }

    /// Writes `body`, to be skipped if the test holds.
    pub fn unless(
        &mut self,
        left: Reg,
        test: Test,
        right: i32,
        body: impl FnOnce(&mut Self),
    ) -> &mut Self {
        let [end] = self.labels();
        body(self.jump_if(left, test, right, end));
        self.place(end)
    }

    pub fn finish(mut self) -> Vec<u64> {
        for (at, label) in self.jumps {
            let distance = self.labels[label.0].wrapping_sub(at + 1) as u16;
            self.code[at] |= u64::from(distance) << 16;
        }
        self.code
    }
}
