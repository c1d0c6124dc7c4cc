// SPDX-License-Identifier: GPL-2.0

//! Tests of `src/engine`, with a module for each of its files, and of the reading of x86 prologues.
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
mod huge;
mod intern;
mod likeness;
mod line;
mod mark;
mod numbers;
mod pace;
mod paths;
mod prologue;
mod ranges;
mod ration;
mod record;
mod refs;
mod report;
mod request;
mod seeds;
mod symbol;
mod tally;
mod ties;
mod unwind;
mod verdict;
