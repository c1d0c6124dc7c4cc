// SPDX-License-Identifier: GPL-2.0

//! A name for a leak that survives a reboot, KASLR and a rebuild.

use crate::model::Stack;
use crate::{allocators, blame};

/// Few enough to be in any 16-frame backtrace, however many frames the allocator took.
pub(super) const DEPTH: usize = 10;

/// What lies beyond one of these is whatever the interrupt happened to hit.
fn is_interrupt_entry(function: &str) -> bool {
    ["handle_softirqs", "__do_softirq"].contains(&function) || function.starts_with("asm_")
}

/// A 64-bit FNV-1a hash of the callers' function and module names, in hexadecimal.
///
/// People keep these in bug trackers and alert rules, so the recipe must not change. It leaves out
/// what depends on the reader: debug info, and the detector's list of wrappers.
pub fn fingerprint(stack: &Stack) -> String {
    let mut text = String::with_capacity(256);
    for frame in allocators::skip(&stack.frames).iter().take(DEPTH) {
        let function = if frame.symbol.is_some() {
            frame.borrow_function()
        } else {
            "?".into()
        };
        if is_interrupt_entry(&function) {
            break;
        }
        text.extend([&function, " ", frame.module.as_deref().unwrap_or(""), "\n"]);
    }
    hash(&text)
}

/// Whether the fingerprint names the code that leaked. Unrelated leaks share one if their frames
/// were lost, are bare addresses, or are all the allocator's and its wrappers' up to a cut.
pub fn is_telling(stack: &Stack) -> bool {
    if stack.is_of_process() {
        return (stack.site.as_ref()).is_some_and(|site| site.offset.is_some());
    }
    let frames = allocators::skip(&stack.frames);
    let skipped = stack.frames.len() - frames.len();
    let before_gap = stack.frames.iter().take_while(|frame| !frame.after_gap);
    let usable = before_gap.count().saturating_sub(skipped).min(DEPTH);
    (blame::FOR_TEXT.caller(&frames[..usable]))
        .is_some_and(|caller| caller.symbol.is_some() && !is_interrupt_entry(&caller.function()))
}

/// Any text's id, in the same form.
pub fn hash(text: &str) -> String {
    let hash = text.bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    format!("{hash:016x}")
}
