// SPDX-License-Identifier: GPL-2.0

//! uprobes on a process's allocator, and the ring through which their events come.

mod assembler;
mod event;
mod program;

pub use event::{Body, Event, HOLD_SIGNAL, SpaceId};
pub use program::DEPTH;

use super::code::{Binary, Rule};
use super::hooks::{Action, Exit, Family, Hook};
use super::procfs;
use crate::sys::bpf::{Link, Map, Program, Ring, Shared};
use crate::sys::ptrace::Task;
use anyhow::{Context, Result};
use event::duty;
use std::sync::atomic::{AtomicU64, Ordering};

/// Return addresses with a rule. Beyond that, each backtrace through a new one is a copy of the stack.
const MOST_RULES: u64 = 1 << 16;
/// Threads that are in `posix_memalign` at once.
const MOST_RESULTS: u64 = 1 << 12;

fn ring_size() -> Result<usize> {
    const NAME: &str = "KMEMLEAKCTL_BUFFER_KIB";
    let Some(text) = std::env::var_os(NAME) else {
        return Ok(32 << 20);
    };
    (text.to_str().and_then(|text| text.parse::<usize>().ok()))
        .filter(|kib| (64..=1 << 20).contains(kib))
        .map(|kib| kib.next_power_of_two() << 10)
        .with_context(|| format!("{NAME} takes a number from 64 to 1048576"))
}

/// Where one file's probes go: offsets in it, with a hook's number and the duties there.
#[derive(Default)]
pub struct Plan {
    at_instructions: Vec<(usize, usize, i32)>,
    on_return: Vec<(usize, usize, i32)>,
    /// Some way out of an allocating function has no probe.
    pub has_gaps: bool,
}

fn duties(hook: &Hook) -> i32 {
    // glibc keeps a block's size there, which is the only word of it for an older block.
    let header = match hook.family {
        Family::Glibc => duty::PEEK_BEFORE,
        _ => 0,
    };
    match hook.action {
        Action::Free => duty::SKIP_NULL | header,
        Action::Allocate | Action::AllocatePages | Action::New => 0,
        Action::AllocateInto => duty::ALL_ARGUMENTS | duty::RESULT_BY_POINTER,
        Action::SetSignalStack => duty::SKIP_NULL | duty::PEEK_AT,
        Action::Load => duty::URGENT,
        Action::EndThread => duty::COPY_STACK,
        action if action.resizes() => duty::ALL_ARGUMENTS | header,
        _ => duty::ALL_ARGUMENTS,
    }
}

impl Plan {
    /// The hooks have the numbers from `first` on.
    pub fn new(binary: &Binary, hooks: &[Hook], first: usize) -> Self {
        let mut plan = Self::default();
        let mut returns = Vec::new();
        for (number, hook) in (first..).zip(hooks) {
            let Some(entry) = binary.offset_of(binary.entry_of(hook.address)) else {
                continue;
            };
            let duties = duties(hook);
            plan.at_instructions.push((entry, number, duties));
            match hook.action.exit() {
                Exit::Unseen => {}
                Exit::Trampoline => plan.on_return.push((entry, number, duties | duty::RETURN)),
                Exit::Instructions => {
                    let (addresses, are_all) = binary.returns_of(hook.address);
                    plan.has_gaps |= !are_all && !hook.action.is_system_call();
                    let offsets = addresses.into_iter().filter_map(|it| binary.offset_of(it));
                    let duties = duty::RETURN | duty::AT_INSTRUCTION;
                    returns.extend(offsets.map(|offset| (offset, number, duties)));
                }
            }
        }
        returns.sort_unstable();
        returns.dedup_by_key(|probe| probe.0);
        plan.at_instructions.extend(returns);
        plan
    }

    /// The offset of the first probe, which is that of `free` if the file has one.
    pub fn first(&self) -> Option<usize> {
        self.at_instructions.first().map(|probe| probe.0)
    }
}

pub struct Probes {
    program: Program,
    rules: Map,
    quick_rules: Shared,
    lost: Shared,
}

impl Probes {
    /// They take the backtrace of one call in `sample`.
    pub fn new(sample: u64) -> Result<(Self, Ring)> {
        let ring_size = ring_size()?;
        let load = || {
            let ring = Ring::new(ring_size)?;
            let (rules, lost) = (Map::hash(MOST_RULES)?, Shared::new(1)?);
            let quick_rules = Shared::new(2 * program::QUICK_RULES)?;
            let (results, programs) = (Map::hash(MOST_RESULTS)?, Map::programs()?);
            let maps = program::Maps {
                ring: ring.descriptor(),
                ring_size: ring.size(),
                rules: rules.descriptor(),
                quick_rules: quick_rules.descriptor(),
                results: results.descriptor(),
                lost: lost.descriptor(),
                programs: programs.descriptor(),
            };
            let program = Program::load(&maps.program(sample.try_into().unwrap_or(i32::MAX)))?;
            let probes = Self {
                program,
                rules,
                quick_rules,
                lost,
            };
            std::io::Result::Ok((probes, ring))
        };
        load().context(
            "cannot load the probes, which need CONFIG_BPF_EVENTS, CONFIG_UPROBE_EVENTS, and root outside a container",
        )
    }

    /// With `may_hold`, the process must be traced.
    pub fn attach(
        &self,
        binary: &Binary,
        plan: &Plan,
        (task, space): (Task, SpaceId),
        may_hold: bool,
    ) -> Result<Vec<Link>> {
        let more = if may_hold { duty::MAY_HOLD } else { 0 };
        let path = procfs::path_of(&binary.file);
        // Entries go first, so that no block is recorded while its free could be missed.
        [(&plan.at_instructions, false), (&plan.on_return, true)]
            .into_iter()
            .filter(|(probes, _)| !probes.is_empty())
            .map(|(probes, on_return)| {
                let probes: Vec<_> = (probes.iter())
                    .map(|&(offset, hook, duties)| {
                        (offset as u64, space.cookie(hook, duties | more))
                    })
                    .collect();
                self.program.attach(&path, &probes, on_return, task.0)
            })
            .collect::<Result<_, _>>()
            .with_context(|| format!("cannot put probes on {}", binary.name))
    }

    fn quick_rule(&self, address: usize) -> &[AtomicU64] {
        &self.quick_rules.words()[address % program::QUICK_RULES * 2..][..2]
    }

    /// Gives false if there is no room for it.
    pub fn teach(&self, space: SpaceId, address: usize, rule: Rule) -> bool {
        let (key, rule) = (space.key(address), rule.pack());
        let is_taught = self.rules.set(key, rule).is_ok();
        let words = self.quick_rule(address).iter().zip([key ^ rule, rule]);
        words
            .filter(|_| is_taught)
            .for_each(|(word, value)| word.store(value, Ordering::Relaxed));
        is_taught
    }

    pub fn unteach(&self, space: SpaceId, address: usize) {
        let _ = self.rules.remove(space.key(address));
        (self.quick_rule(address).iter()).for_each(|word| word.store(0, Ordering::Relaxed));
    }

    /// How many events there has been no room for.
    pub fn lost(&self) -> u64 {
        self.lost.words()[0].load(Ordering::Acquire)
    }
}
