// SPDX-License-Identifier: GPL-2.0

//! Error numbers.

use core::convert::Infallible;
use core::fmt;
use core::num::NonZeroI32;

use crate::alloc::AllocError;
use crate::bindings;
use crate::ffi::c_int;

/// A negative error number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(NonZeroI32);

/// A result whose error is by default an [`Error`].
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

macro_rules! codes {
    ($($name:ident)*) => {
        /// The errors that have names here.
        #[allow(missing_docs)]
        pub mod code {
            use super::{bindings, Error, NonZeroI32};

            $(pub const $name: Error = Error(NonZeroI32::new(-(bindings::$name as i32)).unwrap());)*
        }

        impl fmt::Debug for Error {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(code::$name => out.write_str(stringify!($name)),)*
                    _ => write!(out, "Error({})", self.0),
                }
            }
        }
    };
}

codes! {
    E2BIG EAGAIN EBUSY EEXIST EFAULT EINTR EINVAL EIO ENODEV ENOENT ENOMEM ENOSPC ENOTDIR ENOTTY
    EPERM ERANGE ERESTARTSYS
}

impl Error {
    /// `EINVAL` for a number that is no error's.
    pub fn from_errno(errno: c_int) -> Self {
        let is_error = (-(bindings::MAX_ERRNO as c_int)..0).contains(&errno);
        (NonZeroI32::new(errno).filter(|_| is_error)).map_or(code::EINVAL, Self)
    }

    /// The negative number.
    pub fn to_errno(self) -> c_int {
        self.0.get()
    }

    /// As C's `ERR_PTR`.
    pub fn to_ptr<T>(self) -> *mut T {
        core::ptr::without_provenance_mut(self.to_errno() as usize)
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

impl From<fmt::Error> for Error {
    fn from(_: fmt::Error) -> Self {
        code::EINVAL
    }
}

impl From<Infallible> for Error {
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

/// An error if `status` is negative.
pub fn to_result(status: c_int) -> Result {
    match status {
        ..0 => Err(Error::from_errno(status)),
        _ => Ok(()),
    }
}

/// An error if `pointer` is from `ERR_PTR`.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    match pointer.addr() >= (bindings::MAX_ERRNO as usize).wrapping_neg() {
        true => Err(Error::from_errno(pointer.addr() as c_int)),
        false => Ok(pointer),
    }
}

/// Runs `work`, and gives its result as C would.
pub fn from_result<T: From<i16>, F: FnOnce() -> Result<T>>(work: F) -> T {
    work().unwrap_or_else(|error| T::from(error.to_errno() as i16))
}
