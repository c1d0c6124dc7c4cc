// SPDX-License-Identifier: GPL-2.0

//! Finds a process's blocks that nothing points to.
//!
//! The rule is the kernel's: memory is tracked, dead or unknown, and all that is unknown is a root.

mod dead;
mod empty_arrays;
mod kernel_held;
mod mark;
mod pause;
mod pointers;
mod records;
mod transfers;

pub use dead::cache_in;

use super::code::Layout;
use super::common::Trace;
use super::heap::{Allocation, Inventory};
use super::hooks::Family;
use super::probes::SpaceId;
use super::procfs::{AddressSpace, Procfs};
use super::thread::Thread;
use super::tracee::Tracee;
use super::tracer::{State, Tracer};
use crate::engine::WORD;
use crate::engine::ranges::{self, Span};
use crate::model::{Object, plural};
use crate::sys::ptrace::Task;
use anyhow::{Context, Result, anyhow, ensure};
use dead::{Landmarks, Stacks};
use foldhash::HashSet;
use mark::Sparse;
use pause::Deadline;
use pointers::{Pointers, Targets};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Between the two passes. A pointer can be in a pipe for a moment, on its way to another thread.
const CONFIRMATION: Duration = Duration::from_millis(300);
/// For a `realloc` that the pause caught to end.
const PATIENCE: Duration = Duration::from_secs(5);
const GONE: &str = "it has exited, or has run another program";

#[derive(Default)]
pub struct Verdict {
    /// Oldest first, for each process in turn.
    pub leaks: Vec<(Object, Arc<Trace>)>,
    /// How many blocks and mappings were judged.
    pub judged: usize,
    /// The longest.
    pub pause: Duration,
    /// Why there may be more leaks.
    pub doubts: Vec<String>,
}

/// What is judged of one process.
struct Case<'a> {
    tracer: &'a Tracer,
    space: SpaceId,
    /// That of a thread which has its memory.
    procfs: Arc<Procfs>,
    memory: Arc<AddressSpace>,
    comm: String,
    pid: i32,
    layout: Layout,
    allocators: Vec<(Family, String)>,
    /// Sorted and disjoint. Any block that comes later is a root.
    blocks: Vec<Allocation>,
}

/// A process at one moment.
struct Moment {
    registers: Vec<usize>,
    dead: Vec<Span>,
}

/// A block's whole words. Even an empty block has an address.
fn reach(block: &Allocation) -> Span {
    Span::new(
        block.span.start,
        block.span.size().max(1).next_multiple_of(WORD),
    )
}

fn merged(mut spans: Vec<Span>) -> Vec<Span> {
    spans.retain(|span| span.size() > 0);
    spans.sort_unstable();
    let count = ranges::merge(&mut spans);
    spans.truncate(count);
    spans
}

/// Leaves out each that overlaps a newer one, and counts those of them that were not mappings. A
/// mapping with blocks in it is an allocator's, and a block with a newer one in it was freed unseen.
fn without_overlaps(mut blocks: Vec<Allocation>) -> (Vec<Allocation>, u64) {
    blocks.sort_unstable_by_key(|block| block.span);
    let (mut kept, mut missed) = (Vec::<Allocation>::new(), 0);
    for block in blocks {
        match kept
            .last_mut()
            .filter(|last| reach(last).overlaps(reach(&block)))
        {
            Some(last) => {
                missed += u64::from(!last.is_mapping && !block.is_mapping);
                if (!block.is_mapping, block.serial) > (!last.is_mapping, last.serial) {
                    *last = block;
                }
            }
            None => kept.push(block),
        }
    }
    (kept, missed)
}

fn tracee(state: &mut State, space: SpaceId) -> Result<&mut Tracee> {
    (state.tracees.get_mut(&space)).context(GONE)
}

impl<'a> Case<'a> {
    fn open(tracer: &'a Tracer, space: SpaceId, through: Option<Task>) -> Result<Self> {
        let mut state = tracer.current();
        let state = &mut *state;
        let complaint = state.common.choice.complaint();
        let tracee = tracee(state, space)?;
        ensure!(tracee.has_allocator(), complaint);

        let allocators = (tracee.probed.iter())
            .filter_map(|module| Some((module.family?, module.binary.name.clone())));
        let judged = tracee.heap.allocations().filter(|block| block.is_judged);
        let mut case = Self {
            tracer,
            space,
            procfs: match through {
                Some(task) => Arc::new(Procfs::open(task)?),
                None => tracee.procfs.clone(),
            },
            memory: tracee.memory.clone(),
            comm: tracee.comm.clone(),
            pid: tracee.procfs.task.0,
            layout: tracee.layout.clone(),
            allocators: allocators.collect(),
            blocks: judged.collect(),
        };
        for (_, file) in case.allocators.iter().filter(|it| it.0 == Family::Other) {
            let warning = format!(
                "the allocator in {file} is not a known one, so its free memory may hide leaks"
            );
            state.common.warnings.insert(warning);
        }
        let (blocks, missed) = without_overlaps(case.blocks);
        ensure!(
            missed == 0,
            "its allocator freed {} in a way that has no probe, so others could be taken for leaks",
            plural(missed, "block")
        );
        case.blocks = blocks;
        Ok(case)
    }

    fn targets(&self) -> Targets {
        let beyond = self.blocks.iter().filter_map(empty_arrays::beyond);
        Targets::new(merged(
            self.blocks.iter().map(reach).chain(beyond).collect(),
        ))
    }

    fn pointers<'b>(&'b self, targets: &'b Targets) -> Result<Pointers<'b>> {
        let landmarks = Landmarks::new(self.allocators.clone());
        Pointers::new(&self.procfs, &self.memory, targets, landmarks)
    }

    /// All that must be done while the process is stopped.
    fn observe(
        &self,
        memory: &mut Pointers<'_>,
        threads: &[Thread],
        deadline: Deadline,
    ) -> Result<Moment> {
        memory.update(deadline)?;
        let stacks = Stacks {
            memory,
            layout: &self.layout,
            start: self.procfs.stack_start(),
        };
        let mut dead = stacks.dead(threads, deadline)?;
        dead.extend(dead::of_allocators(memory, deadline)?);
        Ok(Moment {
            registers: threads.iter().flat_map(Thread::words).collect(),
            dead,
        })
    }

    /// Takes the events up to a stop.
    fn catch_up(&self, state: &mut State) -> Result<()> {
        state.drain();
        let tracee = tracee(state, self.space)?;
        ensure!(
            tracee.has_probes(),
            "something has removed the probes from it, so frees may have gone unseen"
        );
        tracee.heap.await_moves();
        Ok(())
    }

    /// Where the blocks that were being moved at the stop have gone, if that is known in time.
    fn moves(&self, patience: Duration) -> Option<Vec<Span>> {
        let start = Instant::now();
        loop {
            let mut state = self.tracer.current();
            let moves = state.tracees.get(&self.space)?.heap.moves().map(Vec::from);
            if moves.is_some() {
                return moves;
            }
            if start.elapsed() >= patience {
                let warning = "a thread was stopped in realloc, so freed memory may hide leaks";
                state.common.warnings.insert(warning.into());
                return None;
            }
            drop(state);
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// The leaks at one moment, and the pointers that were live then.
    fn mark(
        &self,
        memory: &Pointers<'_>,
        targets: &Targets,
        moment: Moment,
        heap: Inventory,
        moves: Option<Vec<Span>>,
    ) -> (Vec<Allocation>, Sparse) {
        let Moment {
            registers,
            mut dead,
        } = moment;
        let serials: HashSet<_> = heap
            .live
            .iter()
            .filter(|it| it.is_judged)
            .map(|it| it.serial)
            .collect();
        let is_plain = |span: Span| {
            let mappings = ranges::overlapping(&memory.mappings, span);
            ranges::subtract(span, mappings).next().is_none()
                && mappings.iter().all(|it| it.is_plain())
        };
        let mut blocks = self.blocks.clone();
        blocks.retain(|it| serials.contains(&it.serial) && (!it.is_mapping || is_plain(it.span)));

        // No part of a live block is dead, whatever was there before it.
        let room = |block: &Allocation| {
            Span::new(block.span.start, block.span.size() + block.slack as usize)
        };
        let used = heap.live.iter().filter(|it| !it.is_mapping).map(room);
        let used = merged(used.chain(moves.iter().flatten().copied()).collect());
        dead.extend(heap.freed.into_iter().filter(|_| moves.is_some()));
        let dead = merged(dead);
        let is_live = |at| ranges::find(&dead, at).is_none() || ranges::find(&used, at).is_some();
        let pointers = Sparse(memory.all().filter(|found| is_live(found.at)).collect());

        let roots = registers.into_iter().chain(heap.given);
        let roots: Vec<_> = roots.filter_map(|word| targets.pointer_in(word)).collect();
        let spans: Vec<_> = blocks.iter().map(reach).collect();
        let white = mark::unreferenced(&pointers, &roots, &spans, |index| blocks[index].is_mapping);
        let mut leaks = white.into_iter().map(|index| blocks[index]).collect();
        empty_arrays::spare(&mut leaks, &pointers, &roots, &self.memory);
        (leaks, pointers)
    }

    /// One pass over a process that runs on.
    fn pass(&self, limit: Duration, verdict: &mut Verdict) -> Result<(Vec<Allocation>, Sparse)> {
        // Almost any step can fail while a process is dying, each in its own way.
        self.try_pass(limit, verdict).map_err(|error| {
            std::thread::sleep(CONFIRMATION);
            match self.memory.is_gone() || self.procfs.has_ended() {
                true => anyhow!(GONE),
                false => error,
            }
        })
    }

    fn try_pass(
        &self,
        limit: Duration,
        verdict: &mut Verdict,
    ) -> Result<(Vec<Allocation>, Sparse)> {
        let targets = self.targets();
        let mut memory = self.pointers(&targets)?;
        memory.prepare()?;
        let mut held = kernel_held::pointers(&self.procfs);
        let transferring = transfers::await_none(&self.procfs);

        // The lock keeps the heap as it was in the pause, until it has been copied.
        let mut state = self.tracer.current();
        state.common.warnings.extend(transferring.map(|task| {
            format!(
                "thread {} stayed blocked in a transfer, which the pause may have cut short, as Ctrl-Z would",
                task.0
            )
        }));
        let locked = &mut *state;
        let (moment, pause) = pause::during(&self.procfs, limit, |threads, deadline| {
            self.catch_up(locked)?;
            self.observe(&mut memory, threads, deadline)
        })?;
        let mut heap = tracee(&mut state, self.space)?.heap.inventory();
        drop(state);

        verdict.pause = verdict.pause.max(pause);
        held.extend(kernel_held::pointers(&self.procfs));
        heap.given.extend(held);
        Ok(self.mark(&memory, &targets, moment, heap, self.moves(PATIENCE)))
    }
}

/// Judges the process that `tracer` is attached to, which is paused for at most `limit` at a time.
pub fn judge_running(tracer: &Tracer, limit: Duration) -> Result<Verdict> {
    let mut verdict = Verdict::default();
    let space = tracer.lock().tracees.keys().next().copied();
    let mut case = Case::open(tracer, space.context("it has exited")?, None)?;
    verdict.judged = case.blocks.len();
    let (mut leaks, mut pointers) = case.pass(limit, &mut verdict)?;
    if !leaks.is_empty() {
        std::thread::sleep(CONFIRMATION);
        case.blocks = leaks;
        (leaks, pointers) = case.pass(limit, &mut verdict)?;
    }
    case.record(leaks, &pointers, &mut verdict)?;
    Ok(verdict)
}

/// Judges a process that is exiting. `keeper` is a thread of it that is stopped, and no other will run again.
pub fn judge_stopped(
    tracer: &Tracer,
    space: SpaceId,
    keeper: Task,
    threads: &[Thread],
    verdict: &mut Verdict,
) -> Result<()> {
    let case = Case::open(tracer, space, Some(keeper))?;
    if case.blocks.is_empty() {
        return Ok(());
    }
    let targets = case.targets();
    let mut memory = case.pointers(&targets)?;
    let mut state = tracer.lock();
    case.catch_up(&mut state)?;
    let mut heap = tracee(&mut state, space)?.heap.inventory();
    drop(state);
    heap.given.extend(kernel_held::pointers(&case.procfs));
    let moment = case.observe(&mut memory, threads, Deadline::never())?;
    let (leaks, pointers) = case.mark(&memory, &targets, moment, heap, case.moves(Duration::ZERO));
    case.record(leaks, &pointers, verdict)
}
