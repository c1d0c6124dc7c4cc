// SPDX-License-Identifier: GPL-2.0

//! The `bpf` system call: maps, a ring buffer, programs, and their links to uprobes.
//!
//! Each lives as long as its descriptor, so the kernel removes them all however this program ends.

use super::checked;
use memmap2::{MmapOptions, MmapRaw};
use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

const PAGE: usize = 4096;

#[derive(Clone, Copy)]
enum Command {
    MapCreate = 0,
    MapUpdate = 2,
    MapDelete = 3,
    ProgramLoad = 5,
    LinkCreate = 28,
}

const ATTACH_UPROBE_MULTI: u64 = 48;

/// Two 32-bit members of `union bpf_attr` that share a word.
fn pair(first: u64, second: u64) -> u64 {
    first | (second << 32)
}

fn number(fd: &OwnedFd) -> u64 {
    fd.as_raw_fd() as u64
}

/// # Safety
///
/// Each address in `attributes` must be of memory that `command` may read or write as it does.
unsafe fn bpf(command: Command, attributes: &mut [u64]) -> io::Result<libc::c_long> {
    let (start, size) = (attributes.as_mut_ptr(), size_of_val(attributes));
    // SAFETY: The kernel touches only the slice, and what the caller answers for.
    checked(unsafe { libc::syscall(libc::SYS_bpf, command as libc::c_long, start, size) })
}

/// # Safety
///
/// As for [`bpf`], and `command` must be one that gives a new descriptor.
unsafe fn create(command: Command, attributes: &mut [u64]) -> io::Result<OwnedFd> {
    // SAFETY: The caller answers for the addresses, and nothing else owns a new descriptor.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)? as RawFd)) }
}

fn create_map(kind: u64, key: u64, value: u64, entries: u64, flags: u64) -> io::Result<OwnedFd> {
    let mut attributes = [pair(kind, key), pair(value, entries), flags];
    // SAFETY: There is no address in these, and the command gives a descriptor.
    unsafe { create(Command::MapCreate, &mut attributes) }
}

/// A map whose keys and values have at most 8 bytes.
pub struct Map(OwnedFd);

impl Map {
    pub fn hash(entries: u64) -> io::Result<Self> {
        create_map(1, 8, 8, entries, 0).map(Self)
    }

    /// A table of programs to go on with, which stays empty.
    pub fn programs() -> io::Result<Self> {
        create_map(3, 4, 4, 1, 0).map(Self)
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn set(&self, key: u64, value: u64) -> io::Result<()> {
        let mut attributes = [
            number(&self.0),
            &raw const key as u64,
            &raw const value as u64,
        ];
        // SAFETY: Both addresses are of live words, which are only read, and no key or value is larger.
        unsafe { bpf(Command::MapUpdate, &mut attributes) }.map(drop)
    }

    pub fn remove(&self, key: u64) -> io::Result<()> {
        let mut attributes = [number(&self.0), &raw const key as u64];
        // SAFETY: As in `set`.
        unsafe { bpf(Command::MapDelete, &mut attributes) }.map(drop)
    }
}

/// Words that both programs and this process can reach without a call.
pub struct Shared {
    map: OwnedFd,
    memory: MmapRaw,
}

impl Shared {
    pub fn new(words: usize) -> io::Result<Self> {
        const MAPPABLE: u64 = 1 << 10;
        let map = create_map(2, 4, 8 * words as u64, 1, MAPPABLE)?;
        let memory = MmapOptions::new().len(8 * words).map_raw(&map)?;
        Ok(Self { map, memory })
    }

    pub fn descriptor(&self) -> RawFd {
        self.map.as_raw_fd()
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: The mapping is aligned, writable, and lives as long as `self`. Programs access it
        // a whole word at a time.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.memory.len() / 8) }
    }
}

/// A ring buffer, which programs write and this process reads.
pub struct Ring {
    map: OwnedFd,
    size: usize,
    /// A page with the position up to which records have been read.
    consumer: MmapRaw,
    /// A page with the position up to which records have been begun, and then the data, twice over.
    producer: MmapRaw,
}

impl Ring {
    /// `size` is a power of two.
    pub fn new(size: usize) -> io::Result<Self> {
        let map = create_map(27, 0, 0, size as u64, 0)?;
        let consumer = MmapOptions::new().len(PAGE).map_raw(&map)?;
        let producer = MmapOptions::new()
            .offset(PAGE as u64)
            .len(PAGE + 2 * size)
            .map_raw_read_only(&map)?;
        Ok(Self {
            map,
            size,
            consumer,
            producer,
        })
    }

    pub fn descriptor(&self) -> RawFd {
        self.map.as_raw_fd()
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Where the records that have been begun so far end.
    pub fn end(&self) -> u64 {
        // SAFETY: The page starts with that word, which the kernel writes atomically.
        let position = unsafe { &*self.producer.as_ptr().cast::<AtomicU64>() };
        let end = position.load(Ordering::Relaxed);
        std::sync::atomic::fence(Ordering::Acquire);
        end
    }

    /// Passes on the records before `end`. Gives false if it met one that is still being written.
    pub fn read(&mut self, end: u64, mut take: impl FnMut(&[u64])) -> bool {
        const BUSY: u32 = 1 << 31;
        const DISCARDED: u32 = 1 << 30;
        const HEADER: usize = 8;

        // SAFETY: The page starts with that word, which the kernel only reads.
        let consumer = unsafe { &*self.consumer.as_ptr().cast::<AtomicU64>() };
        let mut position = consumer.load(Ordering::Relaxed);
        while position < end {
            let offset = PAGE + (position as usize & (self.size - 1));
            let record = self.producer.as_ptr().wrapping_add(offset);
            // SAFETY: That is within the data, at a header, which the kernel writes atomically.
            let header = unsafe { &*record.cast::<AtomicU32>() }.load(Ordering::Relaxed);
            std::sync::atomic::fence(Ordering::Acquire);
            if header & BUSY != 0 {
                return false;
            }
            let length = ((header & !DISCARDED) as usize).min(self.size - HEADER);
            if header & DISCARDED == 0 {
                let words = record.wrapping_add(HEADER).cast::<u64>();
                // SAFETY: Records are aligned, and the second copy of the data makes each contiguous.
                // This one is complete, so it does not change until `consumer` has passed it.
                take(unsafe { std::slice::from_raw_parts(words, length / 8) });
            }
            position += (HEADER + length).next_multiple_of(8) as u64;
            consumer.store(position, Ordering::Release);
        }
        true
    }

    pub fn bell(&self) -> io::Result<Bell> {
        // SAFETY: The call takes no pointer, and nothing else owns the descriptor that it gives.
        let set = unsafe {
            let set = checked(libc::epoll_create1(libc::EPOLL_CLOEXEC).into())?;
            OwnedFd::from_raw_fd(set as RawFd)
        };
        let mut event = libc::epoll_event {
            events: (libc::EPOLLIN | libc::EPOLLET) as u32,
            u64: 0,
        };
        let (epoll, ring) = (set.as_raw_fd(), self.descriptor());
        // SAFETY: The pointer is to a live local.
        checked(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, ring, &mut event) }.into())?;
        Ok(Bell(set))
    }
}

/// Rung by the records that ask to be read at once.
pub struct Bell(OwnedFd);

impl Bell {
    pub fn wait(&self, longest: Duration) {
        let mut event = libc::epoll_event { events: 0, u64: 0 };
        let timeout = longest.as_millis() as libc::c_int;
        // SAFETY: The pointer is to room for the one event that is asked for.
        unsafe { libc::epoll_wait(self.0.as_raw_fd(), &mut event, 1, timeout) };
    }
}

/// A program that the kernel has verified, for uprobes.
pub struct Program(OwnedFd);

/// One program's probes in one file, for one process. Dropping it waits for the kernel.
pub struct Link(Option<OwnedFd>);

impl Drop for Link {
    fn drop(&mut self) {
        apart(&mut || self.0 = None);
    }
}

/// Runs `work`, which only makes a system call, in a process of its own that shares this one's
/// memory and files.
///
/// The kernel cannot change a page of the target's for a task that is being killed. If that happens
/// while the task adds or removes a probe, the breakpoint stays for good. It is safe to be killed at
/// any other time.
fn apart(mut work: &mut dyn FnMut()) {
    extern "C" fn start(work: *mut libc::c_void) -> libc::c_int {
        // SAFETY: It is the address of `work` below, whose thread waits until this has ended.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
        0
    }
    let mut stack = vec![0_u128; 4096];
    let (top, flags) = (
        stack.as_mut_ptr_range().end,
        libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_VFORK,
    );
    // SAFETY: All zeroes is a valid `sigset_t`. The child has an aligned stack to itself, runs no
    // signal handler, and may use this thread's storage, as this thread is suspended meanwhile.
    let child = unsafe {
        let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let child = libc::clone(start, top.cast(), flags, (&raw mut work).cast());
        if child > 0 {
            libc::waitpid(child, std::ptr::null_mut(), libc::__WALL);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
        child
    };
    if child < 0 {
        work();
    }
}

impl Program {
    pub fn load(code: &[u64]) -> io::Result<Self> {
        const TYPE_KPROBE: u64 = 2;
        let load = |log: &mut [u8]| {
            let has_log = u64::from(!log.is_empty());
            let mut attributes = [
                pair(TYPE_KPROBE, code.len() as u64),
                code.as_ptr() as u64,
                c"GPL".as_ptr() as u64,
                pair(has_log, log.len() as u64),
                has_log * log.as_mut_ptr() as u64,
                0,
                u64::from_ne_bytes(*b"kmemleak"),
                u64::from_ne_bytes(*b"ctl\0\0\0\0\0"),
                pair(0, ATTACH_UPROBE_MULTI),
            ];
            // SAFETY: The code and the log are given with their lengths, and the licence ends in a
            // NUL. The command gives a descriptor.
            unsafe { create(Command::ProgramLoad, &mut attributes) }.map(Self)
        };
        load(&mut []).map_err(|error| {
            // The verifier's last words, but for its statistics, are the reason.
            let mut log = [0; 1024];
            let _ = load(&mut log);
            match String::from_utf8_lossy(&log).lines().rev().nth(2) {
                Some(reason) => io::Error::new(error.kind(), format!("{error}: {reason}")),
                None => error,
            }
        })
    }

    /// Runs the program at each of `probes`, which are offsets in the file with their cookies, or
    /// when the functions there return.
    pub fn attach(
        &self,
        path: &str,
        probes: &[(u64, u64)],
        on_return: bool,
        pid: i32,
    ) -> io::Result<Link> {
        let path = CString::new(path)?;
        let (offsets, cookies): (Vec<u64>, Vec<u64>) = probes.iter().copied().unzip();
        let mut attributes = [
            number(&self.0),
            ATTACH_UPROBE_MULTI,
            path.as_ptr() as u64,
            offsets.as_ptr() as u64,
            0,
            cookies.as_ptr() as u64,
            pair(probes.len() as u64, on_return.into()),
            pid as u64,
        ];
        let mut link = Err(io::ErrorKind::Interrupted.into());
        // SAFETY: The path ends in a NUL, and both lists have the length that is given. The command
        // gives a descriptor.
        apart(&mut || link = unsafe { create(Command::LinkCreate, &mut attributes) });
        link.map(|link| Link(Some(link)))
    }
}
