// SPDX-License-Identifier: GPL-2.0

//! Takes the probes' events as they come, on a thread of its own, and gives them to the tracees.

use super::common::{Common, Trace};
use super::heap::{Allocation, Call};
use super::hooks::Choice;
use super::probes::{Event, Probes, SpaceId};
use super::procfs::Procfs;
use super::tracee::Tracee;
use crate::model::{Tally, plural};
use crate::sys::bpf::{Link, Ring};
use crate::sys::ptrace::Task;
use crate::{escape, progress, sys};
use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

/// How often the ring is read, if no event is urgent.
const PERIOD: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Settings {
    pub choice: Choice,
    /// Record one allocation in so many.
    pub sample: u64,
    /// Keep a log for [`Tracer::take_log`].
    pub logs: bool,
    /// The tracees will be those of a [`super::Follower`].
    pub follows: bool,
}

pub struct State {
    ring: Ring,
    pub common: Common,
    pub tracees: BTreeMap<SpaceId, Tracee>,
    pub aliases: HashMap<SpaceId, SpaceId>,
    last_space: SpaceId,
    logs: bool,
    /// Of the tracees that have gone, what they had and what they logged.
    left: Vec<Allocation>,
    log: Vec<(String, Call)>,
    /// Events that there was no room for.
    lost: u64,
    cut: u64,
    failures: Vec<String>,
    unrecorded: u64,
    /// Why the process that was attached to is no longer watched.
    pub ended: Option<String>,
}

/// The live memory from one backtrace.
pub struct Outstanding {
    pub trace: Arc<Trace>,
    pub kind: &'static str,
    pub total: Tally,
    pub listed: Vec<Allocation>,
}

/// The kernel takes a while over each, so nobody waits for it. If no thread can be had, the caller does.
pub fn drop_aside(links: Vec<Link>) {
    for link in links {
        let _ = std::thread::Builder::new().spawn(move || drop(link));
    }
}

fn take_log(tracee: &mut Tracee) -> Vec<(String, Call)> {
    let calls = tracee.heap.log.as_mut().map(std::mem::take);
    let calls = calls.filter(|calls| !calls.is_empty());
    let task = calls
        .as_ref()
        .map(|_| format!("{}-{}", escape::field(&tracee.comm), tracee.procfs.task.0));
    let task = task.unwrap_or_default();
    (calls.into_iter().flatten().map(|call| (task.clone(), call))).collect()
}

impl State {
    fn new_space(&mut self) -> Result<SpaceId> {
        let mut spaces = (1..=u16::MAX).map(|step| SpaceId(self.last_space.0.wrapping_add(step)));
        let is_taken =
            |it: &SpaceId| self.tracees.contains_key(it) || self.aliases.contains_key(it);
        let space = spaces.find(|space| space.0 != 0 && !is_taken(space));
        self.last_space = space.context("too many processes")?;
        Ok(self.last_space)
    }

    /// Counts `task`'s calls as the tracee's, until the alias is removed.
    pub fn add_alias(&mut self, space: SpaceId, task: Task) -> Result<(SpaceId, Vec<Link>)> {
        let alias = self.new_space()?;
        let tracee = self.tracees.get(&space).context("its parent has gone")?;
        let links = tracee.share_with((task, alias), &self.common)?;
        self.aliases.insert(alias, space);
        Ok((alias, links))
    }

    pub fn add(&mut self, procfs: Arc<Procfs>) -> Result<SpaceId> {
        let mut tracee = Tracee::new(self.new_space()?, procfs, &mut self.common)?;
        tracee.heap.log = self.logs.then(Vec::new);
        self.tracees.insert(self.last_space, tracee);
        Ok(self.last_space)
    }

    /// With `keeps`, its blocks stay outstanding.
    pub fn remove(&mut self, space: SpaceId, keeps: bool) {
        let Some(mut tracee) = self.tracees.remove(&space) else {
            return;
        };
        if keeps && !tracee.has_allocator() {
            self.common.warnings.insert(self.common.choice.complaint());
        }
        self.left
            .extend(tracee.heap.allocations().filter(|_| keeps));
        self.log.extend(take_log(&mut tracee));
        self.failures.extend(tracee.failure.take());
        if !keeps {
            (tracee.traces.iter()).for_each(|it| _ = self.common.traces.remove(it));
        }
        self.cut += tracee.cut;
        self.unrecorded += tracee.heap.unrecorded;
        drop_aside(tracee.finish(&self.common.probes));
    }

    /// Gives false if one of those before `end` is still being written.
    fn take_events(&mut self, end: u64) -> bool {
        self.ring.read(end, |record| {
            let Some(event) = Event::parse(record) else {
                return;
            };
            let space = self.aliases.get(&event.space).unwrap_or(&event.space);
            if let Some(tracee) = self.tracees.get_mut(space) {
                tracee.take(&event, &mut self.common);
            }
        })
    }

    /// Takes every event that has happened by now.
    pub fn drain(&mut self) {
        /// A thread can be preempted while it writes a record.
        const PATIENCE: Duration = Duration::from_secs(2);
        let (lost, now) = (self.common.probes.lost(), Instant::now());
        let end = self.ring.end();
        (self.tracees.values_mut()).for_each(|tracee| tracee.heap.now = now);
        let mut waited = Duration::ZERO;
        while !self.take_events(end) && waited < PATIENCE {
            std::thread::sleep(PERIOD / 10);
            waited += PERIOD / 10;
        }
        // What was lost came before `end`, so all that it could contradict has been taken by now.
        if lost != self.lost {
            self.tracees.values_mut().for_each(Tracee::forget_events);
            if waited < PATIENCE {
                self.lost = lost;
            }
        }
        (self.tracees.values_mut()).for_each(|tracee| tracee.settle(now));
    }

    /// For a process that is not traced, and so runs on while this catches up with it.
    fn notice_exec(&mut self) {
        let Some(tracee) = (self.tracees.values()).find(|tracee| tracee.memory.is_gone()) else {
            return;
        };
        let (space, procfs) = (tracee.space, tracee.procfs.clone());
        let pid = procfs.task.0;
        let has_exited = || procfs.mappings().unwrap_or_default().is_empty();
        self.drain();
        self.remove(space, has_exited());
        // The kernel may not have mapped the new program yet.
        let (start, mut added) = (Instant::now(), self.add(procfs.clone()));
        while added.is_err() && !has_exited() && start.elapsed() < Duration::from_secs(2) {
            std::thread::sleep(PERIOD);
            added = self.add(procfs.clone());
        }
        self.ended = match added {
            Ok(_) => {
                progress::note(&format!(
                    "pid {pid} has run another program, {}; its earlier blocks are gone",
                    escape::quoted(&procfs.comm())
                ));
                None
            }
            Err(_) if has_exited() => Some(format!("pid {pid} has exited")),
            Err(error) => Some(format!("pid {pid} has run another program, and {error:#}")),
        };
    }

    /// Why there may be more allocations than were recorded.
    pub fn gaps(&self) -> Vec<String> {
        let all = || self.tracees.values();
        let unrecorded = self.unrecorded + all().map(|it| it.heap.unrecorded).sum::<u64>();
        let lost = self.common.probes.lost();
        let mut gaps = self.failures.clone();
        gaps.extend(all().filter_map(|it| it.failure.clone()));
        if lost > 0 {
            gaps.push(format!(
                "{} lost, so what was allocated before that was forgotten; give kmemleakctl more CPU time, or raise KMEMLEAKCTL_BUFFER_KIB",
                plural(lost, "event")
            ));
        }
        if unrecorded > 0 {
            let blocks = plural(unrecorded, "block");
            gaps.push(format!(
                "there was no room to record {blocks}; watch for less long"
            ));
        }
        gaps
    }

    /// Those that have not been taken before.
    pub fn take_warnings(&mut self) -> Vec<String> {
        let cuts = self
            .tracees
            .values_mut()
            .map(|it| std::mem::take(&mut it.cut));
        let cut = cuts.sum::<u64>() + std::mem::take(&mut self.cut);
        let mut warnings = Vec::from_iter(std::mem::take(&mut self.common.warnings));
        if cut > 0 {
            warnings.push(format!(
                "{} stopped short, as new code came faster than it could be read; raise KMEMLEAKCTL_BUFFER_KIB",
                plural(cut, "backtrace")
            ));
        }
        warnings
    }
}

#[derive(Clone)]
pub struct Tracer(Arc<Mutex<State>>);

impl Tracer {
    pub fn new(settings: Settings) -> Result<Self> {
        ensure!(
            cfg!(target_arch = "x86_64"),
            "processes can be traced only on x86-64"
        );
        ensure!(sys::is_root(), "only root can trace a process; use sudo");
        let (probes, ring) = Probes::new(settings.sample)?;
        let bell = ring.bell()?;
        let tracer = Self(Arc::new(Mutex::new(State {
            ring,
            common: Common {
                probes,
                choice: settings.choice,
                may_hold: settings.follows,
                modules: HashMap::default(),
                hooks: Vec::new(),
                traces: HashMap::default(),
                traces_made: 0,
                warnings: Default::default(),
            },
            tracees: BTreeMap::new(),
            aliases: HashMap::default(),
            last_space: SpaceId(0),
            logs: settings.logs,
            left: Vec::new(),
            log: Vec::new(),
            lost: 0,
            cut: 0,
            failures: Vec::new(),
            unrecorded: 0,
            ended: None,
        })));
        let state = Arc::downgrade(&tracer.0);
        std::thread::Builder::new().spawn(move || {
            while let Some(tracer) = Weak::upgrade(&state).map(Self) {
                let mut state = tracer.current();
                if !settings.follows {
                    state.notice_exec();
                }
                drop(state);
                drop(tracer);
                bell.wait(PERIOD);
            }
        })?;
        Ok(tracer)
    }

    /// Starts to watch a running process, given any of its threads.
    pub fn attach(pid: i32, settings: Settings) -> Result<Self> {
        let leader = Procfs::open(Task(pid))
            .ok()
            .and_then(|it| it.relative("Tgid"));
        let Some(procfs) = leader.and_then(|task| Procfs::open(task).ok()) else {
            bail!("there is no process {pid}");
        };
        ensure!(
            pid as u32 != std::process::id(),
            "pid {pid} is this program"
        );
        let tracer = Self::new(settings)?;
        let added = tracer.lock().add(Arc::new(procfs));
        added.with_context(|| format!("cannot trace pid {pid}"))?;
        loop {
            let state = tracer.current();
            if state.tracees.values().all(Tracee::is_settled) {
                let is_found = state.tracees.values().all(Tracee::has_allocator);
                let complaint = state.common.choice.complaint();
                // A process that has only just started has not loaded its allocator yet.
                ensure!(
                    is_found || state.common.choice.is_default(),
                    "cannot trace pid {pid}: {complaint}"
                );
                break;
            }
            drop(state);
            std::thread::sleep(PERIOD);
        }
        Ok(tracer)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The state with every event so far in it.
    pub(super) fn current(&self) -> MutexGuard<'_, State> {
        let mut state = self.lock();
        state.drain();
        state
    }

    /// Takes the probes away.
    pub fn detach(&self) {
        let mut state = self.lock();
        for space in state.tracees.keys().copied().collect::<Vec<_>>() {
            state.remove(space, false);
        }
    }

    /// Says why there is nothing more to watch.
    pub fn end(&self, reason: String) {
        self.lock().ended = Some(reason);
    }

    /// Why there is nothing more to watch, if that is so.
    pub fn ended(&self) -> Option<String> {
        self.lock().ended.clone()
    }

    /// Returns false if Ctrl-C or the process's end came first.
    pub fn sleep_until(&self, deadline: Instant) -> bool {
        while self.ended().is_none() {
            let soon = Instant::now() + 10 * PERIOD;
            if !sys::sleep_until(soon.min(deadline)) {
                return false;
            }
            if soon >= deadline {
                return true;
            }
        }
        false
    }

    pub fn gaps(&self) -> Vec<String> {
        self.lock().gaps()
    }

    pub fn show_warnings(&self) {
        let warnings = self.lock().take_warnings();
        warnings.iter().for_each(|it| progress::warning(it));
    }

    /// Each call since the last time, with the process as `COMM-PID`.
    pub fn take_log(&self) -> Vec<(String, Call)> {
        let mut state = self.current();
        let mut log = std::mem::take(&mut state.log);
        log.extend(state.tracees.values_mut().flat_map(take_log));
        log
    }

    /// The live allocations that `wanted` picks, by backtrace. With `lists`, each of them too.
    pub fn outstanding(
        &self,
        wanted: impl Fn(&Allocation) -> bool,
        lists: bool,
    ) -> Vec<Outstanding> {
        let state = self.current();
        let live = state.tracees.values().flat_map(|it| it.heap.allocations());
        let mut totals = HashMap::default();
        for allocation in live.chain(state.left.iter().copied()).filter(wanted) {
            let Some((number, trace)) =
                (allocation.trace).and_then(|it| state.common.traces.get_key_value(&it))
            else {
                continue;
            };
            let entry = totals.entry(number).or_insert_with(|| Outstanding {
                trace: trace.clone(),
                kind: allocation.kind(),
                total: Tally::default(),
                listed: Vec::new(),
            });
            let bytes = allocation.span.size() as u64;
            entry.total += Tally { bytes, count: 1 };
            entry.listed.extend(lists.then_some(allocation));
        }
        totals.into_values().collect()
    }

    pub fn has_seen_allocations(&self) -> bool {
        self.lock().common.traces_made > 0
    }

    /// Every backtrace that has been seen.
    pub fn traces(&self) -> Vec<Arc<Trace>> {
        self.lock().common.traces.values().cloned().collect()
    }

    /// The id and name of the process that was attached to.
    pub fn subject(&self) -> Option<(i32, String)> {
        let state = self.lock();
        let tracee = state.tracees.values().next()?;
        Some((tracee.procfs.task.0, tracee.comm.clone()))
    }
}
