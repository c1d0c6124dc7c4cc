// SPDX-License-Identifier: GPL-2.0

//! The registers of an x86-64 thread.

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

const SYS_EXIT_GROUP: usize = 231;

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
        self[Register::Call] == SYS_EXIT_GROUP
    }

    pub fn is_ending_itself(&self) -> bool {
        const SYS_EXIT: usize = 60;
        self[Register::Call] == SYS_EXIT
    }

    /// Some system calls fail with `EINTR` after any stop, though no handler has run. Many programs
    /// do not expect that, so this has the kernel begin such a call again unless one does run.
    pub fn hide_stop(task: Task) -> io::Result<()> {
        const ERESTARTNOHAND: isize = 514;
        /// `read`, `write` and the calls on sockets, which do so if they have a timeout; `semop`,
        /// `rt_sigtimedwait`, and the waits of epoll, AIO and io_uring.
        const CALLS: [usize; 22] = [
            0, 1, 19, 20, 42, 43, 44, 45, 46, 47, 288, 299, 307, 65, 220, 128, 232, 281, 441, 208,
            333, 426,
        ];
        let mut thread = Self::general(task)?;
        if CALLS.contains(&thread[Register::Call]) && thread[Register::Ax] == -libc::EINTR as usize
        {
            thread.general[Register::Ax as usize] = -ERESTARTNOHAND as usize;
            task.write_registers(GENERAL, &mut thread.general)?;
        }
        Ok(())
    }
}
