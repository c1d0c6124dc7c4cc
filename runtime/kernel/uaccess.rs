// SPDX-License-Identifier: GPL-2.0

//! The memory of the process that made a system call.

use core::mem::MaybeUninit;

use crate::alloc::{Allocator, Flags, Vec};
use crate::bindings;
use crate::error::{code::EFAULT, Result};
use crate::transmute::{AsBytes, FromBytes};

/// An address in user space, which may be anything.
#[derive(Clone, Copy)]
pub struct UserPtr(usize);

impl UserPtr {
    /// Wraps it.
    pub fn from_addr(address: usize) -> Self {
        Self(address)
    }
}

/// So many bytes there.
#[derive(Clone, Copy)]
pub struct UserSlice(usize, usize);

/// Reads on from where it left off.
pub struct UserSliceReader(UserSlice);

/// Writes on from where it left off.
pub struct UserSliceWriter(UserSlice);

impl UserSlice {
    /// Nothing is checked until they are used.
    pub fn new(start: UserPtr, length: usize) -> Self {
        Self(start.0, length)
    }

    /// Appends them all to `list`.
    pub fn read_all<A: Allocator>(mut self, list: &mut Vec<u8, A>, flags: Flags) -> Result {
        let (start, length) = (list.len(), self.1);
        list.resize(start.saturating_add(length), 0, flags)?;
        // SAFETY: The list has that many bytes from there.
        unsafe { self.copy_to(list[start..].as_mut_ptr(), length) }
            .inspect_err(|_| list.truncate(start))
    }

    /// For writing.
    pub fn writer(self) -> UserSliceWriter {
        UserSliceWriter(self)
    }

    /// For reading and writing, each from the start.
    pub fn reader_writer(self) -> (UserSliceReader, UserSliceWriter) {
        (UserSliceReader(self), UserSliceWriter(self))
    }

    /// Cuts off the first `size` bytes, and gives their address.
    fn take(&mut self, size: usize) -> Result<usize> {
        let start = self.0;
        *self = Self(
            start.wrapping_add(size),
            self.1.checked_sub(size).ok_or(EFAULT)?,
        );
        Ok(start)
    }

    /// # Safety
    ///
    /// `to` is valid for writing `size` bytes.
    unsafe fn copy_to(&mut self, to: *mut u8, size: usize) -> Result {
        let from = self.take(size)? as *const _;
        // SAFETY: That is what the caller promises, and this checks the other address.
        match unsafe { bindings::rust_helper_copy_from_user(to.cast(), from, size) } {
            0 => Ok(()),
            _ => Err(EFAULT),
        }
    }
}

impl UserSliceReader {
    /// The next `T`.
    pub fn read<T: FromBytes>(&mut self) -> Result<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: The value has that size. After a success all of it is set, and so a valid `T`.
        unsafe {
            self.0.copy_to(value.as_mut_ptr().cast(), size_of::<T>())?;
            Ok(value.assume_init())
        }
    }
}

impl UserSliceWriter {
    /// Puts a `T` next.
    pub fn write<T: AsBytes>(&mut self, value: &T) -> Result {
        let (to, from) = (
            self.0.take(size_of::<T>())? as *mut _,
            core::ptr::from_ref(value),
        );
        // SAFETY: All of the value's bytes can be read, and this checks the other address.
        match unsafe { bindings::rust_helper_copy_to_user(to, from.cast(), size_of::<T>()) } {
            0 => Ok(()),
            _ => Err(EFAULT),
        }
    }
}
