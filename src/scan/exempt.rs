// SPDX-License-Identifier: GPL-2.0

//! Allocations whose only pointer is where no scan can see it.
//!
//! This list is the last resort. A false report that comes from a missing root or hook is mended
//! by adding the root or the hook.

use super::sample::ByStack;
use crate::engine::record::StackId;
use crate::engine::symbol::{self, Symbol};
use crate::store::Store;
use crate::sys::symbols::Buffer;

/// Functions that make such allocations, with the reason for each.
const SITES: [&str; 2] = [
    // NFS keeps the names of directory entries in page-cache pages, which are not scanned.
    "nfs_readdir_*",
    // page_ext stores its table's address less an offset, which puts it outside the table.
    "*_page_ext",
];

/// How far from the allocator the function may be: wrappers and helpers lie in between.
const REACH: usize = 5;

/// Which stacks are exempt, each looked at once.
#[derive(Default)]
pub(super) struct Exemptions(ByStack<Option<bool>>);

impl Exemptions {
    pub(super) fn has(&mut self, store: &Store, stack: StackId) -> bool {
        let look = || is_exempt(store, stack);
        (self.0.of(stack)).map_or_else(|_| look(), |known| *known.get_or_insert_with(look))
    }
}

fn is_exempt(store: &Store, stack: StackId) -> bool {
    let Some(stack) = store.stacks().get(stack) else {
        return false;
    };
    let mut buffer = Buffer::new();
    stack.backtrace().frames().take(REACH).any(|ip| {
        Symbol::parse(store.symbols().describe(stack, ip, &mut buffer)).is_some_and(|symbol| {
            SITES
                .iter()
                .any(|site| symbol::matches(site.as_bytes(), symbol.function()))
        })
    })
}
