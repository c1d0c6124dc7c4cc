// SPDX-License-Identifier: GPL-2.0

//! A switch in `/proc/sys/vm`.

use core::ffi::CStr;
use core::ptr::NonNull;

use kernel::prelude::*;

use super::compat::char_ptr;
use super::glue;

/// The registration of a setting that takes 0 and 1.
pub(crate) struct Switch(NonNull<glue::kml_sysctl>);

// SAFETY: It may be unregistered from any thread, and offers nothing else.
unsafe impl Send for Switch {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for Switch {}

impl Switch {
    /// `changed` is called after each write. Without it the setting is read-only.
    pub(crate) fn new(
        name: &'static CStr,
        on: bool,
        changed: Option<extern "C" fn(bool)>,
    ) -> Result<Self> {
        let changed = changed.map(|changed| changed as unsafe extern "C" fn(bool));
        // SAFETY: The name is a C string that lives for ever, and a writable setting has its callback.
        let raw =
            unsafe { glue::kml_sysctl_create(char_ptr(name), on, changed.is_some(), changed) };
        Ok(Self(NonNull::new(raw).ok_or(ENOMEM)?))
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        // SAFETY: The setting is registered. This waits for the writes that are in progress.
        unsafe { glue::kml_sysctl_remove(self.0.as_ptr()) };
    }
}
