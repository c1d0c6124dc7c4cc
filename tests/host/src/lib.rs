// SPDX-License-Identifier: GPL-2.0

//! Tests of `src/engine`, with a module for each of its files.
//!
//! A property test that fails names its seed. `KMEMLEAK_SEED=N cargo test` runs that case alone.

#![cfg(test)]

// Some of it is used only by the rest of the kernel module.
#[allow(dead_code)]
#[path = "../../../src/engine/mod.rs"]
mod engine;

mod backtrace;
mod command;
mod escape;
mod geometry;
mod intern;
mod line;
mod mark;
mod pace;
mod ranges;
mod ration;
mod record;
mod report;
mod request;
mod seeds;
mod symbol;
mod unwind;
mod verdict;
