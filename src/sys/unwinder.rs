// SPDX-License-Identifier: GPL-2.0

//! Backtraces of the running code: from a remembered walk, from cached rules where they are sure,
//! and otherwise from the kernel's unwinder.

use core::marker::PhantomData;
use core::sync::atomic::{AtomicU64, Ordering};

use kernel::prelude::*;

pub(crate) use super::arch::here;
use super::constants::{IRQ_STACK_SIZE, MODULES_VADDR, THREAD_SIZE};
use super::cpu::PerCpu;
use super::private::{self, PrivateBox};
use super::symbols::{self, Variables};
use super::watch::{self, Module};
use super::{arch, glue, read, task, tracepoint};
use crate::engine::backtrace::{Ip, MAX_DEPTH};
use crate::engine::paths::{Paths, Root, Trail};
use crate::engine::ranges::Span;
use crate::engine::record::StackId;
use crate::engine::unwind::{
    self, Bench, Frame, Links, Offsets, Rule, Rules, Stack, Unsure, Walk, Window,
};
use crate::engine::WORD;

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Rules {}
// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Paths {}
// SAFETY: It holds only integers.
unsafe impl Zeroable for Bench {}

/// The part of the running code's own stack that is in use.
///
/// # Invariants
///
/// The `size` bytes from `start`, and a word more, are on the stack that the holder runs on.
#[derive(Clone, Copy)]
pub(crate) struct OwnStack {
    start: usize,
    size: usize,
    _not_send: PhantomData<*const ()>,
}

impl Window for OwnStack {
    #[inline(always)]
    fn at(&self, offset: usize) -> Option<usize> {
        if offset >= self.size {
            return None;
        }
        // SAFETY: By the invariant, the word is on the current stack.
        Some(unsafe { arch::stack_word(self.start, offset) })
    }

    /// KASAN would take a stale guess for a bug. Otherwise the compiler can load and compare in one.
    #[cfg(not(CONFIG_KASAN))]
    #[inline(always)]
    fn has(&self, offset: usize, ip: Ip) -> bool {
        let place = self.start.wrapping_add(offset) as *const Ip;
        // SAFETY: By the invariant, the word is on the current stack. Its low half comes first.
        offset < self.size && unsafe { place.read_unaligned() } == ip
    }

    #[inline(always)]
    fn from(&self, start: usize) -> Option<Self> {
        let size = self.size.checked_sub(start.wrapping_sub(self.start))?;
        // INVARIANT: It ends where this one does, and begins no lower.
        Some(Self {
            start,
            size,
            ..*self
        })
    }
}

impl Stack for OwnStack {
    #[inline(always)]
    fn word(&self, address: usize) -> Option<usize> {
        self.at(address.wrapping_sub(self.start))
    }

    #[inline(always)]
    fn record(&self, bp: usize) -> Option<(usize, usize)> {
        // The rotation puts a pointer that is not aligned out of range.
        let index = bp.wrapping_sub(self.start).rotate_right(WORD.ilog2());
        // SAFETY: By the invariant, both words are on the current stack.
        (index < self.size / WORD).then(|| unsafe { arch::frame_record(bp) })
    }
}

/// What became of the backtraces taken so far.
#[derive(Default)]
pub(crate) struct Counts<T> {
    /// Those that were remembered.
    pub(crate) recalled: T,
    /// The others.
    pub(crate) walked: T,
    /// Rules that had to be learned.
    pub(crate) learned: T,
    pub(crate) fallbacks: T,
    pub(crate) checked: T,
    pub(crate) mismatches: T,
}

// SAFETY: It holds only atomic integers.
unsafe impl Zeroable for Counts<AtomicU64> {}

/// Takes backtraces, in any context.
pub(crate) struct Unwinder {
    pub(crate) paths: PrivateBox<Paths>,
    rules: PrivateBox<Rules>,
    bench: PrivateBox<Bench>,
    counts: PerCpu<Counts<AtomicU64>>,
    own_code: Span,
    dispatchers: [Span; 8],
    irq_stack_top: usize,
}

impl Unwinder {
    pub(crate) fn new(variables: &Variables) -> Result<Self> {
        let mut bench = private::zeroed::<Bench>()?;
        bench.lay_out();
        Ok(Self {
            paths: private::zeroed()?,
            rules: private::zeroed()?,
            bench,
            counts: PerCpu::new()?,
            own_code: Module::this().text,
            dispatchers: tracepoint::dispatchers()?,
            irq_stack_top: variables.irq_stack_top,
        })
    }

    pub(crate) fn is_own_code(&self, ip: Ip) -> bool {
        self.own_code.contains(ip.address())
    }

    fn is_hidden(&self, ip: usize) -> bool {
        self.own_code.contains(ip) || self.dispatchers.iter().any(|code| code.contains(ip))
    }

    /// The stack that a walk from `start`, a frame of the running code, gave before.
    #[inline(always)]
    pub(crate) fn recall(&self, root: Root, Frame { ip, sp, bp }: Frame) -> Option<StackId> {
        let (ip, stack) = (Ip::new(ip), self.own_stack(sp));
        let found = if cfg!(CONFIG_UNWINDER_ORC) {
            self.paths.recall(
                root,
                ip,
                Offsets {
                    stack,
                    first_bp: bp,
                },
            )
        } else {
            // Otherwise a stack whose bounds are not known would pass for one that ends here.
            stack.record(bp)?;
            self.paths.recall(root, ip, Links { stack, bp })
        };
        found.inspect(|_| self.counts.bump(|counts| &counts.recalled))
    }

    /// Fills `frames` from `start`, a frame of the running code, leaving out the hooks.
    #[inline(always)]
    pub(crate) fn capture(&self, start: Frame, frames: &mut [Ip], trail: &mut Trail) {
        self.counts.bump(|counts| &counts.walked);
        if self.walk(start, frames, trail).is_err() {
            self.counts.bump(|counts| &counts.fallbacks);
            trail.add(None);
            self.ask_kernel(start, frames);
        }
    }

    #[inline(never)]
    fn walk(&self, start: Frame, frames: &mut [Ip], trail: &mut Trail) -> Result<(), Unsure> {
        let (rule_for, stack) = (self.rule_finder(), self.own_stack(start.sp));
        match cfg!(CONFIG_UNWINDER_ORC) {
            true => Walk::new(start).collect(&rule_for, &stack, frames, trail),
            false => unwind::follow_links(start, &rule_for, &stack, frames, trail),
        }
    }

    /// Whether a backtrace from here has frames, and the same ones as the kernel's unwinder gives.
    #[inline(never)]
    pub(crate) fn agrees_with_kernel(&self) -> bool {
        let (start, mut frames, mut expected) = (here(), [Ip(0); MAX_DEPTH], [Ip(0); MAX_DEPTH]);
        self.ask_kernel(start, &mut expected);
        let walked = self.walk(start, &mut frames, &mut Trail::new(Ip::new(start.ip)));
        // Under a tracer of returns, every walk is left to the kernel.
        expected[0] != Ip(0) && (walked.is_err() || frames == expected)
    }

    /// Compares what [`Self::capture`] gave with what the kernel's unwinder does, and
    /// passes the latter on if they differ.
    #[inline(never)]
    pub(crate) fn check(&self, start: Frame, frames: &[Ip], on_mismatch: impl FnOnce(&[Ip])) {
        let mut expected = [Ip(0); MAX_DEPTH];
        let expected = &mut expected[..frames.len().min(MAX_DEPTH)];
        self.ask_kernel(start, expected);
        self.counts.bump(|counts| &counts.checked);
        if expected != frames {
            (self.counts.local().mismatches).fetch_add(1, Ordering::Relaxed);
            on_mismatch(expected);
        }
    }

    #[cold]
    #[inline(never)]
    fn ask_kernel(&self, Frame { ip, sp, bp }: Frame, frames: &mut [Ip]) {
        let start = glue::kml_frame { ip, sp, bp };
        let mut all = [Ip(0); MAX_DEPTH + Walk::MAX_HIDDEN];
        // SAFETY: `all` is valid for writing that many frames, and an `Ip` is a `u32`.
        unsafe { glue::kml_unwind(&start, all.as_mut_ptr().cast(), all.len() as u32) };
        let mut shown = all
            .into_iter()
            .skip_while(|ip| self.is_hidden(ip.address()));
        frames.fill_with(|| shown.next().unwrap_or_default());
    }

    /// The stack above `sp`, which is that of the running code. Empty on an exception's stack.
    #[inline(always)]
    pub(crate) fn own_stack(&self, sp: usize) -> OwnStack {
        let stack = task::current_stack();
        let top = match sp.wrapping_sub(stack.start) < THREAD_SIZE - WORD {
            true => stack.end.wrapping_sub(WORD),
            false => self.irq_stack_top(sp),
        };
        // INVARIANT: `sp` is on the stack whose last word is at `top`, or the size is zero.
        OwnStack {
            start: sp,
            size: top.wrapping_sub(sp),
            _not_send: PhantomData,
        }
    }

    #[inline(always)]
    fn irq_stack_top(&self, sp: usize) -> usize {
        let variable = arch::local_copy(self.irq_stack_top) as *const usize;
        // SAFETY: This is some CPU's `hardirq_stack_ptr`, which is set before that CPU starts.
        // Code that is on an interrupt stack cannot move, so then it is this CPU's.
        let top = unsafe { variable.read() };
        match top.wrapping_sub(sp) < IRQ_STACK_SIZE - WORD {
            true => top,
            false => sp,
        }
    }

    /// Gives the rule for an address.
    #[inline(always)]
    pub(crate) fn rule_finder(&self) -> impl Fn(usize) -> Rule + '_ {
        let rules = &*self.rules;
        move |ip| rules.get(ip, move |ip| self.learn(ip))
    }

    #[cold]
    #[inline(never)]
    fn learn(&self, ip: usize) -> Rule {
        // Other code, such as a BPF program, comes and goes unannounced, so no rule for it keeps.
        let in_kernel = (Ip::LOWEST..MODULES_VADDR).contains(&ip);
        if !in_kernel && !watch::is_module_text(ip) {
            return Rule::UNSURE;
        }
        self.counts.bump(|counts| &counts.learned);
        let mut rule = match is_trampoline(ip) {
            true => Rule::UNSURE,
            false if cfg!(CONFIG_UNWINDER_ORC) => self.experiment(ip),
            false => Rule::LINKED,
        };
        if self.is_hidden(ip) {
            rule = rule.hidden();
        }
        self.rules.insert(ip, rule);
        rule
    }

    fn experiment(&self, ip: usize) -> Rule {
        let Frame { ip, sp, bp } = self.bench.start(ip);
        let mut frame = glue::kml_frame { ip, sp, bp };
        // SAFETY: The bench has that many words, and the unwinder reads only from it and from this
        // CPU's real stacks.
        match unsafe { glue::kml_unwind_step(&mut frame, self.bench.0.as_ptr(), Bench::WORDS) } {
            glue::KML_STEP_CALLER => {
                let glue::kml_frame { ip, sp, bp } = frame;
                self.bench.infer(Frame { ip, sp, bp })
            }
            glue::KML_STEP_END => Rule::END,
            _ => Rule::UNSURE,
        }
    }

    /// Forgets the rules of code that no longer runs, and is about to be freed.
    pub(crate) fn forget(&self, code: Span) {
        self.rules.forget(code);
    }

    pub(crate) fn counts(&self) -> Counts<u64> {
        let sum = |counter: fn(&Counts<AtomicU64>) -> &AtomicU64| self.counts.sum(counter);
        Counts {
            recalled: sum(|counts| &counts.recalled),
            walked: sum(|counts| &counts.walked),
            learned: sum(|counts| &counts.learned),
            fallbacks: sum(|counts| &counts.fallbacks),
            checked: sum(|counts| &counts.checked),
            mismatches: sum(|counts| &counts.mismatches),
        }
    }
}

/// How many bytes at the top of a function's frame are sure to be its return address and its
/// caller's registers. `ip` is a return address into it. This is slow.
pub(crate) fn callers_bytes(ip: usize) -> usize {
    let mut code = [0; arch::prologue::BYTES];
    let saved = symbols::extent(ip.wrapping_sub(1)).map_or(0, |function| {
        arch::prologue::saved_registers(read::read_bytes(function.start, &mut code))
    });
    (1 + saved) * WORD
}

/// Whether `ip` stands in for a return address, as those of return probes and the function-graph
/// tracer do. Unlike a true one, such an address is the very start of a function.
#[inline(never)]
fn is_trampoline(ip: usize) -> bool {
    // Looking a symbol up is slow.
    !arch::plainly_follows_call(ip)
        && symbols::extent(ip).is_none_or(|function| function.start == ip)
}
