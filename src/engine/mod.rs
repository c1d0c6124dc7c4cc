// SPDX-License-Identifier: GPL-2.0

//! The detector's algorithms and formats.
//!
//! This is safe code on `core` alone, so the same files also build on the host, where
//! `tests/host` holds them to simple models.

#![forbid(unsafe_code)]

pub(crate) mod backtrace;
pub(crate) mod command;
pub(crate) mod escape;
pub(crate) mod fragment;
pub(crate) mod geometry;
pub(crate) mod huge;
pub(crate) mod intern;
pub(crate) mod likeness;
pub(crate) mod line;
pub(crate) mod mark;
pub(crate) mod numbers;
pub(crate) mod pace;
pub(crate) mod paths;
pub(crate) mod ranges;
pub(crate) mod ration;
pub(crate) mod record;
pub(crate) mod refs;
pub(crate) mod report;
pub(crate) mod request;
pub(crate) mod slots;
pub(crate) mod symbol;
pub(crate) mod tally;
pub(crate) mod ties;
pub(crate) mod unwind;
pub(crate) mod verdict;
pub(crate) mod wrappers;

pub(crate) const PAGE_SHIFT: usize = 12;
pub(crate) const PAGE_SIZE: usize = 1 << PAGE_SHIFT;
pub(crate) const WORD: usize = core::mem::size_of::<usize>();
pub(crate) const PAGE_WORDS: usize = PAGE_SIZE / WORD;

/// Whether so many words from `address` lie within one page.
#[inline(always)]
pub(crate) fn is_in_one_page(address: usize, words: usize) -> bool {
    words <= (PAGE_SIZE - address % PAGE_SIZE) / WORD
}
