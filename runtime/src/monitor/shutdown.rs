//! What happens when a runtime is dropped.
//!
//! 1. The runtime is marked as closing. Wakers now pass over its parked goroutines.
//! 2. The workers drain the queues. New goroutines drop their closures, and the monitor stops or
//!    evicts the running ones.
//! 3. Goroutines that are left are abandoned: never resumed, never unwound, and their stacks never
//!    reused, since others may borrow from them. Their joiners are told.
//! 4. Once no thread is inside a goroutine, the workers exit and everything else is freed.
//!
//! The drop waits for all of that, unless a goroutine that never stops holds up the last step.

use std::mem;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::janitor::Janitor;
use super::relief::Relief;
use super::{MonitorLink, TICK};
use crate::goroutine::{self, Spawn};
use crate::record::{Status, arena};
use crate::sched::Shared;
use crate::sched::proc::Counter;
use crate::time::{self, Nanos, heap::Entry};

/// For this long, goroutines that were woken before the shutdown still get to run.
const GRACE: Duration = Duration::from_millis(50);
/// How long a drop waits for goroutines that are still running.
const PATIENCE: Duration = Duration::from_millis(100);
/// The queues can fail to drain only if no thread can be started.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Progress {
    #[default]
    Underway,
    /// Only threads that are stuck in goroutines are left to wait for.
    HeldUp,
    Complete,
}

impl MonitorLink {
    pub(crate) fn is_in_grace_period(&self) -> bool {
        self.closed_at
            .get()
            .is_none_or(|&closed| Nanos::real_now() < closed.after(GRACE))
    }

    fn report(&self, progress: Progress) {
        *self.progress.lock() = progress;
        self.progressed.notify_one();
    }

    /// Blocks until the shutdown is complete or held up.
    pub(crate) fn await_shutdown(&self) -> Progress {
        let mut progress = self.progress.lock();
        while *progress == Progress::Underway {
            progress = self.progressed.wait(progress, None);
        }
        *progress
    }
}

pub(crate) fn begin(shared: &Shared) {
    shared.monitor.closed_at.get_or_init(Nanos::real_now);
    shared.start_closing();
    shared.monitor.wake();
}

pub(super) fn carry_out<'a>(shared: &'a Arc<Shared>, mut relief: Relief<'a>, mut janitor: Janitor) {
    for slot in &shared.procs {
        discard_timers(shared, slot.timers.orphan());
        time::adopt(&slot.timers);
    }

    let start = Nanos::real_now();
    let mut drained_at = None;
    let mut held_up = false;
    let procs = loop {
        let now = Nanos::real_now();
        shared.set_coarse_now(now);
        relief.round(shared, now);
        shared.recheck();
        let activations = shared.idle.census().activations;
        let drained = !shared.is_admitting()
            && shared.idle.let_monitor_sleep(activations)
            && !shared.has_queued_work();
        if drained && let Some(procs) = shared.idle.try_stop(activations) {
            break procs;
        }
        drained_at = drained_at.or(drained.then_some(now));
        let waited = drained_at.is_some_and(|drained| now.since(drained) >= PATIENCE);
        if !held_up && (waited || now.since(start) >= DRAIN_LIMIT) {
            held_up = true;
            abandon_goroutines(shared);
            shared.tracer.shut_down(shared);
            shared.monitor.report(Progress::HeldUp);
        } else if held_up && drained {
            abandon_goroutines(shared);
        }
        shared.monitor.sleep(if held_up && drained {
            Nanos::NEVER
        } else {
            now.after(TICK)
        });
    };

    shared.threads.join();
    janitor.finish();
    shared.poller.close();
    procs
        .into_iter()
        .for_each(|mut proc| proc.flush_caches(shared));
    finish(shared);
    arena::trim();
    shared.monitor.report(Progress::Complete);
}

/// Timers hold users' closures, whose destructors may park, so a goroutine drops them.
pub(crate) fn discard_timers(shared: &Shared, timers: Vec<Entry>) {
    if timers.iter().any(|entry| matches!(entry, Entry::Alarm(_))) {
        goroutine::spawn_outside(shared, Spawn::at(Location::caller()), move || drop(timers));
    }
}

/// The last step, for a runtime whose goroutines will run no more. Returns whether any is left.
pub(crate) fn finish(shared: &Arc<Shared>) -> bool {
    let any_left = shared.short_of(Counter::Retired) > 0;
    if any_left {
        abandon_goroutines(shared);
        // Their wait nodes lead wakers here.
        mem::forget(Arc::clone(shared));
    }
    shared.tracer.shut_down(shared);
    shared.stacks.release_all();
    // After a bubble, the next seed is about to want the same records.
    if arena::has_surplus() {
        arena::trim();
    }
    any_left
}

fn abandon_goroutines(shared: &Shared) {
    arena::for_each(shared, |goroutine| {
        if goroutine.status() != Status::Running
            && let Some(joiner) = goroutine.abandon()
        {
            goroutine::contain_panic(|| joiner.wake());
        }
    });
}
