// SPDX-License-Identifier: GPL-2.0

//! rustc wants a crate by this name. The kernel exports `memcpy` and its kin, and if the code
//! ever needs another routine, modpost names it.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_builtins]
#![no_std]
