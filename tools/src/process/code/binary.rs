// SPDX-License-Identifier: GPL-2.0

//! One ELF file. It is read and not mapped, since its owner may change it.

use super::frames::Frames;
use crate::engine::ranges::Span;
use crate::symbols::BuildId;
use anyhow::{Result, ensure};
use foldhash::HashMap;
use object::read::elf::{ElfFile64, ProgramHeader, SectionHeader, Sym};
use object::{LittleEndian as Little, Object, ObjectSection, ReadCache, RelocationTarget, elf};
use std::fs::File;
use std::os::unix::fs::FileExt;

/// No table that is read whole is larger, whatever its header says.
const LARGEST_SECTION: u64 = 1 << 30;

pub struct Function {
    pub span: Span,
    pub name: Box<str>,
}

pub struct Binary {
    pub file: File,
    /// Without the directory.
    pub name: String,
    pub build_id: Option<BuildId>,
    /// It has only the symbols that it exports.
    pub is_stripped: bool,
    pub is_go: bool,
    /// It is a library, and no program.
    pub is_shared: bool,
    pub has_debug_info: bool,
    pub(super) frames: Frames,
    /// The addresses of each part of its code, and its offset in the file.
    segments: Vec<(Span, usize)>,
    /// Sorted by address. Among aliases, the name to show is the last.
    functions: Vec<Function>,
    /// The addresses of the functions with names that are short enough to be an allocator's.
    by_name: HashMap<Box<str>, usize>,
}

type Elf<'a> = ElfFile64<'a, Little, &'a ReadCache<&'a File>>;

fn contents(file: &File, section: &elf::SectionHeader64<Little>) -> Result<Vec<u8>> {
    let (offset, size) = section.file_range(Little).unwrap_or_default();
    let is_within = offset.saturating_add(size) <= file.metadata()?.len();
    ensure!(is_within && size <= LARGEST_SECTION, "a section is damaged");
    let mut bytes = vec![0; size as usize];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// With whether each is global.
fn functions(file: &File, elf: &Elf<'_>) -> Result<Vec<(Function, bool)>> {
    const LONGEST_NAME: usize = 4096;
    let mut functions = Vec::new();
    for table in [elf.elf_symbol_table(), elf.elf_dynamic_symbol_table()] {
        if table.is_empty() {
            continue;
        }
        let strings = elf.elf_section_table().section(table.string_section())?;
        let strings = contents(file, strings)?;
        functions.extend(table.iter().filter_map(|symbol| {
            let rest = strings.get(symbol.st_name(Little) as usize..)?;
            let rest = &rest[..rest.len().min(LONGEST_NAME)];
            let name = &rest[..memchr::memchr2(0, b'@', rest).unwrap_or(rest.len())];
            let (start, size) = (symbol.st_value(Little), symbol.st_size(Little));
            (symbol.st_type() == elf::STT_FUNC && !symbol.is_undefined(Little)).then(|| {
                let span = Span::new(start as usize, size as usize);
                let name = String::from_utf8_lossy(name).into();
                (Function { span, name }, !symbol.is_local())
            })
        }));
    }
    Ok(functions)
}

impl Binary {
    pub fn read(file: File, name: String) -> Result<Self> {
        const LONGEST_HOOK: usize = 64;
        let copy = file.try_clone()?;
        let cache = ReadCache::new(&copy);
        let elf = Elf::parse(&cache).ok();
        let elf = elf.filter(|elf| elf.architecture() == object::Architecture::X86_64);
        let elf = elf.ok_or(anyhow::anyhow!("it is not an x86-64 ELF file"))?;
        let has = |section| elf.section_by_name(section).is_some();

        let segments = (elf.elf_program_headers().iter())
            .filter(|it| it.p_type(Little) == elf::PT_LOAD && it.p_flags(Little) & elf::PF_X != 0)
            .map(|it| {
                let span = Span::new(it.p_vaddr(Little) as usize, it.p_filesz(Little) as usize);
                (span, it.p_offset(Little) as usize)
            });
        let frames = match elf.section_by_name(".eh_frame") {
            Some(it) => Frames::new(contents(&file, it.elf_section_header())?, it.address()),
            None => Frames::default(),
        };
        let mut functions = functions(&file, &elf)?;
        functions.sort_by_cached_key(|(Function { span, name }, is_global)| {
            let plainness = std::cmp::Reverse((name.starts_with('_'), name.len()));
            (span.start, *is_global, plainness)
        });
        // A global function takes its name from a static one.
        let by_name = ([false, true].into_iter())
            .flat_map(|wanted| functions.iter().filter(move |it| it.1 == wanted))
            .filter(|(function, _)| function.name.len() <= LONGEST_HOOK)
            .map(|(function, _)| (function.name.clone(), function.span.start))
            .collect();
        Ok(Self {
            build_id: (elf.build_id().ok().flatten()).and_then(BuildId::from_bytes),
            is_stripped: elf.elf_symbol_table().is_empty(),
            is_go: has(".go.buildinfo") || has(".gopclntab") || has(".note.go.buildid"),
            is_shared: name.contains(".so"),
            has_debug_info: elf.has_debug_symbols(),
            segments: segments.collect(),
            functions: functions.into_iter().map(|it| it.0).collect(),
            file,
            name,
            frames,
            by_name,
        })
    }

    /// The file's own function that the dynamic linker puts at `slot`, if nothing takes its place.
    pub(super) fn linked_to(&self, slot: usize) -> Option<usize> {
        let cache = ReadCache::new(&self.file);
        let elf = Elf::parse(&cache).ok()?;
        let (_, relocation) = (elf.dynamic_relocations()?).find(|it| it.0 == slot as u64)?;
        let RelocationTarget::Symbol(index) = relocation.target() else {
            return None;
        };
        let symbol = elf.elf_dynamic_symbol_table().symbol(index).ok()?;
        (symbol.st_type() == elf::STT_FUNC && !symbol.is_undefined(Little))
            .then(|| symbol.st_value(Little) as usize)
    }

    pub fn function(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(|name| &**name)
    }

    pub fn function_at(&self, address: usize) -> Option<&Function> {
        let after = (self.functions).partition_point(|it| it.span.start <= address);
        (self.functions[..after].last()).filter(|function| function.span.contains(address))
    }

    /// The function at `address`, though it may have no name.
    pub fn extent_at(&self, address: usize) -> Option<Span> {
        (self.frames.extent(address)).or_else(|| Some(self.function_at(address)?.span))
    }

    pub fn offset_of(&self, address: usize) -> Option<usize> {
        let (span, offset) = self.segments.iter().find(|it| it.0.contains(address))?;
        offset.checked_add(address - span.start)
    }

    pub fn address_of(&self, offset: usize) -> Option<usize> {
        self.segments.iter().find_map(|&(span, start)| {
            let within = offset.checked_sub(start)?;
            (within < span.size()).then(|| span.start + within)
        })
    }
}
