// SPDX-License-Identifier: GPL-2.0

//! The detector's life: on, then off with its report, then cleared.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc};

use crate::account::{sort_by_age, Accounts, Listing, Verdicts};
use crate::engine::command::Command;
use crate::engine::mark::List as _;
use crate::engine::record::Record;
use crate::files::log as kernel_log;
use crate::hooks::Hooks;
use crate::scan::{Policy, Suspects};
use crate::schedule::Schedule;
use crate::settings;
use crate::store::{Store, Upkeep};
use crate::sys::lock::Interruptible;
use crate::sys::private::List;
use crate::sys::symbols::Variables;
use crate::sys::worker::Worker;
use crate::sys::{clock, log, task};

/// What the files and the thread share.
#[pin_data]
pub(crate) struct Detector {
    /// Taken before `state`, and never by the thread, so stopping the thread cannot deadlock.
    #[pin]
    pub(crate) schedule: Interruptible<Schedule>,
    /// Held throughout a scan.
    #[pin]
    pub(crate) state: Interruptible<State>,
    /// Whether `state` has its hooks, known without waiting for a scan. It changes under both locks.
    is_on: AtomicBool,
}

pub(crate) struct State {
    // Fields drop in order: what writes to the store goes before what keeps it.
    pub(crate) watching: Option<Watching>,
    pub(crate) records: Option<Records>,
    pub(crate) scan_stacks: bool,
    pub(crate) scans: Scans,
}

/// What `off` removes.
pub(crate) struct Watching {
    // Without hooks, a verdict would take freed objects for leaks.
    _verdicts: Worker<Verdicts>,
    hooks: Hooks,
}

/// What `clear` frees after that.
pub(crate) struct Records {
    _upkeep: Upkeep,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) suspects: Suspects,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Scans {
    pub(crate) completed: u64,
    pub(crate) failed: u64,
    pub(crate) last_ns: u64,
    pub(crate) last_bytes: usize,
    pub(crate) last_objects: usize,
}

impl Detector {
    /// A detector that is off.
    ///
    /// Its padding gets whatever is in this frame, and scans read it. So wipe the stack first.
    #[inline(never)]
    pub(crate) fn new() -> Result<Arc<Self>> {
        let state = State {
            watching: None,
            records: None,
            scan_stacks: true,
            scans: Scans::default(),
        };
        let detector = pin_init!(Self {
            is_on: AtomicBool::new(false),
            schedule <- Interruptible::new(new_mutex!(Schedule::new())),
            state <- Interruptible::new(new_mutex!(state)),
        });
        Arc::pin_init(detector, GFP_KERNEL)
    }

    pub(crate) fn start(this: &Arc<Self>, variables: Variables) -> Result {
        let mut schedule = this.schedule.lock()?;
        this.state.lock()?.start(variables)?;
        this.is_on.store(true, Ordering::Relaxed);
        schedule.start(this)
    }

    /// Ends the thread, which holds the detector, and removes all that calls into the module.
    pub(crate) fn shut_down(&self) {
        let _interruption = task::Interruption::new();
        let mut schedule = self.schedule.lock_uninterruptibly();
        schedule.stop();
        let mut state = self.state.lock_uninterruptibly();
        self.is_on.store(false, Ordering::Relaxed);
        state.watching = None;
        state.records = None;
    }

    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// Fails with `EPERM` once the detector is off, unless the command is `clear`.
    pub(crate) fn obey(this: &Arc<Self>, command: Command) -> Result {
        let schedule = || {
            this.schedule.lock().and_then(|schedule| {
                if this.is_on() {
                    Ok(schedule)
                } else {
                    Err(EPERM)
                }
            })
        };
        match command {
            Command::Clear => this.state.lock()?.clear(),
            Command::Scan => this.scan(),
            Command::ScanStacks(on) => this.state.lock().and_then(|mut state| {
                state.accounts()?;
                state.scan_stacks = on;
                Ok(())
            }),
            Command::Dump(address) => kernel_log::dump(&*this.state.lock()?, address),
            Command::StartThread => schedule()?.start(this),
            Command::StopThread => schedule().map(|mut schedule| schedule.stop()),
            Command::Period(period_ms) => {
                let mut schedule = schedule()?;
                schedule.stop();
                schedule.period_ms = period_ms;
                schedule.start(this)
            }
            Command::Off => {
                let mut schedule = schedule()?;
                let interruption = task::Interruption::new();
                schedule.stop();
                let mut state = this.state.lock_uninterruptibly();
                this.is_on.store(false, Ordering::Relaxed);
                state.count_missed();
                state.watching = None;
                drop(interruption);
                state.keep_only_the_report();
                Ok(())
            }
        }
    }

    /// A signal or `off` ends a scan that has begun, and that is no failure.
    #[inline(never)]
    pub(crate) fn scan(&self) -> Result {
        let mut state = self.state.lock()?;
        match state.scan() {
            Err(error) if error == EINTR => Ok(()),
            Err(error) if error == ENOMEM => {
                state.scans.note_failure();
                Err(error)
            }
            result => result,
        }
    }
}

impl Scans {
    fn note_failure(&mut self) {
        if self.failed == 0 {
            log!(
                pr_notice,
                "a scan ran out of memory, so leaks may be found late; counted in stats"
            );
        }
        self.failed += 1;
    }
}

impl State {
    fn start(&mut self, variables: Variables) -> Result {
        let store = Store::new(variables)?;
        let records = self.records.insert(Records {
            _upkeep: Upkeep::new(&store)?,
            accounts: Accounts::new(store.clone())?,
            suspects: Suspects::default(),
        });
        self.watching = Some(Watching {
            hooks: Hooks::new(&store)?,
            _verdicts: Worker::new(records.accounts.clone())?,
        });
        // Upstream counts the objects that its reserve has room for.
        let available = settings::POOL_SIZE.get() as usize * 1024 / size_of::<Record>();
        log!(
            pr_info,
            "Kernel memory leak detector initialized (mem pool available: {available})"
        );
        Ok(())
    }

    /// Fails with `EPERM` once the detector is off.
    pub(crate) fn accounts(&self) -> Result<&Arc<Accounts>> {
        let records = self.records.as_ref().filter(|_| self.watching.is_some());
        Ok(&records.ok_or(EPERM)?.accounts)
    }

    /// Brings the store's losses up to date. The kernel's tracer gives no notice of its own.
    pub(crate) fn count_missed(&mut self) {
        if let Some(watching) = &mut self.watching {
            watching.hooks.count_missed();
        }
    }

    /// Whether every allocation since loading has been recorded.
    pub(crate) fn is_accurate(&mut self) -> bool {
        self.count_missed();
        self.records.as_ref().is_none_or(|records| {
            !settings::was_selective() && !records.accounts.store.losses().any_event()
        })
    }

    fn scan(&mut self) -> Result {
        self.count_missed();
        let Records {
            accounts, suspects, ..
        } = self
            .records
            .as_mut()
            .filter(|_| self.watching.is_some())
            .ok_or(EPERM)?;
        let policy = Policy {
            rules: settings::rules(),
            scan_stacks: self.scan_stacks,
            is_audit: false,
        };
        let walk = accounts.store.walk()?;
        let started = clock::nanoseconds();
        let mut outcome = suspects.scan(&walk, policy)?;
        self.scans = Scans {
            completed: self.scans.completed + 1,
            last_ns: clock::nanoseconds().wrapping_sub(started),
            last_bytes: outcome.bytes_read,
            last_objects: outcome.objects,
            ..self.scans
        };
        if outcome.is_partial {
            self.scans.note_failure();
        }
        if !outcome.new.is_empty() {
            if settings::VERBOSE.is_on() {
                // The report has them all, whatever becomes of this.
                let _ = kernel_log::leaks(accounts, &mut outcome.new);
            }
            let (count, name) = (outcome.new.len(), crate::NAME);
            log!(
                pr_info,
                "{count} new suspected memory leaks (see /sys/kernel/debug/{name})"
            );
        }
        Ok(())
    }

    /// The report, oldest first. With `linked`, also which leaks point to which.
    pub(crate) fn report(&self, linked: bool) -> Result<Listing> {
        let Some(Records {
            accounts, suspects, ..
        }) = &self.records
        else {
            return Ok(Listing::default());
        };
        let walk = accounts.store.walk()?;
        let mut leaks = List::new();
        suspects.leaks(&walk).try_for_each(|leak| leaks.add(leak))?;
        sort_by_age(&mut leaks);
        let mut listing = Listing::of_leaks(accounts, &leaks)?;
        if linked {
            listing.link_leaks(&walk, &leaks)?;
        }
        Ok(listing)
    }

    fn clear(&mut self) -> Result {
        match (&self.watching, &mut self.records) {
            (Some(_), Some(records)) => records.suspects.clear(&records.accounts.store.walk()?),
            _ => self.records = None,
        }
        Ok(())
    }

    fn keep_only_the_report(&mut self) {
        log!(pr_info, "Kernel memory leak detector disabled");
        let has_leaks = |records: &Records| {
            (records.accounts.store.walk())
                .map_or(true, |walk| records.suspects.leaks(&walk).next().is_some())
        };
        if self.records.as_ref().is_some_and(has_leaks) {
            log!(
                pr_info,
                "Kmemleak disabled without freeing internal data. Reclaim the memory with \"echo clear > /sys/kernel/debug/{}\".",
                crate::NAME
            );
        } else {
            self.records = None;
        }
    }
}
