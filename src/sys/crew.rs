// SPDX-License-Identifier: GPL-2.0

//! Work that several CPUs do at once, on data that they borrow.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use kernel::sync::{new_condvar, new_mutex, CondVar, Mutex};
use pin_init::stack_pin_init;

use super::{clock, cpu, glue, task};

/// More would gain little: they would wait for memory.
const MOST_HELPERS: usize = 7;

/// A CPU on which the current task may put work.
///
/// # Invariants
///
/// It has been online.
#[derive(Clone, Copy)]
pub(crate) struct Seat(u32);

/// The CPUs that the current task may run on, isolated ones apart.
pub(crate) fn seats() -> impl Iterator<Item = Seat> {
    // SAFETY: The CPU is a possible one.
    let may_use = |cpu: &cpu::Cpu| unsafe { glue::kml_may_use_cpu(cpu.number) };
    // INVARIANT: It says so only of a CPU that is online.
    cpu::possible().filter(may_use).map(|cpu| Seat(cpu.number))
}

/// How many helpers the current task should ask for.
///
/// A process gets one for each of its other [`seats`]. A kernel thread gets none, since nobody
/// waits for it.
pub(crate) fn size() -> usize {
    // SAFETY: This only reads the current task's flags.
    match unsafe { glue::kml_is_kthread() } {
        true => 0,
        false => seats().skip(1).count().min(MOST_HELPERS),
    }
}

#[pin_data]
struct Crew<'a> {
    help: &'a (dyn Fn() -> Result + Sync),
    abandoned: &'a AtomicBool,
    #[pin]
    progress: Mutex<Progress>,
    #[pin]
    finished: CondVar,
}

struct Progress {
    /// Once the leader has finished, a helper that comes late has nothing to do.
    is_closed: bool,
    working: usize,
    result: Result,
}

impl Crew<'_> {
    fn join(&self) {
        let mut progress = self.progress.lock();
        if progress.is_closed {
            return;
        }
        progress.working += 1;
        drop(progress);

        let result = (self.help)();
        // The worker goes back to sleep in frames that have gaps, and scans read those.
        task::wipe_stack();
        self.abandoned.fetch_or(result.is_err(), Ordering::Relaxed);

        let mut progress = self.progress.lock();
        progress.working -= 1;
        progress.result = progress.result.and(result);
        self.finished.notify_one();
    }

    /// Waits for those who have joined.
    fn close(&self) -> Result {
        let mut progress = self.progress.lock();
        progress.is_closed = true;
        while progress.working > 0 {
            if self.finished.wait_interruptible(&mut progress) {
                return Err(EINTR);
            }
        }
        progress.result
    }
}

/// A work item of the glue, which this value owns.
struct Helper(NonNull<glue::kml_helper>);

impl Drop for Helper {
    fn drop(&mut self) {
        // SAFETY: `self` owns the item. This cancels it, or waits for it if it is running.
        unsafe { glue::kml_helper_end(self.0.as_ptr()) };
    }
}

/// Runs `lead` on this task, and meanwhile `help` on up to `helpers` workers. May sleep.
///
/// A helper may never start, so `lead` must go on until nothing is left to take up. After a
/// failure or a signal `abandoned` is set, and the others should then return `EINTR` soon.
pub(crate) fn together(
    helpers: usize,
    abandoned: &AtomicBool,
    lead: impl FnOnce() -> Result,
    help: &(dyn Fn() -> Result + Sync),
) -> Result {
    muster(helpers, None, abandoned, lead, help)
}

/// Runs `work` on that CPU, unless it is too busy to begin within half a second. May sleep.
pub(crate) fn visit(seat: Seat, work: &(dyn Fn() -> Result + Sync)) -> Result {
    let has_begun = AtomicBool::new(false);
    let wait = || {
        (0..250)
            .take_while(|_| !has_begun.load(Ordering::Relaxed))
            .try_for_each(|_| clock::sleep_ms(2))
    };
    let help = || {
        has_begun.store(true, Ordering::Relaxed);
        work()
    };
    muster(1, Some(seat), &AtomicBool::new(false), wait, &help)
}

fn muster(
    helpers: usize,
    seat: Option<Seat>,
    abandoned: &AtomicBool,
    lead: impl FnOnce() -> Result,
    help: &(dyn Fn() -> Result + Sync),
) -> Result {
    /// # Safety
    ///
    /// `data` is what is registered with it below.
    unsafe extern "C" fn run(data: *mut c_void) {
        // SAFETY: `data` is the crew, which is `Sync` and outlives every `Helper`.
        unsafe { &*data.cast::<Crew<'_>>() }.join();
    }

    let progress = Progress {
        is_closed: false,
        working: 0,
        result: Ok(()),
    };
    stack_pin_init!(let crew = pin_init!(Crew {
        help,
        abandoned,
        progress <- new_mutex!(progress),
        finished <- new_condvar!(),
    }));
    let crew: &Crew<'_> = &crew;

    let mut items = [const { None }; MOST_HELPERS];
    for item in items.iter_mut().take(helpers) {
        let data = core::ptr::from_ref(crew).cast_mut().cast();
        let cpu = seat.map_or(-1, |seat| seat.0 as i32);
        // SAFETY: `run` expects this data, and `items` is dropped before the crew is. A seat's CPU
        // has been online.
        *item = NonNull::new(unsafe { glue::kml_helper_start(cpu, Some(run), data) }).map(Helper);
    }
    let result = lead().and_then(|()| crew.close());
    abandoned.fetch_or(result.is_err(), Ordering::Relaxed);
    drop(items);

    // The first to fail knows the cause. The others were only told to stop.
    let helpers_result = crew.progress.lock().result;
    match result {
        Err(error) if error == EINTR => helpers_result.and(result),
        result => result,
    }
}
