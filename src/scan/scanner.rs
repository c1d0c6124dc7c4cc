// SPDX-License-Identifier: GPL-2.0

//! Who may scan and when, and what the scans have come to.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use super::census::{self, Suspected};
use super::explain::{explain, Explanation};
use super::judge::{self, News};
use super::pass::{Options, Purpose};
use super::patterns::Patterns;
use super::plugs::Plugs;
use super::referrers::{self, Holding};
use super::suspects::{Leaks, Suspects, Tree};
use super::unreadable::Unreadable;
use crate::engine::record::Flags;
use crate::engine::verdict::{History, Rules};
use crate::settings;
use crate::store::{Marking, Object, Store, Walk};
use crate::sys::lock::{Guard, Interruptible};
use crate::sys::read::{self, Hazard};
use crate::sys::{clock, log, memory, task};

/// What the scans have come to. Reading it does not wait for one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Statistics {
    pub(crate) completed: u64,
    pub(crate) failed: u64,
    pub(crate) inconclusive: u64,
    pub(crate) last_ns: u64,
    pub(crate) last_bytes: usize,
    pub(crate) last_objects: usize,
    /// All the leaks, and those of them that have only a note.
    pub(crate) leaks: usize,
    pub(crate) unlisted: usize,
}

#[derive(Default)]
struct State {
    suspects: Suspects,
    /// Without hooks, a verdict would take freed objects for leaks.
    is_stopped: bool,
}

/// Judges the objects of a store.
#[pin_data]
pub(crate) struct Scanner {
    store: Arc<Store>,
    /// Held throughout a scan.
    #[pin]
    state: Interruptible<State>,
    #[pin]
    statistics: Mutex<Statistics>,
    #[pin]
    pub(crate) exemptions: Mutex<Patterns>,
    pub(crate) unreadable: Unreadable,
    pub(crate) scans_stacks: AtomicBool,
}

impl Scanner {
    pub(crate) fn new(store: Arc<Store>, exemptions: Patterns) -> impl PinInit<Self> {
        pin_init!(Self {
            store,
            state <- Interruptible::new(new_mutex!(State::default())),
            statistics <- new_mutex!(Statistics::default()),
            exemptions <- new_mutex!(exemptions),
            unreadable: Unreadable::default(),
            scans_stacks: AtomicBool::new(true),
        })
    }

    /// Waits for a scan that is running, and fails with `EINTR` if a signal comes first.
    pub(crate) fn session(&self) -> Result<Session<'_>> {
        let state = self.state.lock()?;
        Ok(Session {
            scanner: self,
            walk: self.store.marking()?,
            state,
        })
    }

    /// Waits for a scan that is running, and has later ones fail with `EPERM`.
    pub(crate) fn stop(&self) {
        self.state.lock_uninterruptibly().is_stopped = true;
    }

    /// While a scan runs, the leaks are as they were last counted. The caller holds no walk.
    pub(crate) fn statistics(&self) -> Result<Statistics> {
        if let Some(state) = self.state.try_lock() {
            self.count(state.suspects.leaks(&self.store.walk()?))?;
        }
        Ok(*self.statistics.lock())
    }

    /// What remains true once the report is gone.
    pub(crate) fn final_statistics(&self) -> Statistics {
        Statistics {
            leaks: 0,
            unlisted: 0,
            ..*self.statistics.lock()
        }
    }

    #[inline(never)]
    fn count(&self, leaks: Leaks<'_>) -> Result {
        let (mut listed, mut unlisted) = (0, 0);
        leaks.for_each(&mut |_, evidence| {
            *evidence.map_or(&mut unlisted, |_| &mut listed) += 1;
            Ok(())
        })?;
        let mut statistics = self.statistics.lock();
        (statistics.leaks, statistics.unlisted) = (listed + unlisted, unlisted);
        Ok(())
    }

    fn note_failure(&self, error: &Error) {
        let mut statistics = self.statistics.lock();
        statistics.inconclusive += u64::from(*error == EIO);
        statistics.failed += u64::from(*error == ENOMEM);
        if *error == ENOMEM && statistics.failed == 1 {
            log!(
                pr_notice,
                "a scan ran out of memory, so leaks may be found late; counted in stats"
            );
        }
    }

    fn options(&self, purpose: Purpose) -> Options<'_> {
        let (scan_stacks, unreadable) =
            (self.scans_stacks.load(Ordering::Relaxed), &self.unreadable);
        Options {
            purpose,
            scan_stacks,
            unreadable,
            exemptions: &self.exemptions,
            census: None,
        }
    }
}

/// The sole right to scan, and to read what scans have found.
///
/// What judges fails with `EPERM` once the scanner is stopped, with `EOPNOTSUPP` after a
/// [`refusal`], with `EIO` if a root cannot be read, with `ENOMEM`, and with `EINTR` on a signal.
pub(crate) struct Session<'a> {
    scanner: &'a Scanner,
    walk: Marking<'a>,
    state: Guard<'a, State>,
}

impl Session<'_> {
    pub(crate) fn walk(&self) -> &Walk<'_> {
        &self.walk
    }

    /// The report.
    pub(crate) fn leaks(&self) -> Leaks<'_> {
        self.state.suspects.leaks(&self.walk)
    }

    pub(crate) fn history(&self, object: &Object<'_>) -> Option<History> {
        self.state.suspects.history(object)
    }

    fn ensure_able(&self) -> Result {
        match self.state.is_stopped {
            true => Err(EPERM),
            false => ensure_allowed(),
        }
    }

    /// Brings the report up to date. `announce` sees every leak that is new to it.
    pub(crate) fn scan(&mut self, announce: impl FnOnce(&Walk<'_>, &News<'_>)) -> Result {
        self.ensure_able()?;
        let (scanner, rules, began) = (self.scanner, settings::rules(), clock::nanoseconds());
        let mut ledger = self.state.suspects.for_scans(&self.walk);
        let outcome = judge::scan(&mut ledger, rules, scanner.options(Purpose::Observe))
            .inspect_err(|error| scanner.note_failure(error))?;

        let mut news = News::default();
        let result = news.gather(&mut ledger, rules, outcome.started);
        if news.count > 0 {
            task::apart(|| announce(&self.walk, &news));
        }
        result?;
        scanner.count(ledger.leaks())?;
        let mut statistics = scanner.statistics.lock();
        statistics.completed += 1;
        statistics.last_ns = clock::nanoseconds().wrapping_sub(began);
        (statistics.last_bytes, statistics.last_objects) = (outcome.bytes_read, outcome.objects);
        Ok(())
    }

    /// Finds leaks however young, and hands them to `conclude`. If `wanted` picks no white object,
    /// it stops early, with none.
    ///
    /// It judges as two scans would, but by a ledger of its own, so the report does not change.
    pub(crate) fn audit<R>(
        &mut self,
        wanted: &dyn Fn(&Object<'_>) -> bool,
        conclude: impl FnOnce(Leaks<'_>) -> Result<R>,
    ) -> Result<R> {
        const RULES: Rules = Rules {
            min_age_jiffies: 0,
            min_unref_scans: 1,
        };

        self.ensure_able()?;
        let scanner = self.scanner;
        let options = Options {
            scan_stacks: true,
            ..scanner.options(Purpose::Observe)
        };
        let mut tree = Tree::default();
        let mut ledger = self.state.suspects.for_audit(&self.walk, &mut tree);
        let mut judge = || {
            // The notes of an earlier audit.
            ledger.retain(&mut |_, _, _| false)?;
            judge::scan(&mut ledger, RULES, options)?;
            let mut is_wanted = false;
            ledger.retain(&mut |object, _, _| {
                is_wanted |= wanted(object);
                true
            })?;
            if is_wanted {
                // Time for an object that is in use to change.
                clock::sleep_ms(100)?;
                judge::scan(&mut ledger, RULES, options)?;
            }
            Ok(())
        };
        judge().inspect_err(|error| scanner.note_failure(error))?;
        task::apart(|| conclude(ledger.leaks()))
    }

    /// Takes free slots that something points to out of use.
    #[inline(never)]
    pub(crate) fn plug(&self) -> Result<Plugs> {
        Plugs::new(&self.walk, self.on_demand(Purpose::Observe)?)
    }

    pub(crate) fn census_of_older(&self) -> Result<Suspected> {
        census::of_older(&self.walk, self.on_demand(Purpose::Confirm)?)
    }

    pub(crate) fn census_of_pages(
        &self,
        wanted: &(dyn Fn(&Object<'_>) -> bool + Sync),
    ) -> Result<Suspected> {
        census::of_pages(&self.walk, self.on_demand(Purpose::Confirm)?, wanted)
    }

    /// The options for passes that have no bearing on the report, and so ignore `stack=off`.
    fn on_demand(&self, purpose: Purpose) -> Result<Options<'_>> {
        self.ensure_able()?;
        Ok(Options {
            scan_stacks: true,
            ..self.scanner.options(purpose)
        })
    }

    pub(crate) fn explain<'a>(&'a self, object: Object<'a>) -> Result<Explanation<'a>> {
        self.ensure_able()?;
        explain(&self.walk, object, self.scanner.options(Purpose::Explain))
    }

    /// Searches back from `subjects` for what holds them.
    pub(crate) fn holders<'a>(&'a self, subjects: &[Object<'a>]) -> Result<Holding<'a>> {
        self.ensure_able()?;
        referrers::search(&self.walk, subjects, self.scanner.options(Purpose::Confirm))
    }

    /// Has the reported leaks count as referenced from now on.
    pub(crate) fn clear(&mut self) -> Result {
        let mut ledger = self.state.suspects.for_scans(&self.walk);
        ledger.retain(&mut |object, history, _| {
            if history.is_leak() {
                object.record.set(Flags::NOT_LEAK);
            }
            !history.is_leak()
        })?;
        self.scanner.count(ledger.leaks())
    }
}

/// Why this machine is never scanned, if it is not: a word for programs, and a phrase for people.
pub(crate) fn refusal() -> Option<(&'static str, &'static str)> {
    read::hazard().map(|hazard| match hazard {
        Hazard::EncryptedGuest => ("encrypted_guest", "this guest's memory is encrypted (SEV or TDX), and reading the wrong page would end it"),
        Hazard::TdxHost => ("tdx_host", "this machine can host TDX guests, and reading their memory can raise a machine check"),
    })
}

fn ensure_allowed() -> Result {
    refusal().map_or(Ok(()), |_| {
        Err(Error::from_errno(-(kernel::bindings::EOPNOTSUPP as i32)))
    })
}

/// Waits for the frees that others have put off, before an audit. May sleep.
pub(crate) fn settle() -> Result {
    ensure_allowed()?;
    // An RCU callback often queues work, which frees through RCU again.
    memory::flush_deferred_frees()?;
    clock::sleep_ms(50)?;
    memory::flush_deferred_frees()?;
    task::pause()
}
