// SPDX-License-Identifier: GPL-2.0

//! Real work, whose allocations come from many stacks. It all stays in memory: a wait for the
//! host's file system would count as instructions.

use anyhow::{ensure, Context, Result};
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::{fs::chroot, process::CommandExt};
use std::path::Path;
use std::process::Command;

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
