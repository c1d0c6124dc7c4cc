// SPDX-License-Identifier: GPL-2.0

//! The entry point of the annotation API, which `include/` calls.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::*;
use kernel::sync::{rcu, Arc};

use super::glue;
use super::hook::{self, InHook};

macro_rules! annotations {
    ($($variant:ident = $number:ident, $name:literal;)*) => {
        /// An operation of the API.
        #[derive(Clone, Copy)]
        pub(crate) enum Annotation {
            $($variant),*
        }

        impl Annotation {
            fn from_number(number: c_uint) -> Option<Self> {
                match number {
                    $(glue::$number => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The name of its function, after `kmemleak_`.
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),*
                }
            }
        }
    };
}

annotations! {
    Alloc = KML_ALLOC, "alloc";
    AllocPerCpu = KML_ALLOC_PERCPU, "alloc_percpu";
    AllocPhys = KML_ALLOC_PHYS, "alloc_phys";
    Free = KML_FREE, "free";
    FreePerCpu = KML_FREE_PERCPU, "free_percpu";
    FreePart = KML_FREE_PART, "free_part";
    FreePartPhys = KML_FREE_PART_PHYS, "free_part_phys";
    UpdateTrace = KML_UPDATE_TRACE, "update_trace";
    NotLeak = KML_NOT_LEAK, "not_leak";
    TransientLeak = KML_TRANSIENT_LEAK, "transient_leak";
    Ignore = KML_IGNORE, "ignore";
    IgnorePerCpu = KML_IGNORE_PERCPU, "ignore_percpu";
    IgnorePhys = KML_IGNORE_PHYS, "ignore_phys";
    ScanArea = KML_SCAN_AREA, "scan_area";
    NoScan = KML_NO_SCAN, "no_scan";
    Charge = KML_CHARGE, "charge";
}

/// A call of the API.
#[derive(Clone, Copy)]
pub(crate) struct Remark {
    pub(crate) annotation: Annotation,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) argument: isize,
}

/// Carries annotations out, in any context.
pub(crate) trait Annotator: Send + Sync {
    fn annotate(&self, hook: InHook<'_>, remark: Remark);
}

/// Null, or what an [`Annotations`] holds. Read under RCU.
static TARGET: AtomicPtr<Arc<dyn Annotator>> = AtomicPtr::new(ptr::null_mut());

/// Called by `kmemleak_rs_annotate()` in `glue/modules.c`, which is what is exported.
#[no_mangle]
extern "C" fn kml_annotate(operation: c_uint, address: usize, size: usize, argument: isize) {
    let _guard = rcu::read_lock();
    // SAFETY: The guard outlasts both, and a target stays alive for an RCU grace period.
    let (target, hook) = unsafe { (TARGET.load(Ordering::Acquire).as_ref(), InHook::new()) };
    if let Some((target, annotation)) = target.zip(Annotation::from_number(operation)) {
        target.annotate(
            hook,
            Remark {
                annotation,
                address,
                size,
                argument,
            },
        );
    }
}

/// The exported symbol. Drivers can no longer look it up once this is dropped.
pub(crate) struct Export;

impl Drop for Export {
    fn drop(&mut self) {
        // SAFETY: This is dropped only when the module is unloading or has failed to load. No
        // driver holds a reference to it then, so none will look the symbol up to put one back.
        unsafe { glue::kml_withdraw_export() };
    }
}

/// Passes annotations to an [`Annotator`] while it lives.
pub(crate) struct Annotations {
    _target: KBox<Arc<dyn Annotator>>,
}

impl Annotations {
    pub(crate) fn new(target: Arc<dyn Annotator>) -> Result<Self> {
        let target = KBox::new(target, GFP_KERNEL)?;
        TARGET.store(ptr::from_ref(&*target).cast_mut(), Ordering::Release);
        Ok(Self { _target: target })
    }
}

impl Drop for Annotations {
    fn drop(&mut self) {
        TARGET.store(ptr::null_mut(), Ordering::Relaxed);
        hook::wait_for_hooks();
    }
}
