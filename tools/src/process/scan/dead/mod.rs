// SPDX-License-Identifier: GPL-2.0

//! Memory whose pointers hold nothing: allocators' free lists and bookkeeping, and old stack frames.
//!
//! A stripped allocator names none of its variables, so they are known by their shapes. A shape that
//! is not recognised stays a root, which can hide a leak but cannot invent one.

mod glibc;
mod jemalloc;
mod musl;
mod stacks;

pub use jemalloc::present_remnants;
pub use stacks::Stacks;

use super::pause::Deadline;
use super::pointers::Pointers;
use crate::engine::ranges::Span;
use crate::process::hooks::Family;
use anyhow::Result;
use std::collections::BTreeMap;

/// What marks an allocator's structures, noticed as memory is read.
pub struct Landmarks {
    /// Each allocator, and the name of its file.
    allocators: Vec<(Family, String)>,
    /// Copies of the pages that begin one.
    pages: BTreeMap<usize, Vec<usize>>,
    /// By page; see [`jemalloc::cache_end`].
    cache_ends: BTreeMap<usize, usize>,
}

fn update<T>(map: &mut BTreeMap<usize, T>, page: usize, value: Option<T>) {
    match value {
        Some(value) => map.insert(page, value),
        None => map.remove(&page),
    };
}

impl Landmarks {
    pub fn new(allocators: Vec<(Family, String)>) -> Self {
        Self {
            allocators,
            pages: BTreeMap::new(),
            cache_ends: BTreeMap::new(),
        }
    }

    fn has(&self, family: Family) -> bool {
        self.allocators.iter().any(|it| it.0 == family)
    }

    pub fn see(&mut self, address: usize, page: &[usize]) {
        let mut is_landmark = self.has(Family::Musl) && musl::is_landmark(page);
        if self.has(Family::Jemalloc) {
            is_landmark |= jemalloc::is_landmark(address, page);
            update(
                &mut self.cache_ends,
                address,
                jemalloc::cache_end(address, page),
            );
        }
        update(&mut self.pages, address, is_landmark.then(|| page.to_vec()));
    }

    /// Those that are still there.
    fn pages<'a>(&'a self, memory: &'a Pointers<'_>) -> impl Iterator<Item = (usize, &'a [usize])> {
        let pages = self
            .pages
            .iter()
            .map(|(address, page)| (*address, &page[..]));
        pages.filter(|(address, _)| memory.is_in_use(*address))
    }
}

/// The process must be stopped, and `memory` up to date. See [`jemalloc::find_dead`] for `remnants`.
pub fn of_allocators(
    memory: &Pointers<'_>,
    remnants: Option<&[usize]>,
    deadline: Deadline,
) -> Result<Vec<Span>> {
    let (landmarks, mut dead) = (&memory.landmarks, Vec::new());
    for (family, file) in &landmarks.allocators {
        deadline.check()?;
        match family {
            Family::Glibc => glibc::find_dead(memory, file, &mut dead),
            Family::Jemalloc => jemalloc::find_dead(memory, remnants, &mut dead),
            Family::Musl => {
                for (address, page) in landmarks.pages(memory).filter(|it| musl::is_landmark(it.1))
                {
                    deadline.check()?;
                    musl::find_dead(memory, address, page, &mut dead);
                }
            }
            Family::Tcmalloc | Family::Other => {}
        }
    }
    Ok(dead)
}
