// SPDX-License-Identifier: GPL-2.0

//! Allocations whose only pointer is where no scan can see it.
//!
//! This list is the last resort. A false report that comes from a missing root or hook is mended
//! by adding the root or the hook. docs/annotations.md goes through the kernel's own annotations.

use kernel::prelude::*;
use kernel::sync::Mutex;

use super::patterns::Patterns;
use super::sample::ByStack;
use crate::engine::record::StackId;
use crate::engine::symbol::{Calls, Symbol};
use crate::store::Store;
use crate::sys::symbols::Buffer;

pub(crate) fn built_in_exemptions() -> Result<Patterns> {
    Patterns::new([
        // NFS keeps the names of directory entries in page-cache pages, which are not scanned.
        "kmemdup_nul<nfs_readdir_*",
        // page_ext stores its table's address less an offset, which puts it outside the table. The
        // compiler may inline the functions that allocate it into the last.
        "*_page_ext",
        "page_ext_callback",
        // ACPICA declares that its operands never leak. The first may be inlined into the second.
        "acpi_ut_allocate_object_desc_dbg",
        "acpi_ut_create_internal_object_dbg",
    ])
}

/// Which stacks are exempt, each looked at once.
pub(crate) struct Exemptions<'a> {
    rules: &'a Mutex<Patterns>,
    known: ByStack<Option<bool>>,
}

impl<'a> Exemptions<'a> {
    pub(crate) fn new(rules: &'a Mutex<Patterns>) -> Self {
        let known = ByStack::default();
        Self { rules, known }
    }

    pub(crate) fn has(&mut self, store: &Store, stack: StackId) -> bool {
        let look = || is_exempt(store, stack, self.rules);
        (self.known.of(stack)).map_or_else(|_| look(), |known| *known.get_or_insert_with(look))
    }
}

#[inline(never)]
fn is_exempt(store: &Store, stack: StackId, rules: &Mutex<Patterns>) -> bool {
    let Some(stack) = store.stacks().get(stack) else {
        return false;
    };
    let (backtrace, mut buffer) = (stack.backtrace(), Buffer::new());
    let is_site_alone = backtrace.frames().count() == 1;
    let rules = rules.lock();
    // Looking a symbol up is slow, so several rules share each lookup.
    let mut rules = rules.iter().peekable();
    while rules.peek().is_some() {
        let mut group: [_; 16] = core::array::from_fn(|_| rules.next().map(Calls::new));
        for ip in backtrace.frames() {
            let symbol = Symbol::parse(store.symbols().describe(stack, ip, &mut buffer));
            let function = symbol.map_or(&[][..], |symbol| symbol.function());
            if group.iter_mut().flatten().any(|rule| match is_site_alone {
                true => rule.names(function),
                false => rule.ends_with(function),
            }) {
                return true;
            }
        }
    }
    false
}
