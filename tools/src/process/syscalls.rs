// SPDX-License-Identifier: GPL-2.0

//! What a stop does to x86-64's system calls. `libc` has their numbers only in a build for x86-64.

const READ: usize = 0;
const WRITE: usize = 1;
const READV: usize = 19;
const WRITEV: usize = 20;
const CONNECT: usize = 42;
const ACCEPT: usize = 43;
const SENDTO: usize = 44;
const RECVFROM: usize = 45;
const SENDMSG: usize = 46;
const RECVMSG: usize = 47;
pub const EXIT: usize = 60;
const SEMOP: usize = 65;
const RT_SIGTIMEDWAIT: usize = 128;
const IO_GETEVENTS: usize = 208;
const SEMTIMEDOP: usize = 220;
pub const EXIT_GROUP: usize = 231;
const EPOLL_WAIT: usize = 232;
const EPOLL_PWAIT: usize = 281;
const ACCEPT4: usize = 288;
const RECVMMSG: usize = 299;
const SENDMMSG: usize = 307;
const IO_PGETEVENTS: usize = 333;
const IO_URING_ENTER: usize = 426;
const EPOLL_PWAIT2: usize = 441;

/// Whether it can fail with `EINTR` after a stop, though no handler has run.
pub fn fails_after_stop(call: usize) -> bool {
    match call {
        // On a socket that has a timeout.
        READ | READV | RECVFROM | RECVMSG | RECVMMSG | ACCEPT | ACCEPT4 => true,
        WRITE | WRITEV | SENDTO | SENDMSG | SENDMMSG | CONNECT => true,
        // Always.
        SEMOP | SEMTIMEDOP | RT_SIGTIMEDWAIT | EPOLL_WAIT | EPOLL_PWAIT | EPOLL_PWAIT2 => true,
        IO_GETEVENTS | IO_PGETEVENTS | IO_URING_ENTER => true,
        _ => false,
    }
}

/// Whether it sleeps on after moving some of its data, and so gives a short count after a stop.
pub fn is_transfer(call: usize, arguments: &[u64]) -> bool {
    let waits_for_all = |flags: &u64| *flags as i32 & libc::MSG_WAITALL != 0;
    match call {
        WRITE | WRITEV | SENDTO | SENDMSG | SENDMMSG => true,
        RECVFROM | RECVMMSG => arguments.get(3).is_some_and(waits_for_all),
        RECVMSG => arguments.get(2).is_some_and(waits_for_all),
        _ => false,
    }
}
