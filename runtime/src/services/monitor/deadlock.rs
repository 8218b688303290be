//! Reporting a deadlock, and never a false one.
//!
//! Any thread of the process may yet send on a channel, so it is not enough that this runtime has
//! nothing to do. Every runtime must be at rest, with no timer and no goroutine waiting for a
//! descriptor, and the kernel's count of threads must be made up of theirs and of plain threads
//! that are parked in gopark.

use std::sync::{Arc, Weak};
use std::time::Duration;

use gopark_trace::WaitReason;

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::ground::sys::{self, process::PerProcess};
use crate::sched::goroutine::{Status, arena};
use crate::sched::{self, Scheduler};
use crate::services::inspect::Dump;
use crate::services::runs::Runs;

const FIRST_DELAY: Duration = Duration::from_millis(20);
const LONGEST_DELAY: Duration = Duration::from_secs(3);

static RUNTIMES: PerProcess<Lock<Vec<Weak<Scheduler>>>> = PerProcess::new(Lock::default);

/// For a runtime whose monitor thread exists.
pub(super) fn register(scheduler: &Arc<Scheduler>) {
    RUNTIMES.lock().push(Arc::downgrade(scheduler));
}

/// From now on its threads count as unknown ones.
pub(super) fn unregister(scheduler: &Scheduler) {
    RUNTIMES.lock().retain(|known| !known.ptr_eq(&scheduler.me));
}

#[derive(Default)]
pub(super) struct Detector {
    activations: u64,
    delay: Duration,
    due: Nanos,
}

impl Detector {
    /// For when every P is idle. Returns when it wants the next round.
    ///
    /// Nothing tells us when an unknown thread ends, so while only such threads could wake the
    /// runtime, we ask again at growing intervals.
    pub(super) fn round(&mut self, scheduler: &Scheduler, now: Nanos, activations: u64) -> Nanos {
        if !Runs::of(scheduler).any() {
            return Nanos::NEVER;
        }
        if activations != self.activations {
            (self.activations, self.delay) = (activations, FIRST_DELAY);
            self.due = now.after(FIRST_DELAY);
        } else if self.due <= now {
            if awaits_events(scheduler) {
                self.due = Nanos::NEVER;
                return self.due;
            }
            if is_deadlocked() {
                let dump = Dump::of(scheduler);
                let report = format!("all goroutines are asleep - deadlock!\n\n{dump}");
                Runs::of(scheduler).end_in_deadlock(&report);
            }
            self.delay = LONGEST_DELAY.min(4 * self.delay);
            self.due = now.after(self.delay);
        }
        self.due
    }
}

fn awaits_events(scheduler: &Scheduler) -> bool {
    let mut awaits = scheduler.procs.iter().any(|slot| slot.timers.could_wake());
    if !awaits && scheduler.poller.is_active() {
        arena::for_each(scheduler, |goroutine| {
            awaits |= goroutine.status() == Status::Waiting(WaitReason::Io);
        });
    }
    awaits
}

/// The threads that are known to be asleep, with stamps that change if any of them stirs.
#[derive(PartialEq)]
struct Quiescence {
    threads: usize,
    parked_threads: u64,
    activations: Vec<(u64, u64)>,
}

fn quiescence() -> Option<Quiescence> {
    let (threads, parked_threads) = sched::parked_threads();
    let mut quiet = Quiescence {
        threads,
        parked_threads,
        activations: Vec::new(),
    };
    let runtimes: Vec<Arc<Scheduler>> = RUNTIMES.lock().iter().filter_map(Weak::upgrade).collect();
    for scheduler in runtimes {
        let counts = scheduler.idle.counts();
        if counts.busy_procs + counts.detached > 0
            || scheduler.is_closing()
            || scheduler.has_queued_work()
            || awaits_events(&scheduler)
        {
            return None;
        }
        quiet.threads += 1 + scheduler.threads.count();
        quiet
            .activations
            .push((scheduler.number, counts.activations));
    }
    Some(quiet)
}

/// Equal stamps on both sides of the count mean that no known thread ran while it was taken.
fn is_deadlocked() -> bool {
    quiescence().is_some_and(|before| {
        sys::thread_count() == Some(before.threads) && quiescence() == Some(before)
    })
}
