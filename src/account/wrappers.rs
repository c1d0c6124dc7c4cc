// SPDX-License-Identifier: GPL-2.0

//! Which frame of a stack an allocation is charged to.

use core::sync::atomic::Ordering;

use kernel::prelude::*;

use super::Accounts;
use crate::engine::backtrace::Ip;
use crate::engine::report::Kind;
use crate::engine::symbol::{self, Symbol};
use crate::engine::wrappers;
use crate::scan::Patterns;
use crate::store::StackNode;
use crate::sys::symbols::Buffer;

/// Allocators that are built on others. What they allocate for their own use is charged to them,
/// and the pages that they hand out are accounted as their objects.
const LAYERED: [&str; 9] = [
    "__vmalloc_node_range*",
    "__vmalloc_area_node",
    "vm_area_alloc_pages",
    "alloc_slab_page",
    "allocate_slab",
    "new_slab",
    "___kmalloc_large_node",
    "pcpu_alloc_pages",
    "pcpu_populate_chunk",
];

/// The patterns of the functions that are passed over, to begin with.
pub(super) fn built_in() -> Result<Patterns> {
    Patterns::new(wrappers::built_in())
}

/// Whom a stack's allocations are put down to.
#[derive(Clone, Copy)]
pub(crate) struct Charge {
    pub(crate) site: Ip,
    /// False for the detector's own memory, and for pages that are accounted as objects.
    pub(crate) is_counted: bool,
}

impl Accounts {
    pub(crate) fn charge_of(&self, stack: &StackNode) -> Charge {
        const UNCOUNTED: u32 = 1 << 7;
        let backtrace = stack.backtrace();
        let wrappers = self.wrappers.lock();
        let mut noted = stack.data.attribution.load(Ordering::Relaxed);
        if noted >> 8 != wrappers.generation() << 8 >> 8 {
            let (index, is_backing) = self.find_site(&wrappers, stack);
            let is_counted = !is_backing && !self.store.is_own(stack);
            noted = (wrappers.generation() << 8)
                | if is_counted { 0 } else { UNCOUNTED }
                | index as u32;
            stack.data.attribution.store(noted, Ordering::Relaxed);
        }
        let frame = backtrace.frames().nth((noted % UNCOUNTED) as usize);
        Charge {
            site: backtrace.owner().or(frame).unwrap_or_default(),
            is_counted: noted & UNCOUNTED == 0,
        }
    }

    /// The index of the frame to charge, and whether it takes pages for an allocator above them.
    fn find_site(&self, wrappers: &Patterns, stack: &StackNode) -> (usize, bool) {
        let mut buffer = Buffer::new();
        let mut site = 0;
        for (index, ip) in stack.backtrace().frames().enumerate() {
            site = index;
            let Some(symbol) = Symbol::parse(self.store.symbols().describe(stack, ip, &mut buffer))
            else {
                break;
            };
            let fits = |pattern: &[u8]| symbol::matches(pattern, symbol.function());
            if index > 0 && LAYERED.iter().any(|pattern| fits(pattern.as_bytes())) {
                return (index, stack.kind() == Kind::Pages);
            } else if !symbol.is_tracepoint() && !wrappers.iter().any(fits) {
                break;
            }
        }
        (site, false)
    }
}
