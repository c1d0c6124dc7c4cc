// SPDX-License-Identifier: GPL-2.0

//! Tries, as the module loads, each assumption about the kernel that a verdict rests on.

use kernel::prelude::*;

use crate::hooks::Hooks;
use crate::scan::{self, self_test};
use crate::settings::Mode;
use crate::store::Store;
use crate::sys::log;
use crate::sys::specimen::{Nursery, Way};

const EVENTS: [(Way, &str); 7] = [
    (Way::Kmalloc, "kmalloc events"),
    (Way::LargeKmalloc, "large kmalloc events"),
    (Way::Cache, "kmem_cache events"),
    (Way::CacheBulk, "bulk kmem_cache events"),
    (Way::KfreeRcu, "kfree_rcu events"),
    (Way::Vmalloc, "vmalloc events"),
    (Way::PerCpu, "per-CPU events"),
];

/// Pages have records only while they are accounted.
const PAGE_EVENTS: [(Way, &str); 2] = [
    (Way::Pages, "page events"),
    (Way::PagesBulk, "bulk page events"),
];

/// Fails with `ENODEV`, and logs the name of the check, if one does not hold. May sleep.
#[inline(never)]
pub(super) fn run(store: &Store, hooks: &Hooks) -> Result {
    let (nursery, variables) = (&Nursery::new()?, store.variables());
    let pages = PAGE_EVENTS
        .iter()
        .filter(|_| !Mode::current().is(Mode::UNCHARGED));
    for &(way, name) in Iterator::chain(EVENTS.iter(), pages) {
        check(name, &|| hooks.see(nursery, way))?;
    }
    check("unwinder", &|| Ok(store.unwinder().agrees_with_kernel()))?;
    if scan::refusal().is_none() {
        check("free lists", &|| self_test::decodes_free_lists(nursery))?;
        check("roots in memory", &|| {
            self_test::finds_roots_in_memory(nursery, variables)
        })?;
        check("per-CPU roots", &|| {
            self_test::finds_percpu_roots(nursery, variables)
        })?;
        check("stacks", &|| Ok(self_test::finds_stacks(variables)))?;
    }
    Ok(())
}

/// The kernel's lists are read without their locks, so a busy machine can spoil a try. A wrong
/// assumption spoils them all.
fn check(name: &str, holds: &dyn Fn() -> Result<bool>) -> Result {
    const TRIES: usize = 8;
    for _ in 0..TRIES {
        if holds()? {
            return Ok(());
        }
    }
    log!(
        pr_err,
        "this kernel is not understood: the self-test \"{name}\" failed"
    );
    Err(ENODEV)
}
