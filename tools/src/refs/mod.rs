// SPDX-License-Identifier: GPL-2.0

//! Which stacks take references that they do not drop.
//!
//! A [`subject`] says what to watch, and the module makes a [`recording`] of it. Each object's
//! writes become a [`history`] of gets and puts, [`pairing`] matches those by their [`likeness`],
//! and what is left over is the [`verdict`], which [`text`] shows. Where no get is to blame, the
//! last [`uses`] of an object may be.

mod history;
mod likeness;
mod pairing;
pub mod recording;
pub mod subject;
pub mod text;
pub mod uses;
pub mod verdict;

#[cfg(test)]
mod tests;
