// SPDX-License-Identifier: GPL-2.0

//! Runs a command under `ptrace`, so that it and its descendants have probes from their first
//! instruction, and can be judged at their last.

use super::probes::{HOLD_SIGNAL, SpaceId};
use super::procfs::Procfs;
use super::scan::{self, Verdict};
use super::thread::Thread;
use super::tracer::{Tracer, drop_aside};
use crate::escape;
use crate::sys::bpf::Link;
use crate::sys::ptrace::{self, Change, Task};
use anyhow::{Context, Result, bail};
use foldhash::{HashMap, HashSet};
use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long an exiting process's other threads may take to stop.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Process {
    space: Option<SpaceId>,
    /// Its probes, while it uses its parent's memory.
    borrowed: Vec<Link>,
    /// The threads that have passed their last stop.
    passed: HashSet<Task>,
    /// Those of them that its end has cut off. What they point to was still in use.
    threads: Vec<Thread>,
    /// The thread that keeps its memory from going until it has been judged, and since when.
    keeper: Option<(Task, Instant)>,
}

/// All calls must come from one thread, which is the one that traces.
pub struct Follower {
    tracer: Tracer,
    command: Task,
    name: String,
    has_started: bool,
    /// Each thread's process.
    leaders: HashMap<Task, Task>,
    processes: HashMap<Task, Process>,
    /// `None` if nothing is to be judged.
    pub verdict: Option<Verdict>,
}

impl Follower {
    pub fn start(
        tracer: &Tracer,
        command: &[OsString],
        stdout_is_taken: bool,
        judges: bool,
    ) -> Result<Self> {
        let options = libc::PTRACE_O_TRACECLONE
            | libc::PTRACE_O_TRACEFORK
            | libc::PTRACE_O_TRACEVFORK
            | libc::PTRACE_O_TRACEEXEC
            | libc::PTRACE_O_TRACEEXIT;
        let name = command.first().context("the command is empty")?;
        let name = name.to_string_lossy().into_owned();
        let task = ptrace::spawn(command, stdout_is_taken, options);
        let task = task.with_context(|| format!("cannot run {name}"))?;
        Ok(Self {
            tracer: tracer.clone(),
            command: task,
            name,
            has_started: false,
            leaders: [(task, task)].into_iter().collect(),
            processes: [(task, Process::default())].into_iter().collect(),
            verdict: judges.then(Verdict::default),
        })
    }

    pub fn task(&self) -> Task {
        self.command
    }

    /// Follows the command to its end. `started` is called once it has probes, before it runs.
    pub fn run(&mut self, mut started: impl FnMut(Task)) -> Result<ExitStatus> {
        loop {
            let is_waiting = self.processes.values().any(|it| it.keeper.is_some());
            match ptrace::wait(None, !is_waiting) {
                Ok(Some((task, Change::Ended(status)))) => {
                    self.leaders.remove(&task);
                    self.ended(task);
                    if task == self.command {
                        return self.finish(status);
                    }
                }
                Ok(Some((task, Change::Stopped { event, signal }))) => {
                    let had_started = self.has_started;
                    self.stopped(task, event, signal, &mut || {
                        (!had_started).then(|| started(task));
                    })?;
                }
                Ok(None) => std::thread::sleep(Duration::from_millis(2)),
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("cannot wait for the command"),
            }
            self.judge_those_that_are_ready();
        }
    }

    fn finish(&mut self, status: i32) -> Result<ExitStatus> {
        let status = ExitStatus::from_raw(status);
        if let Some(errno) = status.code().filter(|_| !self.has_started) {
            let error = std::io::Error::from_raw_os_error(errno);
            bail!("cannot run {}: {error}; check its path and mode", self.name);
        }
        let mut state = self.tracer.current();
        let names = state.tracees.values().map(describe).collect::<Vec<_>>();
        if !names.is_empty() && self.verdict.is_some() {
            let names = names.join(", ");
            (state.common.warnings).insert(format!("still running, and so not judged: {names}"));
        }
        Ok(status)
    }

    fn stopped(
        &mut self,
        task: Task,
        event: i32,
        signal: i32,
        started: &mut dyn FnMut(),
    ) -> Result<()> {
        const PTRACE_EVENT_STOP: i32 = 128;
        let leader = self.leader_of(task);
        // Whatever fails here, the task has been killed, and that will be reported next.
        let _ = match event {
            libc::PTRACE_EVENT_EXEC => {
                self.executed(leader)?;
                started();
                task.resume(0)
            }
            libc::PTRACE_EVENT_EXIT => self.exiting(task, leader),
            PTRACE_EVENT_STOP if signal != libc::SIGTRAP => task.listen(),
            0 if signal == HOLD_SIGNAL
                && task.signal_code().is_ok_and(|it| it == libc::SI_KERNEL) =>
            {
                drop(self.tracer.current());
                task.resume(0)
            }
            // Only a traced thread is woken by a signal that it ignores.
            0 => Thread::hide_stop(task).and_then(|()| task.resume(signal)),
            _ => task.resume(0),
        };
        Ok(())
    }

    /// A new process gets its probes here.
    fn leader_of(&mut self, task: Task) -> Task {
        if let Some(leader) = self.leaders.get(&task) {
            return *leader;
        }
        let Ok(procfs) = Procfs::open(task) else {
            return task;
        };
        let leader = procfs.relative("Tgid").unwrap_or(task);
        self.leaders.insert(task, leader);
        if leader == task {
            let process = self.forked(procfs);
            self.processes.insert(task, process);
        }
        leader
    }

    fn forked(&mut self, procfs: Procfs) -> Process {
        let (task, mut process) = (procfs.task, Process::default());
        let parent = procfs
            .relative("PPid")
            .filter(|it| it.shares_memory_with(task));
        let mut state = self.tracer.current();
        match parent.map(|parent| self.processes.get(&parent).and_then(|it| it.space)) {
            Some(space) => {
                let state = &mut *state;
                if let Some(tracee) = space.and_then(|space| state.tracees.get_mut(&space)) {
                    match tracee.share_with(task, &state.common) {
                        Ok(links) => process.borrowed = links,
                        Err(error) => tracee.failure = Some(format!("{error:#}")),
                    }
                }
            }
            // If it cannot be traced, neither could its parent, and that has been said.
            None => process.space = state.add(Arc::new(procfs)).ok(),
        }
        process
    }

    fn executed(&mut self, leader: Task) -> Result<()> {
        let old = self.processes.insert(leader, Process::default());
        let mut state = self.tracer.current();
        if let Some(old) = old {
            old.space.into_iter().for_each(|it| state.remove(it, false));
            drop_aside(old.borrowed);
        }
        let Ok(procfs) = Procfs::open(leader).map(Arc::new) else {
            return Ok(());
        };
        let is_first = !std::mem::replace(&mut self.has_started, true);
        match state.add(procfs.clone()) {
            Ok(space) => self.processes.entry(leader).or_default().space = Some(space),
            Err(error) if is_first => {
                leader.signal(libc::SIGKILL);
                return Err(error.context(format!("cannot trace {}", self.name)));
            }
            Err(error) => {
                let message = format!(
                    "{} was not traced: {error:#}",
                    escape::quoted(&procfs.comm())
                );
                match &mut self.verdict {
                    Some(verdict) if leader == self.command => verdict.doubts.push(message),
                    _ => _ = state.common.warnings.insert(message),
                }
            }
        }
        Ok(())
    }

    fn exiting(&mut self, task: Task, leader: Task) -> std::io::Result<()> {
        let process = self.processes.get_mut(&leader);
        let Some(process) = process.filter(|it| it.space.is_some() && self.verdict.is_some())
        else {
            return task.resume(0);
        };
        let (thread, status) = (Thread::read(task)?, task.event_message()?);
        process.passed.insert(task);
        // Threads that an `exec` ends are neither, and it waits for them.
        let is_the_end = thread.is_ending_its_process() || status & 0x7f != 0;
        if !thread.is_ending_itself() {
            process.threads.push(thread);
        }
        if process.keeper.is_none() && (is_the_end || process.is_still(leader)) {
            process.keeper = Some((task, Instant::now()));
            return ptrace::acknowledge(task);
        }
        task.resume(0)
    }

    fn judge_those_that_are_ready(&mut self) {
        for (&leader, process) in &mut self.processes {
            let Some((keeper, since)) = process.keeper else {
                continue;
            };
            let is_still = process.is_still(leader);
            if !is_still && since.elapsed() < PATIENCE {
                continue;
            }
            if let (Some(space), Some(verdict)) = (process.space.take(), &mut self.verdict) {
                let judged = match is_still {
                    true => {
                        scan::judge_stopped(&self.tracer, space, keeper, &process.threads, verdict)
                    }
                    false => Err(anyhow::anyhow!("one of its threads did not stop")),
                };
                let mut state = self.tracer.lock();
                if let (Err(error), Some(tracee)) = (judged, state.tracees.get(&space)) {
                    (verdict.doubts)
                        .push(format!("{} was not judged: {error:#}", describe(tracee)));
                }
                state.remove(space, false);
            }
            process.keeper = None;
            let _ = keeper.resume(0);
        }
    }

    fn ended(&mut self, task: Task) {
        // A thread's id can come again.
        (self.processes.values_mut()).for_each(|process| _ = process.passed.remove(&task));
        let Some(process) = self.processes.remove(&task) else {
            return;
        };
        let mut state = self.tracer.current();
        drop_aside(process.borrowed);
        let Some(space) = process.space else { return };
        if let (Some(verdict), Some(tracee)) = (&mut self.verdict, state.tracees.get(&space)) {
            (verdict.doubts).push(format!(
                "{} was killed before it was judged",
                describe(tracee)
            ));
        }
        // As in bcc, `top` still shows what the command had in the end.
        state.remove(space, task == self.command);
    }
}

fn describe(tracee: &super::tracee::Tracee) -> String {
    format!(
        "{} (pid {})",
        escape::quoted(&tracee.comm),
        tracee.procfs.task.0
    )
}

impl Process {
    /// Whether none of its threads will run again.
    fn is_still(&self, leader: Task) -> bool {
        let tasks = Procfs::open(leader).map(|procfs| procfs.numbers("task"));
        (tasks.unwrap_or_default().into_iter().map(Task)).all(|task| {
            self.passed.contains(&task) || Procfs::open(task).map_or(true, |it| it.has_ended())
        })
    }
}
