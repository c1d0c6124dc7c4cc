// SPDX-License-Identifier: GPL-2.0

//! How to step from a frame to its caller's, from `.eh_frame`.

use crate::engine::WORD;
use crate::engine::ranges::{self, Span};
use addr2line::gimli::{
    self, BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameOffset, Operation, RegisterRule,
    UnwindContext, UnwindSection, X86_64,
};

/// What a frame's end is counted from. The probes' program knows these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Sp = 0,
    Bp = 1,
    /// The end is stored near `bp`, in a function that has aligned its stack.
    StoredAtBp = 2,
    /// There is no caller.
    Outermost = 3,
    /// No rule can say, as for a signal's frame or generated code.
    Unknown = 4,
}

/// A frame ends just after its return address, where the caller's `sp` is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub base: Base,
    pub offset: i32,
    /// How far below the end the caller's `bp` is saved, or 0 if it is still in the register.
    pub saved_bp: u16,
}

/// Where a walk has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    pub pc: usize,
    pub sp: usize,
    pub bp: usize,
}

impl Rule {
    pub const UNKNOWN: Self = Self::last(Base::Unknown);

    const fn last(base: Base) -> Self {
        Self {
            base,
            offset: 0,
            saved_bp: 0,
        }
    }

    /// As the probes' program reads it: the offset, `saved_bp` at byte 4, and the base at byte 6.
    pub fn pack(self) -> u64 {
        u64::from(self.offset as u32)
            | (u64::from(self.saved_bp) << 32)
            | ((self.base as u64) << 48)
    }

    pub fn is_last(self) -> bool {
        matches!(self.base, Base::Outermost | Base::Unknown)
    }

    /// The stack is aligned to 16 bytes at every call.
    pub fn suits_a_call(&self) -> bool {
        self.offset % 16 == 0
    }

    /// The caller's frame. The probes' program takes the same step.
    pub fn step(self, at: Cursor, read: impl Fn(usize) -> Option<usize>) -> Option<Cursor> {
        let from = |base: usize| base.wrapping_add_signed(self.offset as isize);
        let sp = match self.base {
            Base::Sp => from(at.sp),
            Base::Bp => from(at.bp),
            Base::StoredAtBp => read(from(at.bp))?,
            Base::Outermost | Base::Unknown => return None,
        };
        let bp = match (self.base, self.saved_bp) {
            (Base::StoredAtBp, _) => read(at.bp)?,
            (_, 0) => at.bp,
            (_, below) => read(sp.wrapping_sub(below.into()))?,
        };
        let pc = read(sp.wrapping_sub(WORD))?;
        (pc != 0).then_some(Cursor { pc, sp, bp })
    }
}

/// A function's addresses, and where its description is.
struct Entry(Span, usize);

impl AsRef<Span> for Entry {
    fn as_ref(&self) -> &Span {
        &self.0
    }
}

#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    bases: BaseAddresses,
    /// Sorted. A static program has no such table of its own.
    index: Vec<Entry>,
}

type Section<'a> = EhFrame<gimli::EndianSlice<'a, gimli::LittleEndian>>;

impl Frames {
    pub fn new(bytes: Vec<u8>, address: u64) -> Self {
        let bases = BaseAddresses::default().set_eh_frame(address);
        let section = Section::new(&bytes, gimli::LittleEndian);
        let (mut entries, mut index) = (section.entries(&bases), Vec::new());
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry {
                index.extend(partial.parse(Section::cie_from_offset).ok().map(|fde| {
                    let span = Span::new(fde.initial_address() as usize, fde.len() as usize);
                    Entry(span, fde.offset())
                }));
            }
        }
        index.sort_unstable_by_key(|entry| entry.0);
        Self {
            bytes,
            bases,
            index,
        }
    }

    fn entry(&self, address: usize) -> Option<&Entry> {
        self.index.get(ranges::find(&self.index, address)?)
    }

    pub fn extent(&self, address: usize) -> Option<Span> {
        self.entry(address).map(|entry| entry.0)
    }

    /// Gives `None` only if the section does not cover the address.
    pub fn rule(&self, address: usize) -> Option<Rule> {
        let offset = self.entry(address)?.1;
        Some(self.translate(offset, address).unwrap_or(Rule::UNKNOWN))
    }

    fn translate(&self, offset: usize, address: usize) -> Option<Rule> {
        let section = Section::new(&self.bytes, gimli::LittleEndian);
        let fde =
            section.fde_from_offset(&self.bases, EhFrameOffset(offset), Section::cie_from_offset);
        let (fde, mut context) = (fde.ok()?, UnwindContext::new());
        let row = fde.unwind_info_for_address(&section, &self.bases, &mut context, address as u64);
        let row = row.ok()?;
        match row.register(X86_64::RA) {
            RegisterRule::Offset(-8) => {}
            RegisterRule::Undefined => return Some(Rule::last(Base::Outermost)),
            _ => return None,
        }
        let (base, offset) = match *row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => match register {
                X86_64::RSP => (Base::Sp, offset),
                X86_64::RBP => (Base::Bp, offset),
                _ => return None,
            },
            CfaRule::Expression(expression) => {
                let encoding = fde.cie().encoding();
                let mut steps = expression.get(&section).ok()?.operations(encoding);
                match [steps.next().ok()?, steps.next().ok()?, steps.next().ok()?] {
                    [
                        Some(Operation::RegisterOffset {
                            register: X86_64::RBP,
                            offset,
                            ..
                        }),
                        Some(Operation::Deref { .. }),
                        None,
                    ] => (Base::StoredAtBp, offset),
                    _ => return None,
                }
            }
        };
        let saved_bp = match row.register(X86_64::RBP) {
            RegisterRule::Offset(offset) => offset.checked_neg()?.try_into().ok()?,
            _ => 0,
        };
        Some(Rule {
            base,
            offset: offset.try_into().ok()?,
            saved_bp,
        })
    }
}
