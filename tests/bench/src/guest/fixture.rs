// SPDX-License-Identifier: GPL-2.0

//! The loads of the `kmemleak-bench` module. Each takes a number of objects.

use super::system;
use anyhow::Result;

pub fn load() -> Result<()> {
    system::modprobe("kmemleak-bench", &[])
}

fn run(load: &str, count: u64) -> Result<()> {
    system::write(
        &format!("/sys/kernel/debug/kmemleak-bench/{load}"),
        &count.to_string(),
    )
}

/// Allocates and frees one object after another.
pub fn pair(count: u64) -> Result<()> {
    run("pair", count)
}

/// Like [`pair`], from each of 1,024 stacks in turn.
pub fn stacks(count: u64) -> Result<()> {
    run("stacks", count)
}

/// Allocates objects of many sizes, then frees them all.
pub fn mixed(count: u64) -> Result<()> {
    run("mixed", count)
}

/// Frees the objects that are held, and holds new ones.
pub fn hold(count: u64) -> Result<()> {
    run("hold", count)
}

pub fn leak(count: u64) -> Result<()> {
    run("leak", count)
}
