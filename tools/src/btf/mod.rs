// SPDX-License-Identifier: GPL-2.0

//! The running kernel's types, from its BTF.

pub mod counts;
pub mod members;

use anyhow::{Context, Result};
use btf_rs::{Btf, BtfType, Struct, Type};
use std::cell::OnceCell;
use std::fs;
use std::path::Path;

const DIRECTORY: &str = "/sys/kernel/btf";
/// Types come from a file, so a chain of them may be a loop.
const MOST_DEPTH: usize = 32;

/// The types of the kernel and of its loaded modules.
pub struct Types {
    kernel: Btf,
    /// Read when a name is first missing from the kernel's own.
    modules: OnceCell<Vec<Btf>>,
}

/// A struct or a union.
#[derive(Clone)]
pub struct Composite<'a> {
    btf: &'a Btf,
    layout: Struct,
}

/// A member of a [`Composite`].
pub struct Field<'a> {
    btf: &'a Btf,
    /// Empty for an anonymous struct or union.
    pub name: String,
    pub offset: u64,
    /// Its type as it was declared, which may be a typedef.
    pub declared: Type,
}

impl Types {
    pub fn of_running_kernel() -> Result<Self> {
        let path = Path::new(DIRECTORY).join("vmlinux");
        let bytes = fs::read(&path).with_context(|| {
            format!(
                "this kernel has no BTF (CONFIG_DEBUG_INFO_BTF): cannot read {}",
                path.display()
            )
        })?;
        Ok(Self {
            kernel: Btf::from_bytes(&bytes)
                .with_context(|| format!("cannot read the BTF in {}", path.display()))?,
            modules: OnceCell::new(),
        })
    }

    fn modules(&self) -> &[Btf] {
        self.modules.get_or_init(|| {
            (fs::read_dir(DIRECTORY).into_iter().flatten().flatten())
                .filter(|entry| entry.file_name() != "vmlinux")
                .filter_map(|entry| {
                    Btf::from_split_bytes(&fs::read(entry.path()).ok()?, &self.kernel).ok()
                })
                .collect()
        })
    }

    /// `struct NAME`, from the kernel or else from a module.
    pub fn composite(&self, name: &str) -> Option<Composite<'_>> {
        Composite::named(&self.kernel, name)
            .or_else(|| (self.modules().iter()).find_map(|btf| Composite::named(btf, name)))
    }
}

/// `declared`, without its typedefs and qualifiers.
fn bare(btf: &Btf, declared: &Type) -> Option<Type> {
    let mut next = declared.clone();
    for _ in 0..MOST_DEPTH {
        let alias: &dyn BtfType = match &next {
            Type::Typedef(alias) => alias,
            Type::Const(alias) | Type::Volatile(alias) | Type::Restrict(alias) => alias,
            Type::TypeTag(alias) => alias,
            _ => return Some(next),
        };
        next = btf.resolve_chained_type(alias).ok()?;
    }
    None
}

impl<'a> Composite<'a> {
    fn named(btf: &'a Btf, name: &str) -> Option<Self> {
        (btf.resolve_types_by_name(name).ok()?.into_iter()).find_map(|found| match found {
            Type::Struct(layout) => Some(Self { btf, layout }),
            _ => None,
        })
    }

    fn of(btf: &'a Btf, declared: &Type) -> Option<Self> {
        match bare(btf, declared)? {
            Type::Struct(layout) | Type::Union(layout) => Some(Self { btf, layout }),
            _ => None,
        }
    }

    /// Empty for an anonymous one.
    pub fn name(&self) -> String {
        self.btf.resolve_name(&self.layout).unwrap_or_default()
    }

    pub fn size(&self) -> u64 {
        self.layout.size() as u64
    }

    /// Its own members, in order, without the bit fields.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> {
        let btf = self.btf;
        (self.layout.members.iter())
            .filter(|member| member.bitfield_size().is_none_or(|bits| bits == 0))
            .filter_map(move |member| {
                Some(Field {
                    btf,
                    name: btf.resolve_name(member).unwrap_or_default(),
                    offset: u64::from(member.bit_offset() / 8),
                    declared: btf.resolve_chained_type(member).ok()?,
                })
            })
    }
}

impl<'a> Field<'a> {
    /// The struct or union that it is, if it is one.
    pub fn composite(&self) -> Option<Composite<'a>> {
        Composite::of(self.btf, &self.declared)
    }
}
