// SPDX-License-Identifier: GPL-2.0

//! Module parameters that can be seen and changed in sysfs, which those of `module!` cannot.

use core::fmt::Write;
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicU64, Ordering};

use kernel::bindings;
use kernel::prelude::*;

use super::{compat, complain};
use crate::engine::command::{number, Fault};
use crate::engine::escape::Plain;
use crate::engine::line::Line;

/// The values that a parameter takes.
pub(crate) enum Domain {
    /// Yes or no, in any of the kernel's spellings.
    Switch,
    /// `on`, `off`, or [`Param::UNSET`].
    OnOff,
    Range(RangeInclusive<u64>),
}

/// A parameter.
pub(crate) struct Param {
    name: &'static str,
    value: AtomicU64,
    domain: Domain,
    /// Called after each change, under the module's lock on its parameters.
    changed: fn(),
}

impl Param {
    pub(crate) const UNSET: u64 = u64::MAX;

    pub(crate) const fn new(
        name: &'static str,
        default: u64,
        domain: Domain,
        changed: fn(),
    ) -> Self {
        let value = AtomicU64::new(default);
        Self {
            name,
            value,
            domain,
            changed,
        }
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> u64 {
        self.value.load(Ordering::Relaxed)
    }

    pub(crate) fn is_on(&self) -> bool {
        self.get() == 1
    }

    pub(crate) fn set(&self, text: &[u8]) -> Result {
        let text = text.strip_suffix(b"\n").unwrap_or(text);
        let refuse = |error: Error, wanted: core::fmt::Arguments<'_>| {
            let shown = Plain(&text[..text.len().min(64)]);
            complain!("{} takes {wanted}, not \"{shown}\"", self.name);
            error
        };
        let value = match (&self.domain, text) {
            (
                Domain::Switch,
                [b'y' | b'Y' | b't' | b'T' | b'1', ..] | [b'o' | b'O', b'n' | b'N', ..],
            )
            | (Domain::OnOff, b"on") => 1,
            (
                Domain::Switch,
                [b'n' | b'N' | b'f' | b'F' | b'0', ..] | [b'o' | b'O', b'f' | b'F', ..],
            )
            | (Domain::OnOff, b"off") => 0,
            (Domain::Switch, _) => return Err(refuse(EINVAL, format_args!("Y or N"))),
            (Domain::OnOff, _) => return Err(refuse(EINVAL, format_args!("on or off"))),
            (Domain::Range(range), _) => match number(text) {
                Ok(value) if range.contains(&value) => value,
                other => {
                    let too_large = other.map_or_else(
                        |fault| fault == Fault::TooLarge,
                        |value| value > u32::MAX.into(),
                    );
                    let (least, most) = (range.start(), range.end());
                    let error = if too_large { ERANGE } else { EINVAL };
                    return Err(refuse(
                        error,
                        format_args!("a number from {least} to {most}"),
                    ));
                }
            },
        };
        self.value.store(value, Ordering::Relaxed);
        (self.changed)();
        Ok(())
    }

    fn show(&self, out: &mut impl Write) -> core::fmt::Result {
        match self.domain {
            Domain::Switch => writeln!(out, "{}", if self.is_on() { "Y" } else { "N" }),
            Domain::OnOff => writeln!(out, "{}", if self.is_on() { "on" } else { "off" }),
            Domain::Range(_) => writeln!(out, "{}", self.get()),
        }
    }
}

/// A parameter's entry in the table that the module loader reads.
#[repr(transparent)]
pub(crate) struct Entry(bindings::kernel_param);

// SAFETY: It is never changed, and points only to other statics.
unsafe impl Sync for Entry {}

impl Entry {
    pub(crate) const fn new(name: &'static str, param: &'static Param, mode: u16) -> Self {
        assert!(matches!(name.as_bytes(), [.., 0]));
        Self(bindings::kernel_param {
            name: name.as_ptr(),
            mod_: super::THIS_MODULE,
            ops: &OPERATIONS,
            perm: mode,
            level: -1,
            flags: 0,
            __bindgen_anon_1: bindings::kernel_param__bindgen_ty_1 {
                arg: core::ptr::from_ref(param).cast_mut().cast(),
            },
        })
    }
}

static OPERATIONS: bindings::kernel_param_ops = bindings::kernel_param_ops {
    flags: bindings::KERNEL_PARAM_OPS_FL_NOARG,
    set: Some(set),
    get: Some(get),
    free: None,
};

/// # Safety
///
/// `entry` is an [`Entry`].
unsafe fn param_of(entry: *const bindings::kernel_param) -> &'static Param {
    // SAFETY: `Entry::new` put a static `Param` there.
    unsafe { &*(*entry).__bindgen_anon_1.arg.cast::<Param>() }
}

/// # Safety
///
/// Only the kernel calls this, for an [`Entry`].
unsafe extern "C" fn set(text: *const c_char, entry: *const bindings::kernel_param) -> c_int {
    // SAFETY: Only `Entry`s have these operations.
    let param = unsafe { param_of(entry) };
    let text = match param.domain {
        // SAFETY: The text, where there is one, is a C string.
        _ if !text.is_null() => unsafe { compat::c_str(text) }.to_bytes(),
        Domain::Switch => b"Y",
        _ => b"",
    };
    param.set(text).map_or_else(Error::to_errno, |()| 0)
}

/// # Safety
///
/// Only the kernel calls this, for an [`Entry`].
unsafe extern "C" fn get(page: *mut c_char, entry: *const bindings::kernel_param) -> c_int {
    let mut line = Line::<32>::new();
    // SAFETY: Only `Entry`s have these operations.
    let _ = unsafe { param_of(entry) }.show(&mut line);
    let text = line.as_bytes();
    // SAFETY: sysfs gives a whole page to write to.
    unsafe { page.copy_from_nonoverlapping(text.as_ptr(), text.len()) };
    text.len() as c_int
}

/// Declares parameters: `NAME = "name": default, domain, mode in sysfs, "description";`.
macro_rules! parameters {
    (changed: $changed:path; $($id:ident = $name:literal: $default:expr, $domain:expr, $mode:literal, $about:literal;)*) => {$(
        #[doc = $about]
        pub(crate) static $id: $crate::sys::param::Param =
            $crate::sys::param::Param::new($name, $default, $domain, $changed);

        const _: () = {
            #[link_section = "__param"]
            #[used(compiler)]
            static ENTRY: $crate::sys::param::Entry =
                $crate::sys::param::Entry::new(concat!($name, "\0"), &$id, $mode);

            const ABOUT: &[u8] = concat!("parm=", $name, ":", $about, "\0").as_bytes();
            #[link_section = ".modinfo"]
            #[used(compiler)]
            static MODINFO: [u8; ABOUT.len()] = match ABOUT.first_chunk() {
                Some(text) => *text,
                None => [0; ABOUT.len()],
            };
        };
    )*};
}
pub(crate) use parameters;
