// SPDX-License-Identifier: GPL-2.0

//! The objects that a person knows by name: tasks, open files, mounts and cgroups.
//!
//! They are read without their locks, and whether or not they are tracked. So each walk has a
//! bound, and a structure counts only if it and another point to each other.

use kernel::prelude::*;

use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, PAGE_WORDS, WORD};
use crate::sys::constants::*;
use crate::sys::private;
use crate::sys::read::{self, peek, peek_u32};
use crate::sys::slab::Cache;
use crate::sys::task;

/// The start of a name, padded with zeros.
pub(crate) type Name = [u8; 64];

/// Who answers for an object. `T` is a name.
#[derive(Clone, Copy)]
pub(crate) enum Owner<T = Name> {
    /// It is the `task_struct` of a thread of this process.
    Task {
        comm: T,
        pid: u32,
        is_kernel_thread: bool,
    },
    /// It is this open file, or the file's private data, or the `sock` of that socket.
    Descriptor {
        comm: T,
        pid: u32,
        fd: usize,
        file: usize,
        socket: Option<usize>,
    },
    /// It is a mount, whose root has this inode.
    Mount {
        file_system: T,
        device: (u32, u32),
        inode: usize,
    },
    /// It is a cgroup, or a controller's state for one.
    Cgroup { name: T, inode: usize },
    /// Nothing points to it.
    Nothing,
}

impl<T> Owner<T> {
    pub(crate) fn try_map<U>(self, keep: impl FnOnce(T) -> Result<U>) -> Result<Owner<U>> {
        Ok(match self {
            Self::Task {
                comm,
                pid,
                is_kernel_thread,
            } => Owner::Task {
                comm: keep(comm)?,
                pid,
                is_kernel_thread,
            },
            Self::Descriptor {
                comm,
                pid,
                fd,
                file,
                socket,
            } => Owner::Descriptor {
                comm: keep(comm)?,
                pid,
                fd,
                file,
                socket,
            },
            Self::Mount {
                file_system,
                device,
                inode,
            } => Owner::Mount {
                file_system: keep(file_system)?,
                device,
                inode,
            },
            Self::Cgroup { name, inode } => Owner::Cgroup {
                name: keep(name)?,
                inode,
            },
            Self::Nothing => Owner::Nothing,
        })
    }
}

/// The word at `offset` in a structure, unless it is zero.
fn member(structure: usize, offset: usize) -> Option<usize> {
    peek(structure.wrapping_add(offset)).filter(|&word| word != 0)
}

fn name_at(address: usize, length: usize) -> Name {
    let mut name = [0; size_of::<Name>()];
    read::read_bytes(address, name.get_mut(..length).unwrap_or_default());
    name
}

/// Tells `found` of each object that `is_wanted` picks and that a process owns.
#[inline(never)]
pub(super) fn of_processes(
    is_wanted: &dyn Fn(usize) -> bool,
    found: &mut dyn FnMut(usize, Owner) -> Result,
) -> Result {
    /// The most ids that there can be.
    const MOST_TASKS: usize = 1 << 22;

    let threads = read::list(task::first_task() + TASK_PROCESSES, MOST_TASKS).flat_map(|link| {
        let leader = link.wrapping_sub(TASK_PROCESSES);
        let signal = member(leader, TASK_SIGNAL);
        read::list(signal.unwrap_or(0).wrapping_add(SIGNAL_THREADS), MOST_TASKS)
            .map(|link| link.wrapping_sub(TASK_THREADS))
            .take_while(move |&thread| member(thread, TASK_SIGNAL) == signal)
            .map(move |thread| (leader, thread))
    });
    let mut buffer = private::zeroed::<[usize; PAGE_WORDS]>()?;
    let mut last_files = None;
    for (leader, thread) in threads.take(MOST_TASKS) {
        task::pause()?;
        let comm = name_at(leader.wrapping_add(TASK_COMM), size_of::<task::Comm>());
        let pid = peek_u32(leader.wrapping_add(TASK_PID)).unwrap_or(0);
        if is_wanted(thread) {
            let flags = peek_u32(thread.wrapping_add(TASK_FLAGS)).unwrap_or(0);
            let is_kernel_thread = flags as usize & PF_KTHREAD != 0;
            found(
                thread,
                Owner::Task {
                    comm,
                    pid,
                    is_kernel_thread,
                },
            )?;
        }
        // Threads mostly share their files.
        let files = member(thread, TASK_FILES);
        let Some(files) = files.filter(|_| last_files != files) else {
            continue;
        };
        last_files = Some(files);
        for_each_file(files, &mut buffer[..], |fd, file| {
            let data = member(file, FILE_PRIVATE);
            let socket = data.filter(|&socket| member(socket, SOCKET_FILE) == Some(file));
            let sock = socket.and_then(|socket| member(socket, SOCKET_SOCK));
            let owner = Owner::Descriptor {
                comm,
                pid,
                fd,
                file,
                socket,
            };
            ([Some(file), data, sock].into_iter().flatten())
                .filter(|&object| is_wanted(object))
                .try_for_each(|object| found(object, owner))
        })?;
    }
    Ok(())
}

/// Visits the descriptors of a `files_struct`, with their files.
fn for_each_file(
    files: usize,
    buffer: &mut [usize],
    mut visit: impl FnMut(usize, usize) -> Result,
) -> Result {
    const MOST_DESCRIPTORS: usize = 1 << 24;
    let array = || {
        let table = member(files, FILES_TABLE)?;
        let length = peek_u32(table.wrapping_add(FDTABLE_LENGTH))? as usize;
        let start = member(table, FDTABLE_FILES).filter(|start| start % WORD == 0)?;
        Some(Span::new(start, length.min(MOST_DESCRIPTORS) * WORD))
    };
    let array = array().unwrap_or_default();
    for piece in array.pieces(PAGE_SIZE) {
        task::pause()?;
        let files = buffer.get_mut(..piece.size() / WORD).unwrap_or_default();
        if !read::read(piece.start, files) {
            break;
        }
        ((piece.start - array.start) / WORD..)
            .zip(files.iter().copied())
            .filter(|&(_, file)| file != 0)
            .try_for_each(|(fd, file)| visit(fd, file))?;
    }
    Ok(())
}

/// The mount or the cgroup that begins at `object`, if one does.
#[inline(never)]
pub(super) fn of_object(object: usize) -> Option<Owner> {
    mount(object).or_else(|| cgroup(object))
}

/// `struct mount` is private, so any one mount has to show its cache, and where its public part is.
fn mount(object: usize) -> Option<Owner> {
    let known = member(member(task::first_task(), TASK_FS)?, FS_ROOT_MOUNT)?;
    let (cache, span) = Cache::locate(known)?;
    let mount = object.wrapping_add(known - span.start);
    let (root, block) = (member(mount, MOUNT_ROOT)?, member(mount, MOUNT_SUPER)?);
    if Cache::of_object(object) != Some(cache)
        || member(root, DENTRY_SUPER) != Some(block)
        || peek_u32(mount.wrapping_add(MOUNT_FLAGS))? as usize & MNT_INTERNAL != 0
    {
        return None;
    }
    let device = peek_u32(block.wrapping_add(SUPER_DEVICE))?;
    let name = member(member(block, SUPER_TYPE)?, FILE_SYSTEM_NAME)?;
    Some(Owner::Mount {
        file_system: name_at(name, size_of::<Name>()),
        device: (device >> MINORBITS, device % (1 << MINORBITS)),
        inode: member(member(root, DENTRY_INODE)?, INODE_NUMBER).unwrap_or(0),
    })
}

/// A cgroup begins with a state of its own, as each controller's data for it does.
fn cgroup(object: usize) -> Option<Owner> {
    let cgroup = member(object, CSS_CGROUP).filter(|_| cfg!(CONFIG_CGROUPS))?;
    let is_state =
        object == cgroup || member(object, CSS_SUBSYSTEM).is_some_and(super::places::is_variable);
    if !is_state || member(cgroup, CSS_CGROUP) != Some(cgroup) {
        return None;
    }
    // A cgroup that has been removed keeps its node, which no longer points back.
    let node = member(cgroup, CGROUP_NODE)?;
    let back = peek(node.wrapping_add(KERNFS_PRIVATE))?;
    let is_cgroup = [0, cgroup].contains(&back) && member(cgroup, CSS_SUBSYSTEM).is_none();
    Some(Owner::Cgroup {
        name: name_at(
            member(node, KERNFS_NAME).filter(|_| is_cgroup)?,
            size_of::<Name>(),
        ),
        inode: member(node, KERNFS_ID)?,
    })
}
