// SPDX-License-Identifier: GPL-2.0

//! The kernel's log.

use core::ffi::CStr;
use core::fmt::{self, Write};

use crate::bindings;

/// One message. What does not fit is left out, as `printk` would leave it.
struct Message {
    text: [u8; 1000],
    length: usize,
}

impl Write for Message {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (place, byte) in self.text.iter_mut().skip(self.length).zip(text.bytes()) {
            *place = byte;
            self.length += 1;
        }
        Ok(())
    }
}

/// `level` is the digit of `KERN_ERR` or one of its kin. Any context.
#[doc(hidden)]
#[inline(never)]
pub fn log(level: u8, prefix: &CStr, text: fmt::Arguments<'_>) {
    let mut message = Message {
        text: [0; 1000],
        length: 0,
    };
    let _ = message.write_fmt(text);
    let (text, length) = (message.text.as_ptr(), message.length as i32);
    // SAFETY: The prefix is a C string, and the text has that many bytes.
    unsafe { bindings::rust_helper_printk(level, prefix.as_ptr().cast(), text, length) };
}

#[doc(hidden)]
#[macro_export]
#[allow(clippy::crate_in_macro_def)] // The prefix is that of the calling module.
macro_rules! print_at {
    ($level:literal, $($text:tt)+) => {
        $crate::print::log($level, crate::__LOG_PREFIX, format_args!($($text)+))
    };
}

/// Logs an error.
#[macro_export]
macro_rules! pr_err {
    ($($text:tt)+) => { $crate::print_at!(b'3', $($text)+) };
}

/// Logs a warning.
#[macro_export]
macro_rules! pr_warn {
    ($($text:tt)+) => { $crate::print_at!(b'4', $($text)+) };
}

/// Logs something that is normal but matters.
#[macro_export]
macro_rules! pr_notice {
    ($($text:tt)+) => { $crate::print_at!(b'5', $($text)+) };
}

/// Logs information.
#[macro_export]
macro_rules! pr_info {
    ($($text:tt)+) => { $crate::print_at!(b'6', $($text)+) };
}
