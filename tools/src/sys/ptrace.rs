// SPDX-License-Identifier: GPL-2.0

//! Stopping other processes' threads, and reading their registers.
//!
//! A thread is traced by the thread that seized it. When that ends, in any way, the kernel lets it run on.

use super::checked;
use libc::{c_int, c_long};
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;

const CONTINUE: c_long = 7;
const DETACH: c_long = 17;
const GET_EVENT_MESSAGE: c_long = 0x4201;
const GET_SIGNAL_INFO: c_long = 0x4202;
const GET_REGISTERS: c_long = 0x4204;
const SET_REGISTERS: c_long = 0x4205;
const SEIZE: c_long = 0x4206;
const INTERRUPT: c_long = 0x4207;
const LISTEN: c_long = 0x4208;

/// The register sets, by their numbers in a core file.
pub const GENERAL: usize = 1;
pub const VECTORS: usize = 0x202;

/// A thread, by its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Task(pub i32);

pub enum Change {
    /// For a `PTRACE_EVENT_*`, or with 0 for the delivery of the signal.
    Stopped { event: c_int, signal: c_int },
    /// With the status that `wait` gives.
    Ended(c_int),
}

impl Task {
    /// # Safety
    ///
    /// If `request` takes `data` for an address, it must be of memory that it may use as it does.
    unsafe fn request(self, request: c_long, address: usize, data: usize) -> io::Result<()> {
        let task = c_long::from(self.0);
        // SAFETY: None of the requests here takes `address` for one of ours. The caller answers for `data`.
        checked(unsafe { libc::syscall(libc::SYS_ptrace, request, task, address, data) }).map(drop)
    }

    fn order(self, request: c_long, number: c_int) -> io::Result<()> {
        // SAFETY: The callers' requests all take a number.
        unsafe { self.request(request, 0, number as usize) }
    }

    pub fn seize(self, options: c_int) -> io::Result<()> {
        self.order(SEIZE, options)
    }

    pub fn interrupt(self) -> io::Result<()> {
        self.order(INTERRUPT, 0)
    }

    pub fn resume(self, signal: c_int) -> io::Result<()> {
        self.order(CONTINUE, signal)
    }

    /// Leaves it stopped until `SIGCONT`, as it would be if it were not traced.
    pub fn listen(self) -> io::Result<()> {
        self.order(LISTEN, 0)
    }

    pub fn detach(self, signal: c_int) -> io::Result<()> {
        self.order(DETACH, signal)
    }

    pub fn event_message(self) -> io::Result<u64> {
        let mut message = 0_u64;
        // SAFETY: The request writes one word.
        unsafe { self.request(GET_EVENT_MESSAGE, 0, &raw mut message as usize) }?;
        Ok(message)
    }

    /// The `si_code` of the signal that it has stopped for.
    pub fn signal_code(self) -> io::Result<c_int> {
        // SAFETY: All zeroes is a valid `siginfo_t`, and the request writes one.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            self.request(GET_SIGNAL_INFO, 0, &raw mut info as usize)?;
            Ok(info.si_code)
        }
    }

    /// Gives the number of words that the kernel used.
    fn transfer(self, request: c_long, set: usize, words: &mut [usize]) -> io::Result<usize> {
        let mut vector = libc::iovec {
            iov_base: words.as_mut_ptr().cast(),
            iov_len: size_of_val(words),
        };
        // SAFETY: The callers' requests take an `iovec`, and this one describes the slice.
        unsafe { self.request(request, set, &raw mut vector as usize) }?;
        Ok(vector.iov_len / size_of::<usize>())
    }

    pub fn read_registers(self, set: usize, words: &mut [usize]) -> io::Result<usize> {
        self.transfer(GET_REGISTERS, set, words)
    }

    pub fn write_registers(self, set: usize, words: &mut [usize]) -> io::Result<()> {
        self.transfer(SET_REGISTERS, set, words).map(drop)
    }

    /// Sends a signal to its process.
    pub fn signal(self, signal: c_int) {
        // SAFETY: The call takes no pointer.
        unsafe { libc::kill(self.0, signal) };
    }

    pub fn shares_memory_with(self, other: Self) -> bool {
        const KCMP_VM: c_long = 1;
        let (one, other) = (c_long::from(self.0), c_long::from(other.0));
        // SAFETY: This kind of comparison takes no pointer.
        unsafe { libc::syscall(libc::SYS_kcmp, one, other, KCMP_VM, 0_usize, 0_usize) == 0 }
    }
}

fn wait_for(task: Option<Task>, flags: c_int) -> io::Result<Option<(Task, c_int, c_int)>> {
    let (kind, id) = task.map_or((libc::P_ALL, 0), |task| (libc::P_PID, task.0 as libc::id_t));
    let flags = flags | libc::__WALL | libc::__WNOTHREAD;
    // SAFETY: All zeroes is a valid `siginfo_t`. The call fills in the members that are read, or
    // leaves them zero.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        checked(libc::waitid(kind, id, &mut info, flags).into())?;
        Ok((info.si_pid() != 0).then(|| (Task(info.si_pid()), info.si_code, info.si_status())))
    }
}

/// What has become of `task`, or of any task that this thread traces.
///
/// Any stop but that of `exec` is reported until the task is resumed. That way the kernel still has the signal that it
/// stopped for, and delivers it if this program is killed.
pub fn wait(task: Option<Task>, blocks: bool) -> io::Result<Option<(Task, Change)>> {
    let patience = if blocks { 0 } else { libc::WNOHANG };
    let Some((task, code, status)) = wait_for(
        task,
        libc::WEXITED | libc::WSTOPPED | libc::WNOWAIT | patience,
    )?
    else {
        return Ok(None);
    };
    let change = match code {
        libc::CLD_EXITED => Change::Ended(status << 8),
        libc::CLD_KILLED | libc::CLD_DUMPED => Change::Ended(status),
        _ => Change::Stopped {
            event: status >> 8,
            signal: status & 0xff,
        },
    };
    match change {
        Change::Ended(_) => _ = wait_for(Some(task), libc::WEXITED | libc::WNOHANG)?,
        // A thread that has taken over its process's id obeys no request until this is done.
        Change::Stopped {
            event: libc::PTRACE_EVENT_EXEC,
            ..
        } => acknowledge(task)?,
        Change::Stopped { .. } => {}
    }
    Ok(Some((task, change)))
}

/// Keeps [`wait`] from reporting a task's present stop again.
pub fn acknowledge(task: Task) -> io::Result<()> {
    wait_for(Some(task), libc::WSTOPPED | libc::WNOHANG).map(drop)
}

/// Starts a command that is seized before it runs. If it cannot be run, it exits with the `errno`.
pub fn spawn(command: &[OsString], stdout_to_stderr: bool, options: c_int) -> io::Result<Task> {
    let words = command.iter().map(|word| CString::new(word.as_bytes()));
    let words = words.collect::<Result<Vec<_>, _>>()?;
    let name = words.first().ok_or(io::ErrorKind::InvalidInput)?;
    let mut arguments: Vec<_> = words.iter().map(|word| word.as_ptr()).collect();
    arguments.push(std::ptr::null());

    let mut ends = [0; 2];
    // SAFETY: The call writes two descriptors, which nothing else owns.
    let (gate, mut opener) = unsafe {
        checked(libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC).into())?;
        (File::from_raw_fd(ends[0]), File::from_raw_fd(ends[1]))
    };
    // SAFETY: The child takes no lock and allocates nothing, so it does not miss the other threads.
    // It reads one byte into a local, and `arguments` is a list of C strings that ends in a null.
    let child = unsafe {
        let child = checked(libc::fork().into())?;
        if child == 0 {
            libc::close(opener.as_raw_fd());
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
            if stdout_to_stderr {
                libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO);
            }
            let mut byte = 0_u8;
            if libc::read(gate.as_raw_fd(), (&raw mut byte).cast(), 1) == 1 {
                libc::execvp(name.as_ptr(), arguments.as_ptr());
            }
            libc::_exit(*libc::__errno_location());
        }
        Task(child as i32)
    };
    child.seize(options)?;
    opener.write_all(&[1])?;
    Ok(child)
}

/// Runs `work` with Ctrl-Z and its like ignored, since whatever this program has stopped would stay so.
pub fn without_suspension<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: A signal is only ever ignored, or given back what it had. These have no handler here.
    let set = |signal, action| (signal, unsafe { libc::signal(signal, action) });
    let before = [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU].map(|it| set(it, libc::SIG_IGN));
    let result = work();
    for (signal, action) in before {
        set(signal, action);
    }
    result
}

/// Whether seccomp filters apply to the system call with which a return probe's trampoline enters
/// the kernel. Where they do, a process with a filter that does not know the call is killed by it.
pub fn seccomp_sees_return_probes() -> bool {
    const SYS_URETPROBE: u32 = 335;
    const FILTERED: c_int = 99;
    extern "C" fn not_filtered(_: c_int) {
        // SAFETY: The call has no preconditions.
        unsafe { libc::_exit(0) }
    }
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, SYS_URETPROBE),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | FILTERED as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: The child only makes system calls, and the filter describes a live array. Outside a
    // trampoline the call fails or raises SIGILL, whose handler has the right signature.
    unsafe {
        let (child, mut status) = (libc::fork(), 0);
        if child == 0 {
            let handler = not_filtered as extern "C" fn(c_int);
            libc::signal(libc::SIGILL, handler as libc::sighandler_t);
            let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
            libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter);
            libc::syscall(SYS_URETPROBE as c_long);
            libc::_exit(*libc::__errno_location());
        }
        child > 0 && libc::waitpid(child, &mut status, 0) == child && status == FILTERED << 8
    }
}
