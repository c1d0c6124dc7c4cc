// SPDX-License-Identifier: GPL-2.0

//! The entry point of the annotation API, which `include/` calls.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::*;
use kernel::sync::{rcu, Arc};

use super::{glue, probe};
use crate::store::Store;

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

/// Who gets the annotations. Read under RCU.
static TARGET: AtomicPtr<Store> = AtomicPtr::new(ptr::null_mut());

/// Called by `kmemleak_rs_annotate()` in `glue/modules.c`, which is what is exported.
#[no_mangle]
extern "C" fn kml_annotate(operation: c_uint, address: usize, size: usize, argument: isize) {
    let _guard = rcu::read_lock();
    // SAFETY: A store that is the target stays alive for an RCU grace period afterwards.
    let store = unsafe { TARGET.load(Ordering::Acquire).as_ref() };
    if let Some((store, annotation)) = store.zip(Annotation::from_number(operation)) {
        crate::hooks::annotate(store, annotation, address, size, argument);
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

/// Passes annotations to a store while it lives.
pub(crate) struct Annotations {
    _target: Arc<Store>,
}

impl Annotations {
    pub(crate) fn new(target: Arc<Store>) -> Self {
        TARGET.store(Arc::as_ptr(&target).cast_mut(), Ordering::Release);
        Self { _target: target }
    }
}

impl Drop for Annotations {
    fn drop(&mut self) {
        TARGET.store(ptr::null_mut(), Ordering::Relaxed);
        probe::wait_for_hooks();
    }
}
