// SPDX-License-Identifier: GPL-2.0

//! The detector's life: on, then off with its report, then cleared.

mod kernel_log;
mod schedule;
mod self_test;

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc};

use self::schedule::Schedule;
use crate::account::{Accounts, Listing, Verdicts};
use crate::engine::command::Command;
use crate::engine::record::Record;
use crate::hooks::Hooks;
use crate::scan::Statistics;
use crate::store::{Store, Upkeep};
use crate::sys::lock::Interruptible;
use crate::sys::symbols::Variables;
use crate::sys::worker::Worker;
use crate::sys::{compat, complain, log, task, NAME};
use crate::{scan, settings};

/// What the files and the thread share.
#[pin_data]
pub(crate) struct Detector {
    /// Taken before `state`, and never by the thread, so stopping the thread cannot deadlock.
    #[pin]
    schedule: Interruptible<Schedule>,
    /// Never held during a scan.
    #[pin]
    state: Interruptible<State>,
    /// Whether `state` has its hooks. It changes under both locks.
    is_on: AtomicBool,
}

#[derive(Default)]
struct State {
    // Fields drop in order: what writes to the store goes before what keeps it.
    watching: Option<Watching>,
    keeping: Option<Keeping>,
    /// Once `keeping` is gone.
    past_scans: Statistics,
}

/// What `off` removes.
struct Watching {
    _verdicts: Worker<Verdicts>,
    hooks: Hooks,
}

/// What `clear` frees after that.
struct Keeping {
    _upkeep: Upkeep,
    accounts: Arc<Accounts>,
}

impl Detector {
    /// A detector that is off.
    ///
    /// Its padding gets whatever is in this frame, and scans read it. So wipe the stack first.
    #[inline(never)]
    pub(crate) fn new() -> Result<Arc<Self>> {
        let detector = pin_init!(Self {
            is_on: AtomicBool::new(false),
            schedule <- Interruptible::new(new_mutex!(Schedule::new())),
            state <- Interruptible::new(new_mutex!(State::default())),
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
        self.stop(&mut self.schedule.lock_uninterruptibly());
        self.state.lock_uninterruptibly().forget();
    }

    /// Ends every scan, and removes the hooks.
    fn stop(&self, schedule: &mut Schedule) {
        let _interruption = task::Interruption::new();
        schedule.stop();
        let mut state = self.state.lock_uninterruptibly();
        if let Some(keeping) = &state.keeping {
            keeping.accounts.scanner.stop();
        }
        self.is_on.store(false, Ordering::Relaxed);
        state.count_missed();
        state.watching = None;
        if let Some(keeping) = &state.keeping {
            keeping.accounts.store.abandon_follower();
        }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// The accounts, with their losses up to date, even after `off`. `None` once they are cleared.
    pub(crate) fn kept(&self) -> Result<Option<Arc<Accounts>>> {
        let mut state = self.state.lock()?;
        state.count_missed();
        Ok(state
            .keeping
            .as_ref()
            .map(|keeping| keeping.accounts.clone()))
    }

    /// What the scans had come to when the accounts were cleared.
    pub(crate) fn past_scans(&self) -> Result<Statistics> {
        Ok(self.state.lock()?.past_scans)
    }

    /// Fails with `EPERM` once the detector is off.
    pub(crate) fn accounts(&self) -> Result<Arc<Accounts>> {
        self.kept()?.filter(|_| self.is_on()).ok_or(EPERM)
    }

    /// Whether every allocation since loading has been recorded.
    pub(crate) fn is_accurate(&self) -> Result<bool> {
        Ok((self.kept()?).is_none_or(|accounts| {
            !settings::was_selective() && !accounts.store.losses().any_event()
        }))
    }

    /// The report, oldest first. With `is_linked`, also which leaks point to which.
    pub(crate) fn report(&self, is_linked: bool) -> Result<Listing> {
        let Some(accounts) = self.kept()? else {
            return Ok(Listing::default());
        };
        let session = accounts.scanner.session()?;
        Listing::of_verdict(&accounts, session.leaks(), &|_| true, is_linked)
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
            Command::Clear => this.clear(),
            Command::Scan => {
                if let Some((_, cause)) = scan::refusal() {
                    complain!("refused \"scan\": {cause}");
                }
                this.scan()
            }
            Command::ScanStacks(on) => {
                (this.accounts()?.scanner.scans_stacks).store(on, Ordering::Relaxed);
                Ok(())
            }
            Command::Dump(address) => kernel_log::dump(&*this.accounts()?, address),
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
                this.stop(&mut schedule);
                this.keep_only_the_report();
                Ok(())
            }
        }
    }

    /// A signal or `off` ends a scan that has begun, and that is no failure.
    #[inline(never)]
    fn scan(&self) -> Result {
        let accounts = self.accounts()?;
        let mut session = accounts.scanner.session()?;
        match session.scan(|walk, news| kernel_log::announce(&accounts, walk, news)) {
            Err(error) if error == EINTR => Ok(()),
            result => result,
        }
    }

    fn clear(&self) -> Result {
        match self.accounts() {
            Err(error) if error == EPERM => {
                self.state.lock()?.forget();
                Ok(())
            }
            accounts => accounts?.scanner.session()?.clear(),
        }
    }

    fn keep_only_the_report(&self) {
        log!(pr_info, "Kernel memory leak detector disabled");
        let has_leaks = || {
            let Some(accounts) = self.kept()? else {
                return Ok(false);
            };
            let mut has_leaks = false;
            accounts.scanner.session()?.leaks().for_each(&mut |_, _| {
                has_leaks = true;
                Ok(())
            })?;
            Ok::<_, Error>(has_leaks)
        };
        if has_leaks() == Ok(false) {
            self.state.lock_uninterruptibly().forget();
        } else {
            log!(
                pr_info,
                "Kmemleak disabled without freeing internal data. Reclaim the memory with \"echo clear > /sys/kernel/debug/{NAME}\"."
            );
        }
    }
}

impl State {
    fn start(&mut self, variables: Variables) -> Result {
        let store = Store::new(variables)?;
        task::wipe_stack();
        let keeping = self.keeping.insert(Keeping {
            _upkeep: Upkeep::new(&store)?,
            accounts: Accounts::new(store.clone())?,
        });
        let hooks = Hooks::new(&store)?;
        self_test::run(&store, &hooks)?;
        task::wipe_stack();
        self.watching = Some(Watching {
            hooks,
            _verdicts: Worker::new(keeping.accounts.clone())?,
        });
        // Upstream counts the objects that its reserve has room for.
        let available = settings::POOL_SIZE.get() as usize * 1024 / size_of::<Record>();
        log!(
            pr_info,
            "Kernel memory leak detector initialized (mem pool available: {available})"
        );
        if !compat::IS_TESTED {
            log!(
                pr_notice,
                "the detector has not been tested on this series of Linux"
            );
        }
        if let Some((_, cause)) = scan::refusal() {
            log!(
                pr_notice,
                "memory is accounted, but scans are refused: {cause}"
            );
        }
        Ok(())
    }

    fn forget(&mut self) {
        if let Some(keeping) = self.keeping.take() {
            self.past_scans = keeping.accounts.scanner.final_statistics();
        }
    }

    /// Brings the store's losses up to date. The kernel's tracer gives no notice of its own.
    fn count_missed(&mut self) {
        if let Some(watching) = &mut self.watching {
            watching.hooks.count_missed();
        }
    }
}
