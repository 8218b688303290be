//! Who the calling goroutine is, and what it can ask of its runtime.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use gopark_trace::YieldCause;

use crate::sched::goroutine::Goroutine;
use crate::sched::proc::Counter;
use crate::sched::{self, Scheduler, machine};

/// Identifies a goroutine. No two in a process are equal.
///
/// It displays as the goroutine's number within its runtime, which dumps and traces use too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    pub(super) runtime: u64,
    pub(super) serial: u64,
}

impl Id {
    pub(crate) fn of(record: &Goroutine, runtime: &Scheduler) -> Self {
        Self {
            runtime: runtime.number,
            serial: record.serial(),
        }
    }

    /// The number that it displays as. Never parks.
    pub fn as_u64(self) -> u64 {
        self.serial
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serial.fmt(f)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Id").field(&self.serial).finish()
    }
}

/// The calling goroutine's id. Never parks.
///
/// # Panics
/// Outside a goroutine.
#[track_caller]
pub fn id() -> Id {
    let Some(id) = try_id() else {
        no_runtime("goroutine::id")
    };
    id
}

/// The calling goroutine's id, or `None` on a plain thread. Never parks.
pub fn try_id() -> Option<Id> {
    machine::with(|machine| Some(Id::of(machine?.current()?, &machine?.scheduler)))
}

/// The name that [`Builder::name`](crate::goroutine::Builder::name) gave the calling goroutine, if any. Never parks.
pub fn name() -> Option<String> {
    machine::with_goroutine(|record| record?.name().map(str::to_owned))
}

/// Lets the other goroutines of this P run first: Go's `runtime.Gosched`. May park.
///
/// On a plain thread this is [`std::thread::yield_now`].
#[inline(always)]
#[track_caller]
pub fn yield_now() {
    sched::yield_with(YieldCause::Voluntary, Location::caller());
}

/// How many goroutines the caller's runtime has, the caller included. Never parks.
///
/// # Panics
/// Outside a goroutine. There, use [`Handle::stats`](crate::Handle::stats).
#[track_caller]
pub fn num_goroutines() -> usize {
    scheduler("num_goroutines").short_of(Counter::Finished)
}

/// How many Ps the caller's runtime has: Go's `runtime.GOMAXPROCS(0)`. Never parks.
///
/// # Panics
/// Outside a goroutine. There, use [`Handle::stats`](crate::Handle::stats).
#[track_caller]
pub fn num_procs() -> usize {
    scheduler("num_procs").procs.len()
}

/// The calling goroutine's scheduler.
pub(crate) fn try_scheduler() -> Option<Arc<Scheduler>> {
    machine::with(|machine| {
        let machine = machine.filter(|machine| machine.current().is_some())?;
        Some(Arc::clone(&machine.scheduler))
    })
}

/// As [`try_scheduler`], for a function `what` that panics outside a goroutine.
#[track_caller]
pub(crate) fn scheduler(what: &str) -> Arc<Scheduler> {
    let Some(scheduler) = try_scheduler() else {
        no_runtime(what)
    };
    scheduler
}

#[cold]
#[track_caller]
pub(crate) fn no_runtime(what: &str) -> ! {
    panic!(
        "{what} was called outside a goroutine, so there is no runtime for it. Build one with \
         `Runtime::new()` and call this inside `runtime.run(|| ..)`, or spawn from this thread \
         with `runtime.handle().spawn(|| ..)`"
    )
}
