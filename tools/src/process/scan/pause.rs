// SPDX-License-Identifier: GPL-2.0

//! Stops all threads of a process for a moment.

use crate::process::procfs::Procfs;
use crate::process::thread::Thread;
use crate::sys::ptrace::{self, Change, Task};
use anyhow::{Result, anyhow, bail, ensure};
use foldhash::HashMap;
use std::time::{Duration, Instant};

/// When a pause must be over.
#[derive(Clone, Copy)]
pub struct Deadline {
    start: Instant,
    limit: Duration,
}

impl Deadline {
    pub fn never() -> Self {
        Self {
            start: Instant::now(),
            limit: Duration::MAX,
        }
    }

    pub fn check(self) -> Result<()> {
        ensure!(
            self.start.elapsed() < self.limit,
            "the process would have to pause for over {} s, so it was let go; try when it is less busy, or raise --max-pause",
            self.limit.as_secs_f64()
        );
        Ok(())
    }
}

/// The threads that have been seized. Each that has stopped has the signal to give it back.
#[derive(Default)]
struct Seized(HashMap<Task, Option<i32>>);

impl Seized {
    /// Gives false if there was no new thread.
    fn seize_more(&mut self, procfs: &Procfs) -> Result<bool> {
        let before = self.0.len();
        for task in procfs.numbers("task").into_iter().map(Task) {
            if self.0.contains_key(&task) {
                continue;
            }
            match task.seize(0) {
                Ok(()) => {
                    self.0.insert(task, None);
                    let _ = task.interrupt();
                }
                Err(error) => {
                    let Some(own) = Procfs::open(task).ok().filter(|it| !it.has_ended()) else {
                        continue;
                    };
                    match own.relative("TracerPid").filter(|it| it.0 != 0) {
                        Some(Task(pid)) => bail!(
                            "it cannot be paused while pid {pid} traces it; detach that debugger"
                        ),
                        None => bail!("it cannot be paused: {error}; see kernel.yama.ptrace_scope"),
                    }
                }
            }
        }
        Ok(self.0.len() > before)
    }

    /// Gives false if some have yet to stop.
    fn collect_stops(&mut self, procfs: &Procfs) -> bool {
        self.0.retain(|&task, stop| {
            if stop.is_some() {
                return true;
            }
            match ptrace::wait(Some(task), false) {
                Ok(Some((_, Change::Stopped { event, signal }))) => {
                    let _ = Thread::hide_stop(task);
                    *stop = Some(if event == 0 { signal } else { 0 });
                    true
                }
                // A main thread's end is not reported while it has others.
                Ok(None) => task != procfs.task || !procfs.has_ended(),
                Ok(Some((_, Change::Ended(_)))) | Err(_) => false,
            }
        });
        self.0.values().all(Option::is_some)
    }

    /// Lets each run on. One that has yet to stop is waited for, or it could see `EINTR`.
    fn release(&mut self, procfs: &Procfs) {
        const PATIENCE: Duration = Duration::from_secs(10);
        let start = Instant::now();
        loop {
            self.0
                .retain(|task, stop| stop.map(|signal| task.detach(signal)).is_none());
            if self.0.is_empty() || start.elapsed() > PATIENCE {
                return;
            }
            std::thread::sleep(Duration::from_micros(50));
            self.collect_stops(procfs);
        }
    }

    fn stop_all(&mut self, procfs: &Procfs, deadline: Deadline) -> Result<Vec<Thread>> {
        while self.seize_more(procfs)? {
            while !self.collect_stops(procfs) {
                deadline.check()?;
                std::thread::sleep(Duration::from_micros(50));
            }
        }
        let threads = self.0.keys().map(|&task| Thread::read(task));
        (threads.collect::<Result<_, _>>()).map_err(|_| anyhow!("it has exited"))
    }
}

/// Runs `work` while the process is stopped. Also gives how long that was.
pub fn during<T: Send>(
    procfs: &Procfs,
    limit: Duration,
    work: impl FnOnce(&[Thread], Deadline) -> Result<T> + Send,
) -> Result<(T, Duration)> {
    let pause = || {
        let (start, mut seized) = (Instant::now(), Seized::default());
        let deadline = Deadline { start, limit };
        let threads = seized.stop_all(procfs, deadline);
        let result = threads.and_then(|threads| work(&threads, deadline));
        seized.release(procfs);
        Ok((result?, start.elapsed()))
    };
    // A thread that has not stopped cannot be detached. It is let go when its tracer ends.
    ptrace::without_suspension(|| crate::sys::on_own_thread(pause))?
}
