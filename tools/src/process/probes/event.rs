// SPDX-License-Identifier: GPL-2.0

//! What the probes' program is told, and what it tells.
//!
//! A record is a list of words. The first is the probe's cookie with the record's [`Kind`] in its
//! lowest bits, and the second is the thread.

/// What the program does at a probe.
pub mod duty {
    /// The call is ending. Otherwise it is beginning.
    pub const RETURN: i32 = 1 << 4;
    /// The probe is on a `ret`, so the return address is still on the stack.
    pub const AT_INSTRUCTION: i32 = 1 << 5;
    /// A call whose first argument is null does nothing.
    pub const SKIP_NULL: i32 = 1 << 6;
    /// Also report the word before the one that the first argument points to, or that word itself.
    pub const PEEK_BEFORE: i32 = 1 << 7;
    pub const PEEK_AT: i32 = 1 << 8;
    /// The result is left where the first argument points.
    pub const RESULT_BY_POINTER: i32 = 1 << 9;
    /// The record should be read at once.
    pub const URGENT: i32 = 1 << 10;
    /// The thread is traced, so a signal holds it until the records have been read.
    pub const MAY_HOLD: i32 = 1 << 11;
    /// Send a copy of the stack first.
    pub const COPY_STACK: i32 = 1 << 12;
    /// Report four arguments, and not only the first.
    pub const ALL_ARGUMENTS: i32 = 1 << 13;
}

/// The signal for that. No other has the code `SI_KERNEL`. If one gets through, because the thread blocks
/// it or the tracer has died, it does nothing by default, and handlers must expect idle ones anyway.
pub const HOLD_SIGNAL: i32 = libc::SIGCHLD;

#[derive(Clone, Copy)]
pub enum Kind {
    Entry,
    Frames,
    Return,
    Page,
    Stuck,
    Unsampled,
}

/// Identifies an address space. It is in the cookie's top bits, where no address has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpaceId(pub u16);

pub const SPACE_SHIFT: i32 = 48;
const HOOK_SHIFT: u32 = 16;

impl SpaceId {
    pub fn cookie(self, hook: usize, duties: i32) -> u64 {
        self.key(hook << HOOK_SHIFT) | duties as u64
    }

    /// The key of the rule for an address.
    pub fn key(self, address: usize) -> u64 {
        (u64::from(self.0) << SPACE_SHIFT) ^ address as u64
    }
}

pub struct Event<'a> {
    pub space: SpaceId,
    pub hook: usize,
    /// As the first process namespace numbers it.
    pub thread: u32,
    pub body: Body<'a>,
}

/// `sp` is the stack pointer on entry, which tells a call from those that it makes.
pub enum Body<'a> {
    Entry {
        sp: usize,
        /// Those that mean something to its hook.
        arguments: &'a [u64],
        peeked: usize,
    },
    /// Return addresses, innermost first. The call's end follows.
    Frames(&'a [u64]),
    /// A page of the stack. The event that it is for follows.
    Page(usize, &'a [u64]),
    /// The end of a call, with the last of its return addresses.
    Return {
        sp: usize,
        result: usize,
        frames: &'a [u64],
    },
    /// The end of a call whose last frame had no rule, with `sp` and `bp` in that frame.
    Stuck {
        sp: usize,
        result: usize,
        registers: (usize, usize),
    },
    /// The end of a call that sampling left out.
    Unsampled { sp: usize, result: usize },
}

impl<'a> Event<'a> {
    #[inline]
    pub fn parse(record: &'a [u64]) -> Option<Self> {
        const KINDS: [Kind; 6] = [
            Kind::Entry,
            Kind::Frames,
            Kind::Return,
            Kind::Page,
            Kind::Stuck,
            Kind::Unsampled,
        ];
        let (&[cookie, thread, sp, result], rest) = record.split_first_chunk()?;
        let (sp, result) = (sp as usize, result as usize);
        let body = match (KINDS.get(cookie as usize & 0xf)?, rest) {
            (Kind::Entry, arguments) => Body::Entry {
                sp,
                arguments,
                peeked: result,
            },
            (Kind::Frames, _) => Body::Frames(rest),
            (Kind::Page, _) => Body::Page(sp, rest),
            (Kind::Return, frames) => Body::Return { sp, result, frames },
            (Kind::Stuck, &[inner_sp, bp]) => Body::Stuck {
                sp,
                result,
                registers: (inner_sp as usize, bp as usize),
            },
            (Kind::Unsampled, _) => Body::Unsampled { sp, result },
            _ => return None,
        };
        Some(Self {
            space: SpaceId((cookie >> SPACE_SHIFT) as u16),
            hook: (cookie >> HOOK_SHIFT) as u32 as usize,
            thread: thread as u32,
            body,
        })
    }
}
