// SPDX-License-Identifier: GPL-2.0

//! One address space that has probes: its code, its backtraces and its heap.

use super::code::{Binary, Cursor, Layout, Loaded, Place, Rule};
use super::common::{Common, Module, Trace};
use super::heap::{Ending, Heap};
use super::hooks::{Action, Exit, Family};
use super::probes::{Body, DEPTH, Event, HOLD_SIGNAL, Probes, SpaceId};
use super::procfs::{AddressSpace, FileId, Procfs};
use crate::engine::{PAGE_SIZE, WORD};
use crate::sys::bpf::Link;
use crate::sys::ptrace::{self, Task};
use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;
use std::fs::File;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

/// Distinct backtraces, in all. Blocks from further ones are not recorded.
const MOST_TRACES: usize = 1 << 20;

/// A backtrace's number, and whether its first caller is internal.
type Known = (u32, bool);

/// What has come of a backtrace whose call has not ended.
#[derive(Default)]
struct Partial {
    frames: Vec<u64>,
    pages: Vec<(usize, Vec<u64>)>,
}

pub struct Tracee {
    pub space: SpaceId,
    pub procfs: Arc<Procfs>,
    pub comm: String,
    pub memory: Arc<AddressSpace>,
    pub heap: Heap,
    pub layout: Layout,
    /// Those that have probes.
    pub probed: Vec<Arc<Module>>,
    /// Those in `layout`, by where they are.
    files: HashMap<(usize, Option<FileId>), Arc<Module>>,
    links: Vec<Link>,
    rules: HashMap<usize, Rule>,
    /// By hook, and then by return addresses.
    numbers: Vec<HashMap<Box<[u64]>, Known>>,
    /// Those that it has made.
    pub traces: Vec<u32>,
    partials: HashMap<u32, Partial>,
    /// When the layout was read.
    refreshed: Instant,
    /// Until then, a call that began before the probes were there may still end.
    unsettled: Option<Instant>,
    /// It waits while it gets new probes.
    pub is_held: bool,
    /// Backtraces that stop short, since there was no room to copy their stacks.
    pub cut: u64,
    /// Why some of its calls may go unseen.
    pub failure: Option<String>,
}

/// Why return probes would harm the process, if they would.
fn ensure_harmless(procfs: &Procfs) -> Result<()> {
    static SECCOMP_SEES_THEM: LazyLock<bool> = LazyLock::new(ptrace::seccomp_sees_return_probes);

    let program = File::open(procfs.path("exe"))
        .context("it has no program: it is a kernel thread, or its main thread has exited")?;
    let program = Binary::read(program, String::new())?;
    ensure!(
        !program.is_go,
        "it is a Go program, which return probes would crash, and whose heap is its own; use Go's pprof"
    );
    ensure!(
        procfs.status("Seccomp").is_none_or(|mode| mode == "0") || !*SECCOMP_SEES_THEM,
        "it has a seccomp filter, which on this kernel could kill it at a return probe; update the kernel"
    );
    Ok(())
}

impl Tracee {
    pub fn new(space: SpaceId, procfs: Arc<Procfs>, common: &mut Common) -> Result<Self> {
        let memory = procfs.memory().map(Arc::new);
        ensure_harmless(&procfs)?;
        let is_held = common.may_hold && !procfs.blocks(HOLD_SIGNAL);
        let mut tracee = Self {
            space,
            memory: memory?,
            comm: procfs.comm(),
            procfs,
            heap: Heap::default(),
            layout: Layout::default(),
            probed: Vec::new(),
            files: HashMap::default(),
            links: Vec::new(),
            rules: HashMap::default(),
            numbers: Vec::new(),
            traces: Vec::new(),
            partials: HashMap::default(),
            refreshed: Instant::now(),
            unsettled: None,
            is_held,
            cut: 0,
            failure: None,
        };
        tracee.refresh(common);
        match (tracee.failure.take(), &common.choice) {
            (Some(failure), _) => bail!(failure),
            // If it has only a dynamic linker so far, that will say when there is more.
            _ if !tracee.probed.is_empty() => Ok(tracee),
            (_, choice) => bail!(choice.complaint()),
        }
    }

    pub fn has_allocator(&self) -> bool {
        self.probed.iter().any(|module| module.family.is_some())
    }

    /// Gives the same probes to a process that shares this one's memory, as after `vfork`.
    pub fn share_with(&self, target: (Task, SpaceId), common: &Common) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        for module in &self.probed {
            links.extend((common.probes).attach(&module.binary, &module.plan, target, true)?);
        }
        Ok(links)
    }

    /// Whether the breakpoints are still there. A debugger or another tracer can take them away.
    pub fn has_probes(&self) -> bool {
        const INT3: u8 = 0xcc;
        self.probed.iter().all(|module| {
            let Module { binary, plan, .. } = &**module;
            let address = plan
                .first()
                .and_then(|it| self.layout.address_of(binary, it));
            address.is_none_or(|address| self.memory.byte(address).is_none_or(|it| it == INT3))
        })
    }

    /// The probes stay until these are dropped.
    pub fn finish(mut self, probes: &Probes) -> Vec<Link> {
        self.forget_code(probes);
        self.links
    }

    fn forget_code(&mut self, probes: &Probes) {
        (self.rules.drain()).for_each(|(address, _)| probes.unteach(self.space, address));
        self.numbers.clear();
    }

    /// Reads what is loaded, and puts probes on any new allocator.
    #[cold]
    pub fn refresh(&mut self, common: &mut Common) {
        // More may have been loaded before the dynamic linker had its probe.
        while self.refresh_once(common) {
            self.unsettled = Some(Instant::now() + Duration::from_millis(20));
        }
        self.refreshed = Instant::now();
    }

    fn refresh_once(&mut self, common: &mut Common) -> bool {
        let mappings = self.procfs.mappings().unwrap_or_default();
        if mappings.is_empty() || self.memory.is_gone() {
            return false;
        }
        let (mut layout, probed) = (Layout::default(), self.probed.len());
        let mut files = HashMap::default();
        for mapping in mappings.iter().filter(|mapping| mapping.is_executable()) {
            // A file that it has already is the same, even if it has since been deleted.
            let known = self.files.get(&(mapping.span.start, mapping.file)).cloned();
            let Some(module) = known.or_else(|| common.module(&self.procfs, mapping)) else {
                continue;
            };
            files.insert((mapping.span.start, mapping.file), module.clone());
            layout.0.push(Loaded {
                span: mapping.span,
                offset: mapping.offset,
                binary: module.binary.clone(),
            });
            if !module.hooks.is_empty() && !self.probed.iter().any(|it| Arc::ptr_eq(it, &module)) {
                self.probe(module, common);
            }
        }
        let is_still_there = |old: &Loaded| {
            (layout.0.iter())
                .any(|new| new.span == old.span && Arc::ptr_eq(&new.binary, &old.binary))
        };
        let has_changed = layout.0.len() != self.layout.0.len();
        if has_changed || !self.layout.0.iter().all(is_still_there) {
            let is_stale = |pc: usize| {
                let binary = |layout: &Layout| {
                    layout
                        .place(pc)
                        .map(|it| (Arc::as_ptr(&it.binary), it.address))
                };
                binary(&layout) != binary(&self.layout)
            };
            if self.rules.keys().copied().any(is_stale) {
                self.forget_code(&common.probes);
            }
        }
        (self.layout, self.files) = (layout, files);
        self.probed.len() > probed
    }

    fn probe(&mut self, module: Arc<Module>, common: &mut Common) {
        let Module { binary, plan, .. } = &*module;
        let target = (self.procfs.task, self.space);
        match common.probes.attach(binary, plan, target, common.may_hold) {
            Ok(links) => self.links.extend(links),
            Err(error) => self.failure = Some(format!("{error:#}")),
        }
        let name = &binary.name;
        if plan.has_gaps {
            self.heap.distrust_frees();
            (common.warnings).insert(format!("some ways out of operator new in {name} cannot be probed, so its leaks may be missed"));
        }
        self.probed.push(module);
    }

    /// Called once the events up to `now` have been taken.
    pub fn settle(&mut self, now: Instant) {
        let is_held = self.is_held;
        if let Some(until) = self.unsettled {
            if !is_held {
                self.heap.doubt_frees();
            }
            self.unsettled = (now < until && !is_held).then_some(until);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.unsettled.is_none()
    }

    pub fn forget_events(&mut self) {
        self.heap.forget();
        self.partials.clear();
    }

    fn rule(&mut self, pc: usize, common: &mut Common) -> Rule {
        /// Generated code is in no file, however often the layout is read.
        const PATIENCE: Duration = Duration::from_millis(100);
        if let Some(rule) = self.rules.get(&pc) {
            return *rule;
        }
        if self.layout.place(pc).is_none() && self.refreshed.elapsed() > PATIENCE {
            self.refresh(common);
        }
        let rule = self.layout.rule(pc).unwrap_or(Rule::UNKNOWN);
        if common.probes.teach(self.space, pc, rule) {
            self.rules.insert(pc, rule);
        }
        rule
    }

    /// Goes on from the last of the frames, in the copy of the stack.
    ///
    /// A large frame reaches beyond the copy. Its callers are then read from the process itself, if
    /// the last return address in the copy is still there.
    #[cold]
    fn finish_walk(
        &mut self,
        partial: &mut Partial,
        (sp, bp): (usize, usize),
        common: &mut Common,
    ) {
        let Partial { frames, pages } = partial;
        let copied = |address: usize| {
            let (_, words) = (pages.iter()).find(|page| page.0 == address & !(PAGE_SIZE - 1))?;
            (words.get(address % PAGE_SIZE / WORD)).map(|word| *word as usize)
        };
        let Some(pc) = frames.last().map(|pc| *pc as usize) else {
            return;
        };
        let (mut at, memory) = (Cursor { pc, sp, bp }, self.memory.clone());
        let live = |address| memory.word(address);
        while frames.len() < DEPTH {
            let rule = self.rule(at.pc, common);
            if rule.is_last() {
                return;
            }
            let is_unchanged =
                || !pages.is_empty() && live(at.sp.wrapping_sub(WORD)) == Some(at.pc);
            let next =
                (rule.step(at, copied)).or_else(|| is_unchanged().then(|| rule.step(at, live))?);
            let Some(next) = next else {
                self.cut += u64::from(pages.is_empty());
                return;
            };
            frames.push(next.pc as u64);
            at = next;
        }
    }

    fn intern(&mut self, hook: usize, frames: &[u64], common: &mut Common) -> Option<Known> {
        let known = self.numbers.get(hook).and_then(|it| it.get(frames));
        known
            .copied()
            .or_else(|| self.add_trace(hook, frames, common))
    }

    #[cold]
    fn add_trace(
        &mut self,
        number: usize,
        addresses: &[u64],
        common: &mut Common,
    ) -> Option<Known> {
        if common.traces.len() >= MOST_TRACES {
            self.heap.unrecorded += 1;
            return None;
        }
        let frames = addresses.iter().map(|&pc| pc as usize);
        let frames: Vec<_> = frames.map(|pc| (pc, self.layout.place(pc))).collect();
        let caller = frames.first().and_then(|(_, place)| place.as_ref());
        let is_internal = caller.is_some_and(|Place { binary, .. }| {
            let is_its = |it: &Arc<Module>| it.family.is_some() && Arc::ptr_eq(&it.binary, binary);
            binary.is_shared && self.probed.iter().any(is_its)
        });
        common.traces_made = common.traces_made.wrapping_add(1);
        let known = (common.traces_made, is_internal);
        self.traces.push(known.0);
        let (hook, binary) = &common.hooks[number];
        common.traces.insert(
            known.0,
            Arc::new(Trace {
                function: hook.name.clone(),
                module: binary.name.clone(),
                frames,
            }),
        );
        self.numbers
            .resize_with(common.hooks.len(), HashMap::default);
        self.numbers[number].insert(addresses.into(), known);
        Some(known)
    }

    fn end(
        &mut self,
        event: &Event<'_>,
        (sp, result): (usize, usize),
        frames: Option<&[u64]>,
        common: &mut Common,
    ) {
        let probed = &common.hooks[event.hook].0;
        let Some(returning) = &self.heap.calls.pop(event.thread, (event.hook, probed), sp) else {
            // Other functions reach the same `ret`s, but a trampoline means a block of unknown size.
            if probed.action.exit() == Exit::Trampoline {
                self.heap.doubt_frees();
            }
            return;
        };
        let known = frames.and_then(|frames| self.intern(returning.call.hook, frames, common));
        let ending = Ending {
            result,
            trace: known.map(|known| known.0),
            is_internal: known.is_none_or(|known| known.1),
        };
        self.heap.end(returning, &ending);
    }

    /// Its thread-local storage is at the top of its stack, which has been copied.
    #[cold]
    fn end_thread(&mut self, thread: u32) {
        let pages = self.partials.remove(&thread).unwrap_or_default().pages;
        let has_jemalloc = (self.probed.iter()).any(|it| it.family == Some(Family::Jemalloc));
        let words = pages.into_iter().flat_map(|page| page.1);
        let cache = has_jemalloc.then(|| super::scan::cache_in(&words.collect::<Vec<_>>()));
        self.heap.end_thread(thread, cache.flatten());
    }

    #[inline]
    pub fn take(&mut self, event: &Event<'_>, common: &mut Common) {
        let Some((hook, _)) = common.hooks.get(event.hook) else {
            return;
        };
        let thread = event.thread;
        match event.body {
            Body::Entry { .. } if hook.action == Action::Load => self.refresh(common),
            Body::Entry { .. } if hook.action == Action::EndThread => self.end_thread(thread),
            Body::Entry {
                sp,
                arguments,
                peeked,
            } => (self.heap).begin(thread, (event.hook, hook), sp, arguments, peeked),
            Body::Frames(frames) => {
                (self.partials.entry(thread).or_default().frames).extend(frames)
            }
            Body::Page(address, words) => {
                (self.partials.entry(thread).or_default().pages).push((address, words.to_vec()));
            }
            Body::Return { sp, result, frames } => {
                let earlier = (!self.partials.is_empty()).then(|| self.partials.remove(&thread));
                let whole = earlier.flatten().map(|it| [&it.frames, frames].concat());
                self.end(
                    event,
                    (sp, result),
                    Some(whole.as_deref().unwrap_or(frames)),
                    common,
                );
            }
            Body::Stuck {
                sp,
                result,
                registers,
            } => {
                let mut partial = self.partials.remove(&thread).unwrap_or_default();
                self.finish_walk(&mut partial, registers, common);
                self.end(event, (sp, result), Some(&partial.frames), common);
            }
            Body::Unsampled { sp, result } => self.end(event, (sp, result), None, common),
        }
    }
}
