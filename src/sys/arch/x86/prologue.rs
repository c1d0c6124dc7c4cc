// SPDX-License-Identifier: GPL-2.0

//! The first instructions of a function. This is safe code on `core` alone, for the host's tests.

/// Enough for any that [`saved_registers`] understands.
pub(crate) const BYTES: usize = 64;

/// How many of the words below a function's return address are sure to be its caller's registers.
///
/// It stops counting at the first instruction that it does not know.
pub(crate) fn saved_registers(code: &[u8]) -> usize {
    const LANDING_PAD: [u8; 4] = [0xf3, 0x0f, 0x1e, 0xfa];
    /// What takes its place where no indirect call may land.
    const SEALED: [[u8; 4]; 2] = [[0x66, 0x0f, 0x1f, 0x00], [0x0f, 0x1f, 0x40, 0xd6]];
    /// The place for a tracer's call. A part that the compiler has split off has none.
    const ENTRY: [u8; 5] = [0x0f, 0x1f, 0x44, 0x00, 0x00];

    let after_pad = ([LANDING_PAD].iter().chain(&SEALED)).find_map(|pad| code.strip_prefix(pad));
    let Some(mut code) = after_pad.unwrap_or(code).strip_prefix(&ENTRY) else {
        return 0;
    };
    let mut saved = 0u32;
    loop {
        // None of the moves writes to memory or to `rsp`, which has the number 4.
        let (pushed, rest) = match code {
            [push @ (0x53 | 0x55), rest @ ..] => (1 << (push & 7), rest),
            [0x41, push @ 0x54..=0x57, rest @ ..] => (1 << (8 + (push & 7)), rest),
            [0x48 | 0x4c, 0x89, to @ 0xc0..=0xff, rest @ ..] if to & 7 != 4 => (0, rest),
            [0x49 | 0x4d, 0x89, 0xc0..=0xff, rest @ ..] => (0, rest),
            [0x48, 0xc7, to @ 0xc0..=0xc7, _, _, _, _, rest @ ..] if to & 7 != 4 => (0, rest),
            [0xb8..=0xba | 0xbe | 0xbf, _, _, _, _, rest @ ..] => (0, rest),
            [0x31, to @ 0xc0..=0xff, rest @ ..] if to & 7 != 4 => (0, rest),
            [0x45, 0x31, 0xc0..=0xff, rest @ ..] => (0, rest),
            [0x41, 0xb8..=0xbf, _, _, _, _, rest @ ..] => (0, rest),
            // A load of a variable, which may be this CPU's.
            [0x48 | 0x4c, 0x8b, from, _, _, _, _, rest @ ..]
            | [0x65, 0x48 | 0x4c, 0x8b, from, _, _, _, _, rest @ ..]
                if from & 0xc7 == 5 && *from != 0x25 =>
            {
                (0, rest)
            }
            // `lea` to one of r8 to r15, with one register and a short offset.
            [0x4c | 0x4d, 0x8d, from @ 0x40..=0x7f, _, rest @ ..] if from & 7 != 4 => (0, rest),
            _ => break,
        };
        // A register that is pushed again is an argument.
        if saved & pushed != 0 {
            break;
        }
        (saved, code) = (saved | pushed, rest);
    }
    saved.count_ones() as usize
}
