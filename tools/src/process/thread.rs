// SPDX-License-Identifier: GPL-2.0

//! The registers of an x86-64 thread.

use super::syscalls;
use crate::sys::ptrace::{GENERAL, Task, VECTORS};
use std::io;

/// By their places in `user_regs_struct`, which begins as a probe's `pt_regs` does.
#[derive(Clone, Copy)]
pub enum Register {
    Bp = 4,
    Ax = 10,
    Cx = 11,
    Dx = 12,
    Si = 13,
    Di = 14,
    /// The number of the system call that the thread is in.
    Call = 15,
    Ip = 16,
    Sp = 19,
    /// The thread pointer.
    Fs = 21,
}

/// A stopped thread.
pub struct Thread {
    general: [usize; 27],
    vectors: Vec<usize>,
}

impl std::ops::Index<Register> for Thread {
    type Output = usize;

    fn index(&self, register: Register) -> &usize {
        &self.general[register as usize]
    }
}

impl Thread {
    fn general(task: Task) -> io::Result<Self> {
        let mut general = [0; 27];
        task.read_registers(GENERAL, &mut general)?;
        let vectors = Vec::new();
        Ok(Self { general, vectors })
    }

    pub fn read(task: Task) -> io::Result<Self> {
        let mut thread = Self::general(task)?;
        // A thread that has called `exit` will never look at them again.
        if !thread.is_ending_its_process() {
            // Enough for AVX-512.
            let mut words = [0; 336];
            let count = task.read_registers(VECTORS, &mut words).unwrap_or(0);
            thread.vectors = words[..count].to_vec();
        }
        Ok(thread)
    }

    pub fn words(&self) -> impl Iterator<Item = usize> {
        self.general.iter().chain(&self.vectors).copied()
    }

    pub fn is_ending_its_process(&self) -> bool {
        self[Register::Call] == syscalls::EXIT_GROUP
    }

    pub fn is_ending_itself(&self) -> bool {
        self[Register::Call] == syscalls::EXIT
    }

    /// Some system calls fail with `EINTR` after any stop, though no handler has run. Many programs
    /// do not expect that, so this has the kernel begin such a call again unless one does run.
    pub fn hide_stop(task: Task) -> io::Result<()> {
        const ERESTARTNOHAND: isize = 514;
        let mut thread = Self::general(task)?;
        let has_failed = thread[Register::Ax] == -libc::EINTR as usize;
        if has_failed && syscalls::fails_after_stop(thread[Register::Call]) {
            thread.general[Register::Ax as usize] = -ERESTARTNOHAND as usize;
            task.write_registers(GENERAL, &mut thread.general)?;
        }
        Ok(())
    }
}
