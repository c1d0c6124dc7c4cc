// SPDX-License-Identifier: GPL-2.0

//! Memory whose pointers hold nothing: allocators' free lists and bookkeeping, and old stack frames.
//!
//! A stripped allocator names none of its variables, so they are known by their shapes. A shape that
//! is not recognised stays a root, which can hide a leak but cannot invent one.

mod glibc;
mod jemalloc;
mod musl;
mod stacks;

pub use jemalloc::cache_in;
pub use stacks::Stacks;

use super::pause::Deadline;
use super::pointers::Pointers;
use crate::engine::ranges::Span;
use crate::process::hooks::Family;
use anyhow::Result;
use std::collections::BTreeMap;

/// Copies of the pages that begin an allocator's structures, noticed as memory is read.
pub struct Landmarks {
    /// Each allocator, and the name of its file.
    allocators: Vec<(Family, String)>,
    pages: BTreeMap<usize, Vec<usize>>,
}

fn is_landmark(family: Family, address: usize, page: &[usize]) -> bool {
    match family {
        Family::Jemalloc => jemalloc::is_landmark(address, page),
        Family::Musl => musl::is_landmark(page),
        _ => false,
    }
}

impl Landmarks {
    pub fn new(allocators: Vec<(Family, String)>) -> Self {
        let pages = BTreeMap::new();
        Self { allocators, pages }
    }

    pub fn see(&mut self, address: usize, page: &[usize]) {
        match (self.allocators.iter()).any(|it| is_landmark(it.0, address, page)) {
            true => self.pages.insert(address, page.to_vec()),
            false => self.pages.remove(&address),
        };
    }
}

/// The process must be stopped, and `memory` up to date.
pub fn of_allocators(memory: &Pointers<'_>, deadline: Deadline) -> Result<Vec<Span>> {
    let (Landmarks { allocators, pages }, mut dead) = (&memory.landmarks, Vec::new());
    for &(family, ref file) in allocators {
        if family == Family::Glibc {
            glibc::find_dead(memory, file, &mut dead);
        }
        for (&address, page) in pages {
            deadline.check()?;
            match family {
                _ if !memory.is_in_use(address) || !is_landmark(family, address, page) => {}
                Family::Musl => musl::find_dead(memory, address, page, &mut dead),
                _ => dead.extend(jemalloc::dead_at(memory, address, page)),
            }
        }
    }
    Ok(dead)
}
