// SPDX-License-Identifier: GPL-2.0

//! Modules and memory that come and go.

use core::ptr::NonNull;

use kernel::prelude::*;
use kernel::sync::Arc;

use super::constants::*;
use super::memory::Pfn;
use super::{glue, read};
use crate::engine::escape::until_nul;
use crate::engine::ranges::Span;

/// A module's name.
#[derive(Clone, Copy)]
pub(crate) struct ModuleName([u8; MODULE_NAME_LEN]);

impl ModuleName {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        until_nul(&self.0)
    }

    pub(crate) fn is_loaded(&self) -> bool {
        let name = self.as_bytes();
        // SAFETY: `name` is valid for reading its length.
        unsafe { glue::kml_module_is_loaded(name.as_ptr(), name.len()) }
    }

    /// From a name as a user writes it, in which `-` stands for `_`.
    pub(crate) fn new(text: &[u8]) -> Option<Self> {
        let mut name = [0; MODULE_NAME_LEN];
        for (to, &from) in name.get_mut(..text.len())?.iter_mut().zip(text) {
            *to = if from == b'-' { b'_' } else { from };
        }
        Some(Self(name))
    }
}

/// Where a module is.
pub(crate) struct Module {
    pub(crate) name: ModuleName,
    pub(crate) text: Span,
    /// Empty once the module has started.
    pub(crate) init_text: Span,
    /// The address of its `struct module`.
    address: usize,
}

impl Module {
    /// # Safety
    ///
    /// The glue filled `module` in, for a module that is still there.
    unsafe fn new(module: &glue::kml_module) -> Self {
        Self {
            // SAFETY: By the requirement, this points to the array in a `struct module`.
            name: ModuleName(unsafe { module.name.cast::<[u8; MODULE_NAME_LEN]>().read() }),
            text: Span::new(module.text, module.text_size),
            init_text: Span::new(module.init_text, module.init_text_size),
            address: (module.name as usize).wrapping_sub(MODULE_STRUCT_NAME),
        }
    }

    /// Where its code and its data are.
    pub(crate) fn parts(&self) -> [Span; 4] {
        [MOD_TEXT, MOD_DATA, MOD_RODATA, MOD_RO_AFTER_INIT].map(|kind| {
            let part = self.address + MODULE_PARTS + kind * MODULE_PART_SIZEOF;
            (read::peek(part + MODULE_PART_BASE).zip(read::peek_u32(part + MODULE_PART_SIZE)))
                .map_or_else(Span::default, |(base, size)| Span::new(base, size as usize))
        })
    }

    pub(crate) fn this() -> Self {
        let mut module = glue::kml_module::default();
        // SAFETY: `module` is valid for writing, and this module is there while its code runs.
        unsafe {
            glue::kml_this_module(&mut module);
            Self::new(&module)
        }
    }
}

/// Whether `address` is in the code of a loaded module. Any context.
pub(crate) fn is_module_text(address: usize) -> bool {
    // SAFETY: This only compares the address, under RCU.
    unsafe { glue::kml_is_module_text(address) }
}

/// A change in the machine.
pub(crate) enum Event {
    /// The module's init function has returned, and its init code is about to be freed.
    ModuleLive(Module),
    /// The module has exited, or failed to start, and is about to be freed.
    ModuleGoing(Module),
    MemoryOnline,
    /// So many frames from this one.
    MemoryOffline(Pfn, usize),
}

/// Learns of [`Event`]s, in a context that may sleep.
pub(crate) trait Observer: Send + Sync + 'static {
    fn notify(&self, event: Event);
}

/// The registration of an [`Observer`].
pub(crate) struct Watch<T> {
    watcher: NonNull<glue::kml_watcher>,
    _observer: Arc<T>,
}

// SAFETY: The watcher may be unregistered from any thread.
unsafe impl<T: Observer> Send for Watch<T> {}

impl<T: Observer> Watch<T> {
    pub(crate) fn new(observer: Arc<T>) -> Result<Self> {
        /// # Safety
        ///
        /// `data` is what is registered with it below.
        unsafe extern "C" fn notify<T: Observer>(
            data: *mut c_void,
            event: glue::kml_event,
            details: *const c_void,
        ) {
            // SAFETY: For the events of a module, the glue describes it, and it is still there.
            let module = || unsafe { Module::new(&*details.cast()) };
            let event = match event {
                glue::KML_MODULE_LIVE => Event::ModuleLive(module()),
                glue::KML_MODULE_GOING => Event::ModuleGoing(module()),
                glue::KML_MEMORY_OFFLINE => {
                    // SAFETY: For the events of memory, the glue gives its frames.
                    let frames = unsafe { &*details.cast::<glue::kml_frames>() };
                    Event::MemoryOffline(Pfn(frames.first), frames.count)
                }
                _ => Event::MemoryOnline,
            };
            // SAFETY: `data` is the observer, which the `Watch` keeps until it has unregistered.
            unsafe { &*data.cast::<T>() }.notify(event);
        }

        let data = Arc::as_ptr(&observer).cast_mut().cast();
        // SAFETY: `notify` expects this data.
        let watcher = unsafe { glue::kml_watch(Some(notify::<T>), data) };
        Ok(Self {
            watcher: NonNull::new(watcher).ok_or(ENOMEM)?,
            _observer: observer,
        })
    }
}

impl<T> Drop for Watch<T> {
    fn drop(&mut self) {
        // SAFETY: The watcher is registered. This waits for the calls that are in progress.
        unsafe { glue::kml_unwatch(self.watcher.as_ptr()) };
    }
}
