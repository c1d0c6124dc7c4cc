// SPDX-License-Identifier: GPL-2.0

//! Types that can pass as bytes.

/// A type that can be made from any bytes.
///
/// # Safety
///
/// Every pattern of bits is a value.
pub unsafe trait FromBytes {}

/// A type whose bytes can be shown.
///
/// # Safety
///
/// It has no padding, and no pointer into the kernel.
pub unsafe trait AsBytes {}

// SAFETY: It is an integer.
unsafe impl AsBytes for u64 {}
