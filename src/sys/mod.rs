// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over what the `kernel` crate lacks.

pub(crate) mod annotations;
#[cfg_attr(target_arch = "x86_64", path = "arch/x86/mod.rs")]
mod arch;
pub(crate) mod clock;
pub(crate) mod compat;
pub(crate) mod cpu;
pub(crate) mod crew;
pub(crate) mod device;
pub(crate) mod faults;
pub(crate) mod file;
pub(crate) mod finished;
pub(crate) mod hook;
pub(crate) mod lock;
pub(crate) mod memory;
pub(crate) mod page;
pub(crate) mod param;
pub(crate) mod plug;
pub(crate) mod private;
pub(crate) mod probe;
pub(crate) mod read;
pub(crate) mod slab;
pub(crate) mod sort;
pub(crate) mod spares;
pub(crate) mod specimen;
pub(crate) mod symbols;
pub(crate) mod sysctl;
pub(crate) mod task;
pub(crate) mod thread;
pub(crate) mod tracepoint;
pub(crate) mod unwinder;
pub(crate) mod watch;
pub(crate) mod watchpoint;
pub(crate) mod worker;

/// The functions of `glue/`.
#[allow(
    dead_code,
    non_camel_case_types,
    unreachable_pub,
    missing_docs,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]
mod glue {
    include!(concat!(env!("KMEMLEAK_OUTPUT"), "/glue.rs"));
}

/// Values from the kernel's headers; see `compat/constants.c`.
pub(crate) mod constants {
    include!(concat!(env!("KMEMLEAK_OUTPUT"), "/constants.rs"));
}

/// Offsets in the allocators' private structures; see `scripts/kbuild/layout`.
pub(crate) mod layout {
    include!(concat!(env!("KMEMLEAK_OUTPUT"), "/layout.rs"));
}

/// The module's name. A kernel with its own kmemleak owns that one, even while it is turned off.
pub(crate) const NAME: &str = if cfg!(CONFIG_DEBUG_KMEMLEAK) {
    "kmemleak_rs"
} else {
    "kmemleak"
};

/// This module, as C's `THIS_MODULE`.
const THIS_MODULE: *mut kernel::bindings::module = &raw mut kernel::bindings::__this_module;

/// Logs a line. Unlike the `pr_*` macros that it calls, it takes any `core::fmt::Display`.
macro_rules! log {
    ($level:ident, $($text:tt)+) => {
        kernel::$level!("{}\n", format_args!($($text)+))
    };
}

/// Logs, rate-limited, what was wrong with someone's request.
macro_rules! complain {
    ($($text:tt)+) => {
        if $crate::sys::may_complain() {
            $crate::sys::log!(pr_notice, $($text)+);
        }
    };
}
pub(crate) use {complain, log};

pub(crate) fn may_complain() -> bool {
    // SAFETY: This only updates a rate limit, by trylock, so any context will do.
    unsafe { glue::kml_log_allowed() }
}

pub(crate) fn random() -> u64 {
    // SAFETY: This has no requirement.
    unsafe { glue::kml_random() }
}

/// Logs a notice without the module's name before it, as the kernel logs a stack's frames.
pub(crate) fn log_bare(line: &str) {
    let format = c"\x015%.*s\n".to_bytes_with_nul().as_ptr();
    // SAFETY: The format is a C string, and takes a length and that many bytes.
    unsafe { kernel::bindings::_printk(format, line.len() as kernel::ffi::c_int, line.as_ptr()) };
}
