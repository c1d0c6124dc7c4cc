// SPDX-License-Identifier: GPL-2.0

//! A name for a leak that survives a reboot, KASLR and a rebuild.

use crate::allocators;
use crate::model::Stack;

/// Few enough to be in any 16-frame backtrace, however many frames the allocator took.
const DEPTH: usize = 10;

/// What lies beyond one of these is whatever the interrupt happened to hit.
fn is_interrupt_entry(function: &str) -> bool {
    ["handle_softirqs", "__do_softirq"].contains(&function) || function.starts_with("asm_")
}

/// A 64-bit FNV-1a hash of the callers' function and module names, in hexadecimal.
///
/// People keep these in bug trackers and alert rules, so the recipe must not change. It leaves out
/// what depends on the reader: debug info, and the detector's list of wrappers.
pub fn fingerprint(stack: &Stack) -> String {
    let mut text = String::new();
    for frame in allocators::skip(&stack.frames).iter().take(DEPTH) {
        let function = if frame.symbol.is_some() {
            frame.function()
        } else {
            "?".into()
        };
        if is_interrupt_entry(&function) {
            break;
        }
        text += &format!("{function} {}\n", frame.module.as_deref().unwrap_or(""));
    }
    let hash = text.bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    format!("{hash:016x}")
}
