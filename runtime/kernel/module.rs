// SPDX-License-Identifier: GPL-2.0

//! A module's beginning and end.

use crate::error::Result;

/// The module that is being loaded.
pub struct ThisModule;

/// A module's state, which is dropped when it is unloaded.
pub trait Module: Sized + Sync + Send {
    /// Starts the module.
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// Declares the crate to be a module.
#[macro_export]
macro_rules! module {
    (type: $type:ty, name: $name:literal, description: $about:literal, license: $license:literal $(,)?) => {
        const __LOG_PREFIX: &::core::ffi::CStr =
            match ::core::ffi::CStr::from_bytes_with_nul(concat!($name, "\0").as_bytes()) {
                Ok(name) => name,
                Err(_) => panic!("a module's name has no NUL in it"),
            };

        const _: () = {
            const INFO: &str = concat!("description=", $about, "\0license=", $license, "\0");
            #[link_section = ".modinfo"]
            #[used(compiler)]
            static MODINFO: [u8; INFO.len()] = *INFO.as_bytes().first_chunk().unwrap();

            static mut STATE: ::core::option::Option<$type> = None;

            /// # Safety
            ///
            /// Only the module loader calls this, once.
            #[no_mangle]
            unsafe extern "C" fn rust_module_init() -> $crate::ffi::c_int {
                $crate::error::from_result(|| {
                    let state = <$type as $crate::Module>::init(&$crate::ThisModule)?;
                    // SAFETY: Nothing else uses the variable until the module is unloaded.
                    unsafe { (&raw mut STATE).write(Some(state)) };
                    Ok(0)
                })
            }

            /// # Safety
            ///
            /// Only the module loader calls this, once, after the above.
            #[no_mangle]
            unsafe extern "C" fn rust_module_exit() {
                // SAFETY: Nothing else uses the variable, now or later.
                unsafe { (&raw mut STATE).drop_in_place() };
            }
        };
    };
}
