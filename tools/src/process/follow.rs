// SPDX-License-Identifier: GPL-2.0

//! Runs a command under `ptrace`, so that it and its descendants have probes from their first
//! instruction, and can be judged at their last.

use super::probes::{HOLD_SIGNAL, SpaceId};
use super::procfs::Procfs;
use super::scan::{self, Verdict};
use super::thread::Thread;
use super::tracer::{State, Tracer, drop_aside};
use crate::escape;
use crate::sys::bpf::Link;
use crate::sys::ptrace::{self, Change, Task};
use anyhow::{Context, Result, bail, ensure};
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
    borrowed: Option<(SpaceId, Vec<Link>)>,
    /// The threads that have passed their last stop.
    passed: HashSet<Task>,
    /// Those of them that its end has cut off. What they point to was still in use.
    threads: Vec<Thread>,
    /// The others, as they were when they last stopped. One that is killed just before it is resumed
    /// is resumed from its last stop instead, which is then never reported.
    latest: HashMap<Task, Thread>,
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
        // Otherwise a child that uses its parent's memory would be given a heap of its own.
        let own = Task(std::process::id() as i32);
        ensure!(
            own.shares_memory_with(own),
            "cannot follow a command without the kcmp system call; it needs CONFIG_KCMP, and no seccomp filter against it"
        );
        let name = command.first().context("the command is empty")?;
        let name = name.to_string_lossy().into_owned();
        let task = ptrace::spawn(command, stdout_is_taken, options);
        let task = task.with_context(|| format!("cannot run {name}"))?;
        // Each process that is followed takes a few descriptors. The command keeps its own limit.
        crate::sys::allow_all_files();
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
                    self.stopped(task, event, signal, &mut started)?;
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
        let names: Vec<_> = self
            .tracer
            .current()
            .tracees
            .values()
            .map(describe)
            .collect();
        if let (Some(verdict), [_, ..]) = (&mut self.verdict, &names[..]) {
            let names = names.join(", ");
            (verdict.doubts).push(format!("the command left {names} running, and so not judged; make it wait for them, or use report -p"));
        }
        Ok(status)
    }

    fn stopped(
        &mut self,
        task: Task,
        event: i32,
        signal: i32,
        started: &mut dyn FnMut(Task),
    ) -> Result<()> {
        const PTRACE_EVENT_STOP: i32 = 128;
        let leader = self.leader_of(task);
        if event != libc::PTRACE_EVENT_EXIT && self.verdict.is_some() {
            let Ok(thread) = Thread::read(task) else {
                return Ok(());
            };
            (self.processes.entry(leader)).and_modify(|it| _ = it.latest.insert(task, thread));
        }
        // Whatever fails here, the task has been killed, and that will be reported next.
        let _ = match event {
            libc::PTRACE_EVENT_EXEC => {
                // The end of its earlier id is never reported.
                let earlier = task.event_message().map(|id| Task(id as i32));
                if let Some(earlier) = earlier.ok().filter(|it| *it != leader) {
                    self.leaders.remove(&earlier);
                }
                let is_first = !std::mem::replace(&mut self.has_started, true);
                self.executed(leader, is_first)?;
                if is_first {
                    started(task);
                }
                task.resume(0)
            }
            libc::PTRACE_EVENT_EXIT => self.exiting(task, leader),
            PTRACE_EVENT_STOP if signal != libc::SIGTRAP => task.listen(),
            0 if signal == HOLD_SIGNAL
                && task.signal_code().is_ok_and(|it| it == libc::SI_KERNEL) =>
            {
                drop(self.tracer.current());
                Thread::hide_stop(task).and_then(|()| task.resume(0))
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
        let (task, procfs, mut process) = (procfs.task, Arc::new(procfs), Process::default());
        let parent = procfs.relative("PPid");
        let space = parent.and_then(|parent| self.processes.get(&parent)?.space);
        let mut state = self.tracer.current();
        let result = match (parent.is_some_and(|it| it.shares_memory_with(task)), space) {
            (true, Some(space)) => {
                (state.add_alias(space, task)).map(|it| process.borrowed = Some(it))
            }
            (true, None) => Ok(()),
            (false, _) => state.add(procfs.clone()).map(|it| process.space = Some(it)),
        };
        // If its parent could not be traced either, that has been said.
        if let (Err(error), Some(_), Some(verdict)) = (result, space, &mut self.verdict) {
            let doubt = format!("pid {} was not traced: {error:#}", task.0);
            verdict
                .doubts
                .extend((!procfs.has_ended()).then_some(doubt));
        }
        process
    }

    fn executed(&mut self, leader: Task, is_first: bool) -> Result<()> {
        let old = self.processes.insert(leader, Process::default());
        let mut state = self.tracer.current();
        if let Some(old) = old {
            old.space.into_iter().for_each(|it| state.remove(it, false));
            give_back(&mut state, old.borrowed);
        }
        let Ok(procfs) = Procfs::open(leader).map(Arc::new) else {
            return Ok(());
        };
        match state.add(procfs.clone()) {
            Ok(space) => {
                self.processes.entry(leader).or_default().space = Some(space);
                if procfs.blocks(HOLD_SIGNAL) {
                    let name = escape::quoted(&procfs.comm());
                    (state.common.warnings).insert(format!(
                        "{name} starts with SIGCHLD blocked, so its first allocations may be missed"
                    ));
                }
            }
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
                    // Any other error is a reason why that program can never be traced.
                    Some(verdict) if leader == self.command || error.is::<std::io::Error>() => {
                        verdict.doubts.push(message)
                    }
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
        process.latest.remove(&task);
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
                (process.threads).extend(process.latest.drain().map(|it| it.1));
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
        give_back(&mut state, process.borrowed);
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

fn give_back(state: &mut State, borrowed: Option<(SpaceId, Vec<Link>)>) {
    if let Some((alias, links)) = borrowed {
        state.aliases.remove(&alias);
        drop_aside(links);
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
