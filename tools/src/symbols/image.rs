// SPDX-License-Identifier: GPL-2.0

//! The symbols and DWARF of one vmlinux, module or program.

use super::BuildId;
use crate::model::{Frame, Location, demangle};
use crate::sys;
use addr2line::gimli::{self, SectionId};
use anyhow::{Context, Result, ensure};
use object::read::elf::{ElfFile64, ElfSection64};
use object::{
    Object, ObjectKind, ObjectSection, ObjectSymbol, RelocationKind, RelocationTarget, SectionIndex,
};
use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::process::Command;

type Elf = ElfFile64<'static, object::LittleEndian>;
type Section<'a> = ElfSection64<'static, 'a, object::LittleEndian>;
type Reader = gimli::EndianSlice<'static, gimli::LittleEndian>;

/// KASLR moves the kernel by a multiple of this.
const KERNEL_ALIGNMENT: u64 = 2 << 20;

#[derive(Clone, Copy)]
struct Function {
    address: u64,
    size: u64,
    section_end: u64,
}

pub struct Image {
    pub build_id: Option<BuildId>,
    /// Static functions can share a name.
    functions: HashMap<&'static [u8], Vec<Function>>,
    /// The address of every symbol in code, sorted.
    starts: Vec<u64>,
    dwarf: addr2line::Context<Reader>,
}

/// By flag, since a separate debug file keeps its code sections without their contents.
fn is_code(section: &Section<'_>) -> bool {
    section
        .elf_section_header()
        .sh_flags
        .get(object::LittleEndian)
        & u64::from(object::elf::SHF_EXECINSTR)
        != 0
}

/// A module is not linked: each of its sections starts at 0. This gives them addresses apart.
fn base(elf: &Elf, section: SectionIndex) -> u64 {
    let is_code = elf
        .section_by_index(section)
        .is_ok_and(|section| is_code(&section));
    if elf.kind() == ObjectKind::Relocatable && is_code {
        (section.0 as u64) << 32
    } else {
        0
    }
}

fn relocate(elf: &Elf, section: &Section<'_>, data: &mut [u8]) -> Result<()> {
    for (offset, relocation) in section.relocations() {
        let (RelocationKind::Absolute, RelocationTarget::Symbol(index)) =
            (relocation.kind(), relocation.target())
        else {
            continue;
        };
        let symbol = elf.symbol_by_index(index)?;
        let value = (symbol
            .section_index()
            .map_or(0, |section| base(elf, section)))
        .wrapping_add(symbol.address())
        .wrapping_add_signed(relocation.addend());
        let width = usize::from(relocation.size() / 8).min(8);
        let place = data
            .get_mut(usize::try_from(offset)?..)
            .and_then(|rest| rest.get_mut(..width));
        place
            .context("a relocation is outside its section")?
            .copy_from_slice(&value.to_le_bytes()[..width]);
    }
    Ok(())
}

fn dwarf_section(elf: &Elf, id: SectionId) -> Result<Reader> {
    // These describe variables, and are among the largest.
    let unused = matches!(id, SectionId::DebugLoc | SectionId::DebugLocLists);
    let mut data = Cow::Borrowed(&[][..]);
    if let Some(section) = elf.section_by_name(id.name()).filter(|_| !unused) {
        data = section.uncompressed_data()?;
        if elf.kind() == ObjectKind::Relocatable {
            relocate(elf, &section, data.to_mut())?;
        }
    }
    let bytes = match data {
        Cow::Borrowed(bytes) => bytes,
        Cow::Owned(bytes) => bytes.leak(),
    };
    Ok(Reader::new(bytes, gimli::LittleEndian))
}

fn contents(path: &Path) -> Result<&'static [u8]> {
    let file = File::open(path)?;
    let program = match path.extension().and_then(|extension| extension.to_str()) {
        Some("gz") => "gzip",
        Some("xz") => "xz",
        Some("zst") => "zstd",
        _ => return Ok(sys::map_forever(&file)?),
    };
    let output = Command::new(program).arg("-dc").stdin(file).output();
    let output = output.with_context(|| format!("install {program} to unpack it"))?;
    ensure!(output.status.success(), "{program} cannot unpack it");
    Ok(output.stdout.leak())
}

impl Image {
    /// Gives `None` for a file without debug info.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let elf = Elf::parse(contents(path)?).context("not a 64-bit little-endian ELF file")?;
        if !elf.has_debug_symbols() {
            return Ok(None);
        }
        let mut functions: HashMap<_, Vec<_>> = HashMap::new();
        let mut starts = Vec::new();
        for symbol in elf.symbols() {
            let Some(index) = symbol.section_index() else {
                continue;
            };
            let section = elf.section_by_index(index)?;
            if is_code(&section) {
                let base = base(&elf, index);
                let address = base.wrapping_add(symbol.address());
                let section_end = base
                    .wrapping_add(section.address())
                    .wrapping_add(section.size());
                let function = Function {
                    address,
                    size: symbol.size(),
                    section_end,
                };
                functions
                    .entry(symbol.name_bytes()?)
                    .or_default()
                    .push(function);
                starts.push(address);
            }
        }
        starts.sort_unstable();
        starts.dedup();
        let dwarf =
            addr2line::Context::from_dwarf(gimli::Dwarf::load(|id| dwarf_section(&elf, id))?)?;
        Ok(Some(Self {
            build_id: elf.build_id()?.and_then(BuildId::from_bytes),
            functions,
            starts,
            dwarf,
        }))
    }

    /// The kernel's size for a function runs to the next symbol that it kept.
    fn has_size(&self, function: &Function, size: u64) -> bool {
        let later = &self.starts[self
            .starts
            .partition_point(|&start| start <= function.address)..];
        let is_last = later
            .first()
            .is_none_or(|&next| next >= function.section_end);
        size == function.size
            || size > function.size
                && (is_last
                    || later
                        .iter()
                        .take(3)
                        .any(|next| next - function.address == size))
    }

    fn namesakes(&self, frame: &Frame) -> &[Function] {
        let found = frame
            .symbol
            .as_ref()
            .and_then(|symbol| self.functions.get(symbol.as_bytes()));
        found.map_or(&[], Vec::as_slice)
    }

    fn matching(&self, frame: &Frame) -> impl Iterator<Item = &Function> {
        let size = frame.size;
        self.namesakes(frame)
            .iter()
            .filter(move |function| size.is_none_or(|size| self.has_size(function, size)))
    }

    pub fn has(&self, frame: &Frame) -> bool {
        self.matching(frame).next().is_some()
    }

    /// The frame's function is here, with another size.
    pub fn contradicts(&self, frame: &Frame) -> bool {
        !self.namesakes(frame).is_empty() && !self.has(frame)
    }

    /// The lines of the call that the frame returns from, innermost first. None if in doubt.
    pub fn source(&self, frame: &Frame) -> Vec<Location> {
        let offset = frame.offset.unwrap_or(0);
        let mut addresses: Vec<_> = self
            .matching(frame)
            .map(|function| function.address.wrapping_add(offset))
            .collect();
        if let (Some(loaded), None, 2..) = (frame.address, &frame.module, addresses.len()) {
            addresses.retain(|linked| loaded.0.wrapping_sub(*linked) % KERNEL_ALIGNMENT == 0);
        }
        // The instruction after a call may belong to the next line.
        let call = |address: &u64| address.wrapping_sub(offset.min(1));
        let mut readings: Vec<_> = addresses
            .iter()
            .map(|address| self.lines(call(address), frame).unwrap_or_default())
            .collect();
        readings.dedup();
        if readings.len() == 1 {
            readings.remove(0)
        } else {
            Vec::new()
        }
    }

    pub fn lines(&self, address: u64, frame: &Frame) -> Option<Vec<Location>> {
        let unit = self.dwarf.find_dwarf_and_unit(address).skip_all_loads()?;
        let directory = unit
            .comp_dir
            .map(|directory| directory.to_string_lossy())
            .unwrap_or_default();
        let mut inlined = self.dwarf.find_frames(address).skip_all_loads().ok()?;
        let mut lines = Vec::new();
        while let Some(entry) = inlined.next().ok()? {
            let name = entry
                .function
                .as_ref()
                .and_then(|function| function.raw_name().ok());
            let location = entry.location?;
            lines.push(Location {
                function: name.map_or_else(|| frame.function(), |name| demangle(&name)),
                file: tidy(location.file?, &directory),
                line: location.line.unwrap_or(0),
            });
        }
        Some(lines)
    }
}

/// A source file's path, without the build's directory and without `.` and `..`.
fn tidy(file: &str, build_directory: &str) -> String {
    let below = file
        .strip_prefix(build_directory)
        .and_then(|rest| rest.strip_prefix('/'));
    let file = below
        .filter(|_| !build_directory.is_empty())
        .unwrap_or(file);
    let mut parts = Vec::new();
    for (index, part) in file.split('/').enumerate() {
        match part {
            "." => {}
            "" if index > 0 => {}
            ".." if parts.last().is_some_and(|last| !["", ".."].contains(last)) => _ = parts.pop(),
            _ => parts.push(part),
        }
    }
    parts.join("/")
}

#[cfg(test)]
mod tests {
    use super::tidy;

    #[test]
    fn paths_are_relative_to_the_build() {
        assert_eq!(
            tidy("/build/linux/./mm/slub.c", "/build/linux"),
            "mm/slub.c"
        );
        assert_eq!(tidy("/src/a/../driver.c", "/build"), "/src/driver.c");
        assert_eq!(tidy("/build-2/x.c", "/build"), "/build-2/x.c");
        assert_eq!(tidy("/src/x.c", ""), "/src/x.c");
    }
}
