// SPDX-License-Identifier: GPL-2.0

//! What keeps growing, by cause.

mod fold;
mod nature;
mod processes;
mod samples;

pub use fold::{Cause, fold};
pub use nature::Nature;
pub use processes::Processes;
pub use samples::{Rising, Samples};
