//! The hook through which a [`Profiler`] sees goroutines wait and queue.
//!
//! Without the `profile` feature [`is_on`] is a constant, and nothing is left of any call. With it,
//! a switch costs two loads and branches until some runtime of the process is being profiled.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use gopark_trace::{Site, WaitReason, YieldCause};

use crate::sched::Scheduler;
use crate::sched::goroutine::{Commit, Goroutine, Runnable, Switch};

/// Sees the goroutines of every runtime, while [`USERS`] is not zero. No method may panic or park.
pub(crate) trait Profiler: Sync {
    /// For the goroutine itself, which may hold the lock of a wait queue. Must call `suspend` once.
    fn parking(&self, goroutine: &Goroutine, reason: WaitReason, site: Site, suspend: &dyn Fn());

    /// For the goroutine itself. Must call `suspend` once.
    fn yielding(&self, goroutine: &Goroutine, suspend: &dyn Fn());

    /// For whoever has spawned or woken the goroutine, and still holds it.
    fn queueing(&self, goroutine: &Goroutine, runtime: &Scheduler);

    /// For the thread that is about to run the goroutine for the first time.
    fn starting(&self, goroutine: &Goroutine, runtime: &Scheduler);
}

pub(crate) static PROFILER: OnceLock<&dyn Profiler> = OnceLock::new();
pub(crate) static USERS: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

#[inline(always)]
pub(crate) fn is_on() -> bool {
    cfg!(all(feature = "profile", not(gopark_loom))) && USERS.load(Relaxed) != 0
}

/// # Safety
/// As for [`Goroutine::suspend`].
#[cold]
#[inline(never)]
pub(super) unsafe fn park(goroutine: &Goroutine, reason: WaitReason, commit: Commit, site: Site) {
    // SAFETY: by the caller's promise, and it is called once.
    let suspend = || unsafe { goroutine.suspend(Switch::Park(reason, commit), site) };
    match PROFILER.get() {
        Some(profiler) => profiler.parking(goroutine, reason, site, &suspend),
        None => suspend(),
    }
}

/// # Safety
/// As for [`Goroutine::suspend`].
#[cold]
#[inline(never)]
pub(super) unsafe fn yield_with(goroutine: &Goroutine, cause: YieldCause, site: Site) {
    // SAFETY: by the caller's promise.
    let suspend = || unsafe { goroutine.suspend(Switch::Yield(cause), site) };
    match PROFILER.get() {
        Some(profiler) => profiler.yielding(goroutine, &suspend),
        None => suspend(),
    }
}

#[inline(always)]
pub(crate) fn queueing(goroutine: &Runnable) {
    if is_on() {
        tell(<dyn Profiler>::queueing, goroutine, goroutine.runtime());
    }
}

#[inline(always)]
pub(super) fn starting(goroutine: &Runnable) {
    if is_on() {
        tell(<dyn Profiler>::starting, goroutine, goroutine.runtime());
    }
}

#[cold]
#[inline(never)]
fn tell(
    method: fn(&(dyn Profiler + 'static), &Goroutine, &Scheduler),
    goroutine: &Goroutine,
    runtime: &Scheduler,
) {
    if let Some(&profiler) = PROFILER.get() {
        method(profiler, goroutine, runtime);
    }
}
