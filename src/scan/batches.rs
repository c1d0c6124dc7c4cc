// SPDX-License-Identifier: GPL-2.0

//! The pages in which `kfree_rcu` collects objects, where a cache has no sheaves to do that.
//!
//! They are reused without being cleared, so they still list the objects of earlier batches.

use kernel::prelude::*;

use super::holes::Holes;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};
use crate::sys::symbols::Variables;
use crate::sys::{cpu, layout, memory, read};

/// The pages on the list at `head`. Each begins with its link.
fn pages(head: usize) -> impl Iterator<Item = usize> {
    const MOST: usize = 64;
    read::list(head, MOST)
        .take_while(|&page| page % PAGE_SIZE == 0 && memory::direct_map().contains(page))
}

/// Where a CPU's state has the lists of pages that are being filled, or wait for a grace period.
fn lists_in_use() -> Option<impl Iterator<Item = usize>> {
    let waiting = layout::KFREE_RCU_CPU_KRW_ARR? + layout::KFREE_RCU_CPU_WORK_BULK_HEAD_FREE?;
    let pairs = [
        layout::KFREE_RCU_CPU_BULK_HEAD?,
        waiting,
        waiting + layout::KFREE_RCU_CPU_WORK_SIZEOF?,
    ];
    // One list is for slab objects, and the other for vmalloc areas.
    Some(pairs.into_iter().flat_map(|pair| [pair, pair + 2 * WORD]))
}

/// The part of a page in use that lies beyond its batch.
///
/// The batch itself stays a root. If a hook missed its frees, nothing else refers to its objects.
fn unused_part(page: usize) -> Option<Span> {
    let count = read::peek(page + layout::KVFREE_RCU_BULK_DATA_NR_RECORDS?)?;
    let used = (count.checked_mul(WORD)?).checked_add(layout::KVFREE_RCU_BULK_DATA_RECORDS?)?;
    (used < PAGE_SIZE && read::is_listed(page)).then(|| Span::new(page + used, PAGE_SIZE - used))
}

/// Leaves out the spare pages but for their links, and the unused parts of the others.
pub(super) fn survey(variables: &Variables, holes: &mut Holes) -> Result {
    let Some(state) = variables.kfree_rcu else {
        return Ok(());
    };
    for cpu in cpu::possible() {
        let on_list = |offset| pages(state.moved(cpu.offset).start.wrapping_add(offset));
        for page in layout::KFREE_RCU_CPU_BKVCACHE.into_iter().flat_map(on_list) {
            holes.add(Span::new(page + WORD, PAGE_SIZE - WORD))?;
        }
        for list in lists_in_use().into_iter().flatten() {
            for part in on_list(list).filter_map(unused_part) {
                holes.add(part)?;
            }
        }
    }
    Ok(())
}
