// SPDX-License-Identifier: GPL-2.0

//! The kernel's symbols.
//!
//! No exported function finds a symbol by name, and calling an unexported one is fatal under IBT.
//! But one gives the name and size of the symbol at an address, which leads to its neighbours.

use kernel::bindings;
use kernel::prelude::*;

use super::constants::KSYM_SYMBOL_LEN;
use super::{arch, compat, glue, log, memory, read, task};
use crate::engine::escape::until_nul;
use crate::engine::ranges::Span;
use crate::engine::symbol::Symbol;

/// Room for a symbol as `%pS` prints it.
pub(crate) struct Buffer([u8; KSYM_SYMBOL_LEN]);

impl Buffer {
    pub(crate) fn new() -> Self {
        Self([0; KSYM_SYMBOL_LEN])
    }

    /// What is at `address` now. Any context.
    pub(crate) fn describe(&mut self, address: usize) -> &[u8] {
        // SAFETY: The buffer has the size that `sprint_symbol` requires.
        let length = unsafe { glue::kml_symbol(self.0.as_mut_ptr(), address) };
        self.0.get(..length as usize).unwrap_or_default()
    }

    pub(crate) fn hold(&mut self, text: &[u8]) -> &[u8] {
        let length = text.len().min(self.0.len());
        self.0[..length].copy_from_slice(&text[..length]);
        &self.0[..length]
    }
}

/// The extent of the symbol at `address`.
pub(crate) fn extent(address: usize) -> Option<Span> {
    let mut buffer = Buffer::new();
    let symbol = Symbol::parse(buffer.describe(address))?;
    Some(Span::new(address.wrapping_sub(symbol.offset), symbol.size))
}

/// Whether `address` is in the kernel's function of this name.
pub(crate) fn is_in_function(address: usize, name: &str) -> bool {
    let mut buffer = Buffer::new();
    Symbol::parse(buffer.describe(address))
        .is_some_and(|symbol| symbol.module.is_none() && symbol.function() == name.as_bytes())
}

/// Finds the symbols with these names among those on either side of `anchor`.
fn find_near<const N: usize>(anchor: usize, names: [&str; N]) -> [Option<Span>; N] {
    /// More symbols than a section that is searched has.
    const REACH: usize = 4000;
    let mut found = [None; N];
    let mut buffer = Buffer::new();
    let mut next = [Some(anchor), Some(anchor)];
    for turn in 0..2 * REACH {
        if found.iter().all(Option::is_some) {
            break;
        }
        let Some(address) = next[turn % 2].take() else {
            continue;
        };
        let Some(symbol) = Symbol::parse(buffer.describe(address)) else {
            continue;
        };
        let span = Span::new(address.wrapping_sub(symbol.offset), symbol.size.max(1));
        if let Some(index) = (names.iter()).position(|name| name.as_bytes() == symbol.function()) {
            found[index].get_or_insert(span);
        }
        next[turn % 2] = Some([span.end, span.start.wrapping_sub(1)][turn % 2]);
        task::give_way();
    }
    found
}

/// Finds the per-CPU variables with these names.
pub(super) fn find_percpu<const N: usize>(names: [&str; N]) -> Result<[Option<Span>; N]> {
    let anchors @ [(_, anchor), _] = arch::percpu_anchors();
    if !compat::ARE_PERCPU_VARIABLES_LISTED {
        return Ok(find_near(anchor, names));
    }
    // With symbol versions, a module can be loaded into another build than its own.
    for (name, address) in anchors {
        if compat::listed_percpu_variable(name).is_none_or(|listed| listed.start != address) {
            log!(
                pr_err,
                "this is not the kernel that the module was built for: {name} is elsewhere"
            );
            return Err(ENODEV);
        }
    }
    Ok(names.map(compat::listed_percpu_variable))
}

/// Where the unexported things are that the detector reads, or leaves unread.
pub(crate) struct Variables {
    pub(crate) command_line: usize,
    pub(crate) percpu_base: usize,
    pub(crate) percpu_chunk_lists: usize,
    pub(crate) percpu_slot_count: usize,
    pub(crate) percpu_reserved_chunk: usize,
    pub(crate) percpu_unit_offsets: usize,
    pub(crate) vmap_area_cache: usize,
    pub(crate) kfence_metadata: Option<usize>,
    /// The list of network namespaces that wait to be freed.
    pub(super) ended_namespaces: Option<usize>,
    /// A bit for each slot of the function-graph tracer that has a user.
    graph_slots: Option<usize>,
    /// The rest are per-CPU.
    pub(crate) irq_stack_top: usize,
    pub(crate) idle_task: usize,
    pub(crate) cached_stacks: Span,
    pub(super) skb_cache: Option<Span>,
    pub(crate) kfree_rcu: Option<Span>,
    /// Variables that only ever hold stale pointers, where the kernel has them.
    pub(crate) scratch: [Option<Span>; 4],
    /// The kernel's code and constants, in the direct map.
    pub(crate) read_only: KVec<Span>,
}

impl Variables {
    /// May sleep.
    pub(crate) fn find() -> Result<Self> {
        fn all<const N: usize>(names: [&str; N], found: &[Option<Span>]) -> Result<[Span; N]> {
            let mut spans = [Span::default(); N];
            for ((span, found), name) in spans.iter_mut().zip(found).zip(names) {
                *span = found.ok_or(ENODEV).inspect_err(|_| {
                    log!(pr_err, "this kernel is not understood: it has no variable {name} where one is expected");
                })?;
            }
            Ok(spans)
        }

        // These are read-only after boot, as the anchor is, and so in the same section.
        let names = [
            "saved_command_line",
            "pcpu_base_addr",
            "pcpu_chunk_lists",
            "pcpu_nr_slots",
            "pcpu_reserved_chunk",
            "pcpu_unit_offsets",
        ];
        let found = find_near(&raw const bindings::__per_cpu_offset as usize, names);
        let [command_line, base, lists, slots, reserved, units] = all(names, &found)?;

        // These are zero at boot, as the anchor is.
        let names @ [cache, _] = ["vmap_area_cachep", "fgraph_array_bitmask"];
        let found @ [_, graph_slots] = find_near(&raw const bindings::mem_section as usize, names);
        let [vmap_area_cache] = all([cache], &found)?;

        let kfence_metadata =
            memory::kfence_anchor().and_then(|anchor| find_near(anchor, ["kfence_metadata"])[0]);

        // SAFETY: This only takes an address.
        let ended_namespaces = Some(unsafe { glue::kml_namespaces_anchor() })
            .filter(|&anchor| anchor != 0)
            .and_then(|anchor| find_near(anchor, ["defer_free_list"])[0]);

        let ((top, top_member), [one, two, three, four]) = (arch::IRQ_STACK_TOP, arch::SCRATCH);
        let (idle, cached) = ("idle_threads", "cached_stacks");
        let found @ [_, _, _, skb_cache, kfree_rcu, scratch @ ..] = find_percpu([
            top,
            idle,
            cached,
            "napi_alloc_cache",
            "krc",
            one,
            two,
            three,
            four,
        ])?;
        let [top, idle, cached_stacks] = all([top, idle, cached], &found)?;

        Ok(Self {
            command_line: command_line.start,
            percpu_base: base.start,
            percpu_chunk_lists: lists.start,
            percpu_slot_count: slots.start,
            percpu_reserved_chunk: reserved.start,
            percpu_unit_offsets: units.start,
            vmap_area_cache: vmap_area_cache.start,
            kfence_metadata: kfence_metadata.map(|span| span.start),
            ended_namespaces: ended_namespaces.map(|span| span.start),
            graph_slots: graph_slots.map(|span| span.start),
            irq_stack_top: top.start + top_member,
            idle_task: idle.start,
            cached_stacks,
            skb_cache,
            kfree_rcu,
            scratch,
            read_only: memory::read_only_image()?,
        })
    }

    /// Whether the function-graph tracer is known to have a user in its first slot.
    pub(crate) fn is_first_graph_slot_taken(&self) -> bool {
        (self.graph_slots.and_then(read::peek)).is_some_and(|slots| slots & 1 != 0)
    }

    /// The kernel's command line. May sleep.
    pub(crate) fn read_command_line(&self) -> Result<KVec<u8>> {
        /// With a boot configuration in front, it can be longer than `COMMAND_LINE_SIZE`.
        const LONGEST: usize = 1 << 16;
        let start = read::peek(self.command_line).ok_or(EFAULT)?;
        let mut line = KVec::new();
        let mut piece = [0; 64];
        while line.len() < LONGEST {
            let read = until_nul(read::read_bytes(start + line.len(), &mut piece));
            line.extend_from_slice(read, GFP_KERNEL)?;
            if read.len() < 64 {
                break;
            }
        }
        Ok(line)
    }
}
