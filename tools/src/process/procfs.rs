// SPDX-License-Identifier: GPL-2.0

//! What `/proc` says of a process.

use crate::engine::WORD;
use crate::engine::ranges::Span;
use crate::sys::pages::as_bytes;
use crate::sys::ptrace::Task;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

/// The path by which an open file is opened again, whatever has become of its name.
pub fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// A device and an inode.
pub type FileId = (u64, u64);

/// A line of `maps`.
#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub span: Span,
    /// As in `rw-p`.
    permissions: [u8; 4],
    pub offset: usize,
    pub file: Option<FileId>,
    pub name: String,
}

impl AsRef<Span> for Mapping {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

impl Mapping {
    pub fn parse(line: &str) -> Option<Self> {
        let hex = |text| usize::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, ' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let (permissions, offset) = (fields.next()?, hex(fields.next()?)?);
        let (major, minor) = fields.next()?.split_once(':')?;
        let device = ((hex(major)? as u64) << 32) | hex(minor)? as u64;
        let inode = fields.next()?.parse().ok()?;
        Some(Self {
            span: Span::from(hex(start)?..hex(end)?),
            permissions: permissions.as_bytes().try_into().ok()?,
            offset,
            file: (device != 0).then_some((device, inode)),
            name: fields.next().unwrap_or("").trim_start().into(),
        })
    }

    pub fn is_accessible(&self) -> bool {
        !self.permissions.starts_with(b"---")
    }

    pub fn is_writable(&self) -> bool {
        self.permissions[1] == b'w'
    }

    pub fn is_executable(&self) -> bool {
        self.permissions[2] == b'x'
    }

    pub fn is_shared(&self) -> bool {
        self.permissions[3] == b's'
    }

    /// Private, anonymous, and for reading and writing alone.
    pub fn is_plain(&self) -> bool {
        self.permissions == *b"rw-p" && self.file.is_none()
    }

    pub fn base_name(&self) -> &str {
        let name = self.name.trim_end_matches(" (deleted)");
        name.rsplit('/').next().unwrap_or(name)
    }
}

/// A task's directory. It is held open, so it never comes to mean another task with the same id.
pub struct Procfs {
    pub task: Task,
    directory: File,
}

impl Procfs {
    pub fn open(task: Task) -> io::Result<Self> {
        let directory = File::open(format!("/proc/{}", task.0))?;
        Ok(Self { task, directory })
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", path_of(&self.directory))
    }

    pub fn text(&self, name: &str) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.path(name))?).into_owned())
    }

    /// The first word of a line of `status`.
    pub fn status(&self, key: &str) -> Option<String> {
        let text = self.text("status").ok()?;
        let value = |line: &str| {
            let rest = line.strip_prefix(key)?.strip_prefix(':')?;
            Some(rest.split_whitespace().next()?.to_owned())
        };
        text.lines().find_map(value)
    }

    /// The task that a line of `status` names.
    pub fn relative(&self, key: &str) -> Option<Task> {
        self.status(key)?.parse().ok().map(Task)
    }

    pub fn blocks(&self, signal: i32) -> bool {
        let mask = self
            .status("SigBlk")
            .and_then(|it| u64::from_str_radix(&it, 16).ok());
        mask.is_some_and(|mask| mask & (1 << (signal - 1)) != 0)
    }

    pub fn has_ended(&self) -> bool {
        (self.status("State")).is_none_or(|state| state == "Z" || state == "X")
    }

    pub fn comm(&self) -> String {
        let mut name = self.text("comm").unwrap_or_default();
        name.pop();
        name
    }

    /// The main thread's first stack pointer.
    pub fn stack_start(&self) -> Option<usize> {
        let text = self.text("stat").ok()?;
        text.rsplit_once(") ")?.1.split(' ').nth(25)?.parse().ok()
    }

    /// The numbers in a directory such as `task` or `fd`.
    pub fn numbers(&self, name: &str) -> Vec<i32> {
        let entries = fs::read_dir(self.path(name)).into_iter().flatten();
        (entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())).collect()
    }

    /// Sorted and disjoint, even if they change while they are read.
    pub fn mappings(&self) -> io::Result<Vec<Mapping>> {
        let mut end = 0;
        let clip = |mut mapping: Mapping| {
            mapping.offset += end - mapping.span.start.min(end);
            mapping.span.start = mapping.span.start.max(end);
            end = end.max(mapping.span.end);
            (mapping.span.size() > 0).then_some(mapping)
        };
        let text = self.text("maps")?;
        let lines = text.lines().filter_map(Mapping::parse);
        Ok(lines.filter_map(clip).collect())
    }

    /// The file that is mapped, even if it is deleted or in another mount namespace.
    pub fn mapped_file(&self, mapping: &Mapping) -> String {
        let Span { start, end } = mapping.span;
        self.path(&format!("map_files/{start:x}-{end:x}"))
    }

    pub fn memory(&self) -> io::Result<AddressSpace> {
        File::open(self.path("mem")).map(AddressSpace)
    }
}

/// The memory that a process had when this was opened.
pub struct AddressSpace(File);

impl AddressSpace {
    /// Whether the process has exited, or has run another program.
    pub fn is_gone(&self) -> bool {
        matches!(self.0.read_at(&mut [0], 0), Ok(0))
    }

    pub fn byte(&self, address: usize) -> Option<u8> {
        let mut byte = [0];
        self.0.read_exact_at(&mut byte, address as u64).ok()?;
        Some(byte[0])
    }

    pub fn word(&self, address: usize) -> Option<usize> {
        let mut word = [0];
        (self.read(address, &mut word) == 1).then_some(word[0])
    }

    /// Gives the number of words before the first that cannot be read.
    pub fn read(&self, address: usize, words: &mut [usize]) -> usize {
        (self.0.read_at(as_bytes(words), address as u64)).unwrap_or(0) / WORD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapping_keeps_any_name_as_text() {
        let line = "7f00-9f00 r-xp 00001000 fe:01 42     /a b/lib c.so (deleted)";
        let mapping = Mapping::parse(line).unwrap();
        assert_eq!(mapping.span, Span::from(0x7f00..0x9f00));
        assert_eq!((mapping.offset, mapping.base_name()), (4096, "lib c.so"));
        assert!(mapping.is_executable() && !mapping.is_plain());
        assert!(Mapping::parse("1000-2000 rw-p 00000000 00:00 0 ").is_some_and(|it| it.is_plain()));
    }
}
