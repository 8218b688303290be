//! Reporting a deadlock, and never a false one.
//!
//! Any thread of the process may yet send on a channel, so it is not enough that this runtime has
//! nothing to do. Every runtime must be at rest, with no timer and no goroutine waiting for a
//! descriptor, and the kernel's count of threads must be made up of theirs and of plain threads
//! that are parked in gopark.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::record::{Status, WaitReason, arena};
use crate::sched::{self, Shared};
use crate::shim::Lock;
use crate::sys;
use crate::time::Nanos;

const FIRST_DELAY: Duration = Duration::from_millis(20);
const LONGEST_DELAY: Duration = Duration::from_secs(3);

static RUNTIMES: Lock<Vec<Weak<Shared>>> = Lock::new(Vec::new());

/// For a runtime whose monitor thread exists.
pub(super) fn enlist(shared: &Arc<Shared>) {
    RUNTIMES.lock().push(Arc::downgrade(shared));
}

/// From now on its threads count as unknown ones.
pub(super) fn discharge(shared: &Shared) {
    RUNTIMES.lock().retain(|known| !known.ptr_eq(&shared.me));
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
    pub(super) fn round(&mut self, shared: &Shared, now: Nanos, activations: u64) -> Nanos {
        if !shared.runs.any() {
            return Nanos::NEVER;
        }
        if activations != self.activations {
            (self.activations, self.delay) = (activations, FIRST_DELAY);
            self.due = now.after(FIRST_DELAY);
        } else if self.due <= now {
            if awaits_events(shared) {
                self.due = Nanos::NEVER;
                return self.due;
            }
            if is_deadlocked() {
                shared.runs.end_in_deadlock(shared);
            }
            self.delay = LONGEST_DELAY.min(4 * self.delay);
            self.due = now.after(self.delay);
        }
        self.due
    }
}

fn awaits_events(shared: &Shared) -> bool {
    let mut awaits = shared.procs.iter().any(|slot| slot.timers.could_wake());
    if !awaits && shared.poller.is_active() {
        arena::for_each(shared, |goroutine| {
            awaits |= goroutine.status() == Status::Waiting(WaitReason::Io);
        });
    }
    awaits
}

/// The threads that are known to be asleep, with stamps that change if any of them stirs.
#[derive(PartialEq)]
struct Stillness {
    threads: usize,
    parked_threads: u64,
    activations: Vec<(u64, u64)>,
}

fn stillness() -> Option<Stillness> {
    let (threads, parked_threads) = sched::parked_threads();
    let mut still = Stillness {
        threads,
        parked_threads,
        activations: Vec::new(),
    };
    let runtimes: Vec<Arc<Shared>> = RUNTIMES.lock().iter().filter_map(Weak::upgrade).collect();
    for shared in runtimes {
        let census = shared.idle.census();
        if census.busy_procs + census.detached > 0
            || shared.is_closing()
            || shared.has_queued_work()
            || awaits_events(&shared)
        {
            return None;
        }
        still.threads += 1 + shared.threads.count();
        still.activations.push((shared.number, census.activations));
    }
    Some(still)
}

/// Equal stamps on both sides of the count mean that no known thread ran while it was taken.
fn is_deadlocked() -> bool {
    stillness().is_some_and(|before| {
        sys::thread_count() == Some(before.threads) && stillness() == Some(before)
    })
}
