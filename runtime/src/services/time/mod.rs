//! The clock, sleeping and timers.

mod callback;
mod chan_timer;
mod ticker;
mod timer;

use std::panic::Location;
use std::time::{Duration, Instant};

use gopark_trace::WaitReason;

use crate::ground::clock::Nanos;
use crate::sched::timers;
use crate::sched::{self, Caller, machine, nanotime};

pub use ticker::Ticker;
pub use timer::{Timer, after, after_func};

/// The current time: [`Instant::now`], or the virtual time under `synctest`. Never parks.
pub fn now() -> Instant {
    timers::virtual_now().map_or_else(Instant::now, Nanos::to_instant)
}

/// The time from `earlier` to [`now`], or zero if that is still to come. Never parks.
///
/// Unlike [`Instant::elapsed`], it goes by the virtual clock under `synctest`.
pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

/// The time from [`now`] to `later`, or zero if that has passed. Never parks.
pub fn until(later: Instant) -> Duration {
    later.saturating_duration_since(now())
}

/// Pauses the caller for at least `duration`. May park.
///
/// A duration of zero returns at once, as in Go, and one too long for the clock sleeps for ever.
/// On a plain thread this is [`std::thread::sleep`].
///
/// ```
/// # use std::time::Duration;
/// # gopark::synctest::run(|| {
/// let start = gopark::time::now();
/// gopark::time::sleep(Duration::from_millis(5));
/// assert!(gopark::time::now() - start >= Duration::from_millis(5));
/// # });
/// ```
#[track_caller]
pub fn sleep(duration: Duration) {
    if duration.is_zero() {
        return sched::checkpoint();
    }
    if sched::caller() == Caller::Thread {
        return sleep_thread(duration);
    }
    let when = nanotime().after(duration);
    let commit = move |wakeup| {
        machine::with(|machine| {
            let machine = machine.expect("a goroutine parks on a worker");
            if !machine.scheduler.is_closing() {
                machine.add_sleeper(when, wakeup);
            }
        });
    };
    // SAFETY: `commit` refers to nothing on this stack.
    unsafe { sched::park(WaitReason::Sleep, Location::caller(), commit) };
}

/// Never inlined, because it reads `errno`.
#[inline(never)]
fn sleep_thread(duration: Duration) {
    std::thread::sleep(duration);
}
