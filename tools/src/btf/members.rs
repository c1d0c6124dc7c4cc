// SPDX-License-Identifier: GPL-2.0

//! Which member an offset stands for, and what type a pointer leads to.

use super::{Composite, MOST_DEPTH, Types, bare};
use btf_rs::{Btf, Type};

const POINTER_SIZE: u64 = 8;

/// A member that is a pointer, however deep in a struct.
pub struct Pointer<'a> {
    /// Such as `f_path.dentry` or `slots[3]`.
    pub path: String,
    /// What it is declared to point to, if that is a struct or a union.
    pub target: Option<Composite<'a>>,
}

fn size_of(btf: &Btf, declared: &Type, depth: usize) -> Option<u64> {
    Some(match bare(btf, declared)? {
        Type::Ptr(_) => POINTER_SIZE,
        Type::Int(int) => int.size() as u64,
        Type::Struct(layout) | Type::Union(layout) => layout.size() as u64,
        Type::Array(array) => {
            let element = btf.resolve_chained_type(&array).ok()?;
            size_of(btf, &element, depth.checked_sub(1)?)?.checked_mul(array.len() as u64)?
        }
        _ => return None,
    })
}

/// In a union, the first member that has a pointer at `offset` is taken.
fn pointer_at<'a>(btf: &'a Btf, declared: &Type, offset: u64, depth: usize) -> Option<Pointer<'a>> {
    let depth = depth.checked_sub(1)?;
    let within = |step: String, inner: Pointer<'a>| Pointer {
        path: step + &inner.path,
        ..inner
    };
    match bare(btf, declared)? {
        Type::Ptr(pointer) if offset == 0 => Some(Pointer {
            path: String::new(),
            target: (btf.resolve_chained_type(&pointer).ok())
                .and_then(|target| Composite::of(btf, &target)),
        }),
        Type::Array(array) => {
            let element = btf.resolve_chained_type(&array).ok()?;
            let size = size_of(btf, &element, depth)?;
            // A flexible array has no length.
            let index = (offset.checked_div(size))
                .filter(|&index| array.len() == 0 || index < array.len() as u64)?;
            let inner = pointer_at(btf, &element, offset % size, depth)?;
            Some(within(format!("[{index}]"), inner))
        }
        Type::Struct(layout) | Type::Union(layout) => {
            let composite = Composite { btf, layout };
            let start = (composite.fields().map(|field| field.offset))
                .filter(|&start| start <= offset)
                .max()?;
            let mut fields = composite.fields().filter(|field| field.offset == start);
            fields.find_map(|field| {
                let inner = pointer_at(btf, &field.declared, offset - start, depth)?;
                let dot = if field.name.is_empty() { "" } else { "." };
                Some(within(format!("{dot}{}", field.name), inner))
            })
        }
        _ => None,
    }
}

impl<'a> Composite<'a> {
    /// The pointer that it has at `offset`, if it has one there.
    pub fn pointer_at(&self, offset: u64) -> Option<Pointer<'a>> {
        let whole = Type::Struct(self.layout.clone());
        let mut pointer = pointer_at(self.btf, &whole, offset, MOST_DEPTH)?;
        pointer.path = pointer.path.trim_start_matches('.').into();
        Some(pointer)
    }
}

impl Types {
    /// The first answer of `pick` for a type of this name, which is looked for in modules only if
    /// it may be there.
    fn find<'a, T>(
        &'a self,
        name: &str,
        in_module: bool,
        pick: impl Fn(&'a Btf, Type) -> Option<T>,
    ) -> Option<T> {
        let sources = match in_module {
            true => self.modules(),
            false => std::slice::from_ref(&self.kernel),
        };
        sources.iter().find_map(|btf| {
            (btf.resolve_types_by_name(name).ok()?.into_iter()).find_map(|found| pick(btf, found))
        })
    }

    /// The struct that a function returns a pointer to.
    pub fn returned_by(&self, function: &str, in_module: bool) -> Option<Composite<'_>> {
        self.find(function, in_module, |btf, found| {
            let Type::Func(function) = found else {
                return None;
            };
            let Type::FuncProto(prototype) = btf.resolve_chained_type(&function).ok()? else {
                return None;
            };
            let result = btf.resolve_type_by_id(prototype.return_type_id()).ok()?;
            match bare(btf, &result)? {
                Type::Ptr(_) => pointer_at(btf, &result, 0, 1)?.target,
                _ => None,
            }
        })
    }

    /// The pointer at `offset` in a variable. Most kernels describe only their per-CPU variables.
    pub fn pointer_in(&self, variable: &str, in_module: bool, offset: u64) -> Option<Pointer<'_>> {
        self.find(variable, in_module, |btf, found| {
            let Type::Var(variable) = found else {
                return None;
            };
            let declared = btf.resolve_chained_type(&variable).ok()?;
            let mut pointer = pointer_at(btf, &declared, offset, MOST_DEPTH)?;
            pointer.path = pointer.path.trim_start_matches('.').into();
            Some(pointer)
        })
    }
}
