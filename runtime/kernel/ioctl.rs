// SPDX-License-Identifier: GPL-2.0

//! The numbers of ioctls.

#![allow(non_snake_case)]

use crate::bindings::{
    _IOC_DIRSHIFT, _IOC_READ, _IOC_SIZEMASK, _IOC_SIZESHIFT, _IOC_TYPESHIFT, _IOC_WRITE,
};

const fn number<T>(direction: u32, family: u32, number: u32) -> u32 {
    const { assert!(size_of::<T>() <= _IOC_SIZEMASK as usize) };
    let size = size_of::<T>() as u32;
    (direction << _IOC_DIRSHIFT) | (size << _IOC_SIZESHIFT) | (family << _IOC_TYPESHIFT) | number
}

/// One that gives a `T`.
pub const fn _IOR<T>(family: u32, which: u32) -> u32 {
    number::<T>(_IOC_READ, family, which)
}

/// One that takes a `T` and gives it back.
pub const fn _IOWR<T>(family: u32, which: u32) -> u32 {
    number::<T>(_IOC_READ | _IOC_WRITE, family, which)
}
