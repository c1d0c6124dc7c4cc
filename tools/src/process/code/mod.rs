// SPDX-License-Identifier: GPL-2.0

//! The programs and libraries that a process runs: their functions, frames and instructions.

mod binary;
mod frames;
mod instructions;

pub use binary::Binary;
pub use frames::{Base, Cursor, Rule};

use crate::engine::ranges::{self, Span};
use std::sync::Arc;

/// A part of a file that a process has mapped as code.
#[derive(Clone)]
pub struct Loaded {
    pub span: Span,
    pub offset: usize,
    pub binary: Arc<Binary>,
}

impl AsRef<Span> for Loaded {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

/// An address in a file, as that was linked.
#[derive(Clone)]
pub struct Place {
    pub binary: Arc<Binary>,
    pub address: usize,
}

/// All that a process has mapped as code, sorted.
#[derive(Clone, Default)]
pub struct Layout(pub Vec<Loaded>);

impl Layout {
    pub fn place(&self, address: usize) -> Option<Place> {
        let loaded = &self.0[ranges::find(&self.0, address)?];
        let offset = (address - loaded.span.start).checked_add(loaded.offset)?;
        Some(Place {
            address: loaded.binary.address_of(offset)?,
            binary: loaded.binary.clone(),
        })
    }

    /// How to leave the frame that will go on at `pc`, once the call before that has returned.
    pub fn rule(&self, pc: usize) -> Option<Rule> {
        let Place { binary, address } = self.place(pc)?;
        (binary.frames.rule(address.wrapping_sub(1)))
            .or_else(|| binary.rule_from_code(address).filter(Rule::suits_a_call))
    }

    /// The same for a thread that was stopped at `pc`.
    pub fn first_rule(&self, pc: usize) -> Option<Rule> {
        let Place { binary, address } = self.place(pc)?;
        (binary.frames.rule(address)).or_else(|| binary.rule_from_code(address))
    }

    /// Where a file's offset is in the process.
    pub fn address_of(&self, binary: &Arc<Binary>, offset: usize) -> Option<usize> {
        self.0.iter().find_map(|loaded| {
            let within = offset.checked_sub(loaded.offset)?;
            (Arc::ptr_eq(&loaded.binary, binary) && within < loaded.span.size())
                .then(|| loaded.span.start + within)
        })
    }
}
