// SPDX-License-Identifier: GPL-2.0

//! Real work, whose allocations come from many stacks. It all stays in memory: a wait for the
//! host's file system would count as instructions.

use super::system;
use anyhow::{anyhow, ensure, Context, Result};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::{fs::chroot, net::UnixStream, process::CommandExt};
use std::path::Path;
use std::process::Command;
use std::thread;

const ROOT: &str = "/tmp/bench";

/// Copies `true` and its libraries to a root directory in memory.
pub fn prepare() -> Result<()> {
    for file in [
        "bin/true",
        "lib64/ld-linux-x86-64.so.2",
        "lib/x86_64-linux-gnu/libc.so.6",
    ] {
        let copy = Path::new(ROOT).join(file);
        fs::create_dir_all(copy.parent().context("no directory")?)?;
        fs::copy(Path::new("/").join(file), copy).with_context(|| format!("copying /{file}"))?;
    }
    Ok(())
}

/// Forks, runs a dynamically linked program, and waits for it.
pub fn exec(count: u64) -> Result<()> {
    let mut command = Command::new("/bin/true");
    // SAFETY: The closure makes one system call, with a path short enough to need no allocation.
    // Having a closure also makes `Command` use `fork` instead of `posix_spawn`.
    unsafe { command.pre_exec(|| chroot(ROOT)) };
    for _ in 0..count {
        ensure!(command.status()?.success(), "true failed");
    }
    Ok(())
}

/// Creates files of 1 KiB, then unlinks them.
pub fn files(count: u64) -> Result<()> {
    let paths: Vec<String> = (0..count).map(|index| format!("{ROOT}/{index}")).collect();
    paths
        .iter()
        .try_for_each(|path| fs::write(path, [0; 1024]))?;
    Ok(paths.iter().try_for_each(fs::remove_file)?)
}

/// Connects over loopback, makes ten round trips of 1 KiB, and closes.
pub fn tcp(count: u64) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut message = [0; 1024];
    for _ in 0..count {
        let mut client = TcpStream::connect(listener.local_addr()?)?;
        let (mut server, _) = listener.accept()?;
        for _ in 0..10 {
            client.write_all(&message)?;
            server.read_exact(&mut message)?;
            server.write_all(&message)?;
            client.read_exact(&mut message)?;
        }
    }
    Ok(())
}

/// Opens a file in `/proc`, and closes it.
pub fn open(count: u64) -> Result<()> {
    (0..count).try_for_each(|_| File::open("/proc/version").map(drop))?;
    Ok(())
}

/// Sends 64 bytes to another thread over a Unix socket, and waits for them to come back.
pub fn unix(count: u64) -> Result<()> {
    let (mut client, mut server) = UnixStream::pair()?;
    let mut message = [0; 64];
    let server = thread::spawn(move || {
        (0..count).try_for_each(|_| {
            server
                .read_exact(&mut message)
                .and_then(|()| server.write_all(&message))
        })
    });
    (0..count).try_for_each(|_| {
        client
            .write_all(&message)
            .and_then(|()| client.read_exact(&mut message))
    })?;
    Ok(server.join().map_err(|_| anyhow!("the server died"))??)
}

/// Maps anonymous memory, writes to `count` pages of this size, and unmaps it.
fn touch(count: u64, size: usize, advice: Advice) -> Result<()> {
    let (length, access) = (
        (count as usize + 1) * size,
        ProtFlags::READ | ProtFlags::WRITE,
    );
    // SAFETY: The mapping is new, and has room for that many aligned pages.
    unsafe {
        let mapping = mm::mmap_anonymous(std::ptr::null_mut(), length, access, MapFlags::PRIVATE)?;
        // A kernel without huge pages takes no advice on them.
        let _ = mm::madvise(mapping, length, advice);
        let first = mapping.cast::<u8>().add(mapping.align_offset(size));
        (0..count as usize).for_each(|page| first.add(page * size).write_volatile(1));
        Ok(mm::munmap(mapping, length)?)
    }
}

pub fn faults(count: u64) -> Result<()> {
    touch(count, 4096, Advice::LinuxNoHugepage)
}

pub fn huge(count: u64) -> Result<()> {
    let made = || system::sum("/proc/vmstat", "thp_fault_alloc ");
    let before = made()?;
    touch(count, 2 << 20, Advice::LinuxHugepage)?;
    ensure!(made()? >= before + count, "the pages were not huge");
    Ok(())
}

/// Writes so many pages to a file, 16 at a time, and unlinks it.
pub fn tmpfs(count: u64) -> Result<()> {
    let path = format!("{ROOT}/large");
    let mut file = File::create(&path)?;
    (0..count / 16).try_for_each(|_| file.write_all(&[1; 16 * 4096]))?;
    Ok(fs::remove_file(path)?)
}
