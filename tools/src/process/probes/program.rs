// SPDX-License-Identifier: GPL-2.0

//! The program that the kernel runs at each probe. It gathers facts, and decides nothing.
//!
//! At a call's beginning it reports the arguments. At its end it reports the result, and walks the
//! stack by the [`Rule`](crate::process::code::Rule)s in a map. Where one is missing it sends a copy
//! of the rest of the stack instead, from which this process finishes the walk and learns the rules.

use super::assembler::Reg::{Frame, R0, R1, R2, R3, R4, R6, R7, R8, R9};
use super::assembler::{Assembler, Helper, Label, Op, Reg, Test};
use super::event::{HOLD_SIGNAL, Kind, SPACE_SHIFT, duty};
use crate::process::code::Base;
use crate::process::thread::Register;
use std::os::fd::RawFd;

/// A record has room for so many frames, and a backtrace takes up to so many records.
const RECORD_FRAMES: i32 = 32;
const RECORDS: usize = 4;
pub const DEPTH: usize = RECORD_FRAMES as usize * RECORDS;

pub const QUICK_RULES: usize = 1 << 16;

/// How much of a stack is copied, at most.
const COPIED_PAGES: i32 = 32;
const PAGE: i32 = 4096;

// The program's stack: the record that is being made, and then its variables.
const HEAD: i16 = -512;
const THREAD: i16 = HEAD + 8;
const SP: i16 = HEAD + 16;
const RESULT: i16 = HEAD + 24;
const REST: i16 = HEAD + 32;
const HEADER_SIZE: i32 = (REST - HEAD) as i32;
const COOKIE: i16 = -8;
const SPACE: i16 = -16;
const SCRATCH: i16 = -24;
const BP: i16 = -32;
/// If not 0, where on the stack `bp` is. Few frames need it, so it is read only then.
const BP_AT: i16 = -40;

// In a walk:
const PC: Reg = R6;
const STACK: Reg = R7;
const LENGTH: Reg = R8;
const RULE: Reg = R9;
// Before it:
const REGISTERS: Reg = R9;

const NO_WAKEUP: i32 = 1;
const WAKEUP: i32 = 2;

pub struct Maps {
    pub ring: RawFd,
    pub ring_size: usize,
    pub rules: RawFd,
    /// Most of the same rules, for a tenth of the cost: [`QUICK_RULES`] pairs of words, by the low bits
    /// of the address. The second is the rule, and the first is that xor its key, so a torn pair matches nothing.
    pub quick_rules: RawFd,
    /// By thread, where the call that it is in leaves its result.
    pub results: RawFd,
    /// Counts the records that there was no room for.
    pub lost: RawFd,
    /// See [`Self::keep_own_stack`].
    pub programs: RawFd,
}

fn variable(a: &mut Assembler, to: Reg, place: i16) -> &mut Assembler {
    a.load(to, Frame, place)
}

fn register(a: &mut Assembler, to: Reg, register: Register) -> &mut Assembler {
    a.load(to, REGISTERS, register as i16 * 8)
}

/// Writes `body`, to be run only at a probe that has `duty`.
fn on_duty(a: &mut Assembler, duty: i32, body: impl FnOnce(&mut Assembler)) {
    variable(a, R0, COOKIE).apply(Op::And, R0, duty);
    a.unless(R0, Test::Equal, 0, body);
}

/// Reads the process's word at `R3` into a variable. If it cannot, that is 0 and `R0` is not.
fn read_into(a: &mut Assembler, place: i16) -> &mut Assembler {
    a.point(R1, Frame, place).set(R2, 8).call(Helper::ReadUser)
}

/// Makes `BP` hold the present frame's.
fn fetch_bp(a: &mut Assembler) {
    variable(a, R3, BP_AT).unless(R3, Test::Equal, 0, |a| {
        read_into(a, BP).store(Frame, BP_AT, 0);
    });
}

/// Moves `PC` to the return address that lies just below `STACK`.
fn fetch_pc(a: &mut Assembler) {
    read_into(a.point(R3, STACK, -8), SCRATCH);
    variable(a, PC, SCRATCH);
}

impl Maps {
    fn count_loss(&self, a: &mut Assembler) {
        a.variable(R1, self.lost).set(R2, 1).add_atomically(R1, R2);
    }

    /// Sends `R3` bytes of the record, with the flags in `R4`.
    fn send(&self, a: &mut Assembler, kind: Kind) {
        variable(a, R0, COOKIE).apply(Op::Or, R0, kind as i32);
        a.store(Frame, HEAD, R0);
        a.map(R1, self.ring).point(R2, Frame, HEAD);
        a.call(Helper::RingOutput);
        a.unless(R0, Test::Equal, 0, |a| self.count_loss(a));
    }

    fn send_frames(&self, a: &mut Assembler, kind: Kind) {
        self.send(a.set(R3, LENGTH).set(R4, NO_WAKEUP), kind);
    }

    /// Puts the bytes that wait to be read in `R0`.
    fn backlog<'a>(&self, a: &'a mut Assembler) -> &'a mut Assembler {
        a.map(R1, self.ring).set(R2, 0).call(Helper::RingQuery)
    }

    fn hold(&self, a: &mut Assembler) {
        a.set(R1, HOLD_SIGNAL).call(Helper::SignalThread);
    }

    fn entry(&self, a: &mut Assembler) {
        let first = R6;
        register(a, first, Register::Di).store(Frame, RESULT, 0);
        a.unless(first, Test::NotEqual, 0, |a| {
            on_duty(a, duty::SKIP_NULL, |a| _ = a.exit());
        });
        a.unless(first, Test::Equal, 0, |a| {
            for (duty, offset) in [(duty::PEEK_BEFORE, -8), (duty::PEEK_AT, 0)] {
                on_duty(a, duty, |a| {
                    _ = read_into(a.point(R3, first, offset), RESULT)
                });
            }
        });
        a.store(Frame, REST, first);
        register(a, R0, Register::Sp).store(Frame, SP, R0);
        on_duty(a, duty::RESULT_BY_POINTER, |a| {
            a.map(R1, self.results).point(R2, Frame, THREAD);
            a.point(R3, Frame, REST).set(R4, 0).call(Helper::MapUpdate);
        });
        a.set(R3, HEADER_SIZE + 8).set(R4, NO_WAKEUP);
        on_duty(a, duty::ALL_ARGUMENTS, |a| {
            for (index, source) in (1..).zip([Register::Si, Register::Dx, Register::Cx]) {
                register(a, R0, source).store(Frame, REST + 8 * index, R0);
            }
            a.set(R3, HEADER_SIZE + 32);
        });
        on_duty(a, duty::COPY_STACK, |a| {
            self.copy_stack(variable(a, STACK, SP));
            a.set(R3, HEADER_SIZE).set(R4, NO_WAKEUP);
        });
        on_duty(a, duty::URGENT, |a| _ = a.set(R4, WAKEUP));
        self.send(a, Kind::Entry);

        on_duty(a, duty::MAY_HOLD, |a| {
            on_duty(a, duty::URGENT, |a| self.hold(a));
            let much = (self.ring_size / 8) as i32;
            (self.backlog(a)).unless(R0, Test::Below, much, |a| self.hold(a));
        });
        a.exit();
    }

    /// Replaces `posix_memalign`'s status by its block.
    fn fetch_result(&self, a: &mut Assembler) {
        let [done] = a.labels();
        variable(a, R6, RESULT).store(Frame, RESULT, 0);
        a.apply(Op::ShiftLeft, R6, 32);
        a.map(R1, self.results).point(R2, Frame, THREAD);
        a.call(Helper::MapLookup);
        a.unless(R0, Test::NotEqual, 0, |a| {
            self.count_loss(a);
            a.jump(done);
        });
        a.load(R3, R0, 0);
        a.unless(R6, Test::NotEqual, 0, |a| _ = read_into(a, RESULT));
        a.map(R1, self.results).point(R2, Frame, THREAD);
        a.call(Helper::MapDelete).place(done);
    }

    /// Puts the rule for `PC` in `RULE`.
    fn find_rule(&self, a: &mut Assembler, missing: Label) {
        let [found] = a.labels();
        variable(a, R0, SPACE).apply(Op::Xor, R0, PC);
        a.set(R2, PC).apply(Op::And, R2, QUICK_RULES as i32 - 1);
        a.apply(Op::ShiftLeft, R2, 4).variable(R1, self.quick_rules);
        a.apply(Op::Add, R1, R2).load(R2, R1, 0).load(RULE, R1, 8);
        a.apply(Op::Xor, R2, RULE)
            .jump_if(R2, Test::Equal, R0, found);

        a.store(Frame, SCRATCH, R0);
        a.map(R1, self.rules).point(R2, Frame, SCRATCH);
        a.call(Helper::MapLookup)
            .jump_if(R0, Test::Equal, 0, missing);
        a.load(RULE, R0, 0).place(found);
    }

    /// Adds frames to the record until it is full.
    fn walk(&self, a: &mut Assembler, whole: Label, stuck: Label) {
        let [next, from_bp, stepped, returning] = a.labels();
        a.set(LENGTH, HEADER_SIZE).place(next);
        a.point(R1, Frame, HEAD).apply(Op::Add, R1, LENGTH);
        a.store(R1, 0, PC).apply(Op::Add, LENGTH, 8);

        self.find_rule(a, stuck);
        let base = |a: &mut Assembler| _ = a.set(R1, RULE).apply(Op::ShiftRight, R1, 48);
        let add_offset = |a: &mut Assembler| {
            a.set(R0, RULE).apply(Op::ShiftLeft, R0, 32);
            a.apply(Op::ShiftRightSigned, R0, 32)
                .apply(Op::Add, STACK, R0);
        };
        base(a);
        a.jump_if(R1, Test::NotEqual, Base::Sp as i32, from_bp);
        add_offset(a);
        a.jump(stepped).place(from_bp);

        a.jump_if(R1, Test::AtLeast, Base::Outermost as i32, whole);
        fetch_bp(a);
        variable(a, STACK, BP);
        add_offset(a);
        base(a);
        a.jump_if(R1, Test::Equal, Base::Bp as i32, stepped);
        variable(a, R0, BP).store(Frame, BP_AT, R0);
        read_into(a.set(R3, STACK), SCRATCH);
        variable(a, STACK, SCRATCH).jump(returning).place(stepped);

        a.apply(Op::ShiftRight, RULE, 32)
            .apply(Op::And, RULE, 0xffff);
        a.jump_if(RULE, Test::Equal, 0, returning);
        a.set(R0, STACK).apply(Op::Sub, R0, RULE);
        a.store(Frame, BP_AT, R0).place(returning);

        fetch_pc(a);
        a.jump_if(PC, Test::Equal, 0, whole);
        a.jump_if(LENGTH, Test::Below, HEADER_SIZE + 8 * RECORD_FRAMES, next);
    }

    /// Sends those pages from `STACK` upwards that can be read, while the ring has plenty of room.
    fn copy_stack(&self, a: &mut Assembler) {
        let (page, count, record) = (R6, R8, R9);
        let [next, skip, done] = a.labels();
        let half = (self.ring_size / 2) as i32;
        a.set(page, STACK).apply(Op::And, page, -PAGE);
        a.set(count, 0).place(next);
        self.backlog(a).jump_if(R0, Test::AtLeast, half, done);
        read_into(a.set(R3, page), SCRATCH).jump_if(R0, Test::NotEqual, 0, skip);
        a.map(R1, self.ring).set(R2, HEADER_SIZE + PAGE).set(R3, 0);
        a.call(Helper::RingReserve)
            .jump_if(R0, Test::Equal, 0, done);
        a.set(record, R0);
        variable(a, R0, COOKIE).apply(Op::Or, R0, Kind::Page as i32);
        a.store(record, 0, R0);
        variable(a, R0, THREAD).store(record, THREAD - HEAD, R0);
        a.store(record, SP - HEAD, page);
        a.point(R1, record, REST - HEAD).set(R2, PAGE).set(R3, page);
        a.call(Helper::ReadUser);
        a.set(R1, record)
            .set(R2, NO_WAKEUP)
            .call(Helper::RingSubmit);
        a.place(skip).apply(Op::Add, page, PAGE);
        a.apply(Op::Add, count, 1);
        a.jump_if(count, Test::Below, COPIED_PAGES, next)
            .place(done);
    }

    fn exit(&self, a: &mut Assembler, sample: i32) {
        let [whole, stuck] = a.labels();
        register(a, R0, Register::Ax).store(Frame, RESULT, R0);
        register(a, R0, Register::Bp).store(Frame, BP, R0);
        a.store(Frame, BP_AT, 0);
        on_duty(a, duty::RESULT_BY_POINTER, |a| self.fetch_result(a));
        register(a, PC, Register::Ip);
        register(a, STACK, Register::Sp);
        on_duty(a, duty::AT_INSTRUCTION, |a| {
            fetch_pc(a.apply(Op::Add, STACK, 8));
        });
        a.point(R0, STACK, -8).store(Frame, SP, R0);
        if sample > 1 {
            a.call(Helper::Random).apply(Op::Remainder, R0, sample);
            a.unless(R0, Test::Equal, 0, |a| {
                self.send_frames(a.set(LENGTH, HEADER_SIZE), Kind::Unsampled);
                a.exit();
            });
        }
        variable(a, R0, COOKIE).apply(Op::ShiftRight, R0, SPACE_SHIFT);
        a.apply(Op::ShiftLeft, R0, SPACE_SHIFT)
            .store(Frame, SPACE, R0);

        for record in 0..RECORDS {
            if record > 0 {
                self.send_frames(a, Kind::Frames);
            }
            self.walk(a, whole, stuck);
        }
        self.send_frames(a.place(whole), Kind::Return);
        a.exit();

        self.send_frames(a.place(stuck), Kind::Frames);
        fetch_bp(a);
        self.copy_stack(a);
        variable(a, R0, BP).store(Frame, REST + 8, R0);
        a.store(Frame, REST, STACK);
        self.send(a.set(R3, HEADER_SIZE + 16).set(R4, WAKEUP), Kind::Stuck);
        on_duty(a, duty::MAY_HOLD, |a| self.hold(a));
        a.exit();
    }

    /// From Linux 6.13 on, a program like this gets one stack for each CPU, though at a uprobe it can
    /// be preempted by another thread that runs it too. One with a tail call keeps to its thread's
    /// stack. This writes one that is never reached, as no cookie is 0.
    fn keep_own_stack(&self, a: &mut Assembler, cookie: Reg) {
        a.unless(cookie, Test::NotEqual, 0, |a| {
            a.set(R1, REGISTERS).map(R2, self.programs).set(R3, 0);
            a.call(Helper::TailCall).exit();
        });
    }

    /// It takes the backtrace of one call in `sample`.
    pub fn program(&self, sample: i32) -> Vec<u64> {
        let mut assembler = Assembler::default();
        let a = &mut assembler;
        let [exit] = a.labels();
        a.set(REGISTERS, R1).call(Helper::Cookie);
        a.store(Frame, COOKIE, R0).set(R6, R0);
        self.keep_own_stack(a, R6);
        a.call(Helper::CurrentTask).store(Frame, THREAD, R0);
        self.entry(a.jump_if(R6, Test::HasAny, duty::RETURN, exit));
        self.exit(a.place(exit), sample);
        assembler.finish()
    }
}
