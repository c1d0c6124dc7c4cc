// SPDX-License-Identifier: GPL-2.0

//! Whether a scan reads this kernel's structures aright. These try its ways on a few known objects,
//! as a whole scan could take minutes.

use kernel::prelude::*;

use super::holes::{merge, Holes};
use super::pages::Use;
use super::percpu::Chunks;
use crate::engine::mark::List as _;
use crate::engine::ranges::{self, Span};
use crate::engine::{PAGE_SIZE, PAGE_WORDS};
use crate::sys::constants::{TASK_PID, TASK_STACK};
use crate::sys::cpu;
use crate::sys::memory::{self, Pfn};
use crate::sys::private::{self, List};
use crate::sys::read::{self, peek, peek_u32};
use crate::sys::slab::{self, Cache};
use crate::sys::specimen::{Nursery, Way};
use crate::sys::symbols::Variables;
use crate::sys::task::{self, Task};

/// Whether the objects that were freed, and no others, are found to be free: first where the CPU
/// keeps them, and then on their slabs' own lists.
pub(crate) fn decodes_free_lists(nursery: &Nursery) -> Result<bool> {
    const OBJECTS: usize = 24;
    let (mut kept, mut freed) = (List::new(), List::new());
    for _ in 0..OBJECTS / 2 {
        kept.add(nursery.allocate(Way::Cache)?)?;
        freed.add(nursery.allocate(Way::Cache)?)?;
    }
    let mut expected = List::new();
    (kept.iter()).try_for_each(|object| expected.add((object.address(), false)))?;
    (freed.iter()).try_for_each(|object| expected.add((object.address(), true)))?;
    drop(freed);

    let cache = nursery.cache();
    let all_agree = || {
        let spares = spares_of(cache)?;
        // KFENCE keeps lists of its own, and a slab with no object in use may have gone.
        Ok::<_, Error>(expected.iter().all(|&(object, was_freed)| {
            let is_free = || spares.contains(&object) || slab::is_quarantined(object);
            memory::is_kfence(object)
                || is_on_slabs_list(cache, object)
                    .map_or(was_freed, |is| (is || is_free()) == was_freed)
        }))
    };
    let before = all_agree()?;
    nursery.flush();
    Ok(before && all_agree()? && Cache::all().any(|listed| listed == cache))
}

fn spares_of(cache: Cache) -> Result<List<usize>> {
    let (mut spares, mut buffer) = (List::new(), private::zeroed::<[usize; PAGE_WORDS]>()?);
    cache.for_each_sheaf(|sheaf| {
        spares.extend_from_slice(sheaf.free_objects(&mut buffer[..]), GFP_KERNEL)
    })?;
    cache
        .free_on_cpus()
        .try_for_each(|object| spares.add(object))?;
    Ok(spares)
}

/// `None` if `object` is not in a slab of `cache`.
fn is_on_slabs_list(cache: Cache, object: usize) -> Option<bool> {
    let (first, page) = Pfn::at(object).head()?;
    let shape = Cache::of_slab(&page)
        .filter(|&found| found == cache)?
        .shape()?;
    let slab = Span::new(first.address(), page.pages(first) * PAGE_SIZE);
    Some((shape.free_list(&page, slab)).any(|index| shape.object(slab, index) == object))
}

fn ram() -> Result<List<Span>> {
    let mut ram = List::new();
    memory::Region::Ram.for_each(|span| ram.add(span))?;
    merge(&mut ram);
    Ok(ram)
}

/// Whether the kernel's data, a module's, and memory from each allocator of pages would be read.
pub(crate) fn finds_roots_in_memory(nursery: &Nursery, variables: &Variables) -> Result<bool> {
    let ram = ram()?;
    let is_read = |address| {
        Pfn::behind(address).is_some_and(|pfn| {
            peek(address).is_some()
                && ranges::find(&ram, pfn.address()).is_some()
                && !(variables.read_only.iter()).any(|span| span.contains(pfn.address()))
                && (pfn.head())
                    .is_some_and(|(_, page)| matches!(Use::of(&page), Use::Plain | Use::Raw))
        })
    };
    let mut are_read = is_read(task::first_task()) && is_read(memory::own_data());
    for way in [Way::Pages, Way::LargeKmalloc, Way::Vmalloc] {
        are_read &= is_read(nursery.allocate(way)?.address());
    }
    Ok(are_read)
}

/// Whether static per-CPU variables and a new allocation are both found to be in use.
pub(crate) fn finds_percpu_roots(nursery: &Nursery, variables: &Variables) -> Result<bool> {
    let specimen = nursery.allocate(Way::PerCpu)?;
    let chunks = match Chunks::survey(variables, &mut Holes::new(&ram()?)?) {
        Err(error) if error == EFAULT => return Ok(false),
        chunks => chunks?,
    };
    Ok(chunks.is_in_use(variables.idle_task)? && chunks.is_in_use(specimen.address())?)
}

/// Whether this task's stack is found, and what is taken for a CPU's own stacks is such.
pub(crate) fn finds_stacks(variables: &Variables) -> bool {
    let boot_cpu = |variable| peek(cpu::first_copy(variable));
    let idle = boot_cpu(variables.idle_task).unwrap_or(0);
    Task::with_pid(task::pid() as i32).is_some_and(|task| task.stack == task::current_stack())
        && peek_u32(idle.wrapping_add(TASK_PID)) == Some(0)
        && peek(idle.wrapping_add(TASK_STACK)).is_some_and(read::is_ram)
        && boot_cpu(variables.irq_stack_top).is_some_and(read::is_ram)
}
