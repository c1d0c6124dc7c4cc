// SPDX-License-Identifier: GPL-2.0

//! The hash that names one build of the kernel or of a module.

use super::search::KERNEL;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::fs;

/// In lower-case hexadecimal, and so safe in a path or as an argument.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct BuildId(String);

/// By module name, and `vmlinux`.
pub type BuildIds = BTreeMap<String, BuildId>;

impl TryFrom<String> for BuildId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_hex = text.len() % 2 == 0 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        (is_hex && (8..=128).contains(&text.len()))
            .then(|| Self(text.to_ascii_lowercase()))
            .ok_or("a build ID is hexadecimal, as `readelf -n` shows it")
    }
}

impl fmt::Display for BuildId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl BuildId {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut text = String::new();
        bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
        text.try_into().ok()
    }

    /// Reads `MODULE=ID`, or `ID` for the kernel's.
    pub fn parse_named(text: &str) -> Result<(String, Self), &'static str> {
        let (name, id) = text.split_once('=').unwrap_or((KERNEL, text));
        Ok((name.replace('-', "_"), id.to_owned().try_into()?))
    }

    /// Where a package of debug info puts its file.
    pub fn installed_path(&self) -> String {
        let (first, rest) = self.0.split_at(2);
        format!("/usr/lib/debug/.build-id/{first}/{rest}.debug")
    }

    /// The build ID of the running kernel, or of a module if it is loaded.
    pub fn running(name: &str) -> Option<Self> {
        let path = match name {
            KERNEL => "/sys/kernel/notes".to_owned(),
            _ => format!("/sys/module/{name}/notes/.note.gnu.build-id"),
        };
        let notes = fs::read(path).ok()?;
        let mut rest = &notes[..];
        loop {
            let word = |at: usize| Some(u32::from_ne_bytes(rest.get(at..at + 4)?.try_into().ok()?));
            let (name_size, size) = (word(0)? as usize, word(4)? as usize);
            let start = 12 + name_size.next_multiple_of(4);
            if word(8)? == object::elf::NT_GNU_BUILD_ID && rest.get(12..12 + name_size)? == b"GNU\0"
            {
                return Self::from_bytes(rest.get(start..start + size)?);
            }
            rest = rest.get(start + size.next_multiple_of(4)..)?;
        }
    }
}
