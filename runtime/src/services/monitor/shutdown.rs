//! What happens when a runtime is dropped.
//!
//! 1. The runtime is marked as closing. Only its own goroutines can now wake one another.
//! 2. The workers drain the queues. New goroutines drop their closures, the others make their
//!    last calls (`sched/last_calls.rs`), and the monitor evicts those that block or compute.
//! 3. Goroutines that are left are abandoned (`sched/goroutine/abandon.rs`): never resumed, never
//!    unwound, and their stacks never reused, since others may borrow from them.
//! 4. Once no thread is inside a goroutine, the workers exit and everything else is freed.
//!
//! The drop waits for all of that, unless a goroutine that never stops holds up the last step.
//! The clock decides only when the drop returns. A goroutine that can run is never abandoned.

use std::mem;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::TICK;
use super::retake::Retaker;
use super::scavenger::Scavenger;
use crate::ground::clock::Nanos;
use crate::sched::goroutine::arena;
use crate::sched::proc::{Counter, Proc};
use crate::sched::timers::Trigger;
use crate::sched::timers::heap::Entry;
use crate::sched::{Scheduler, timers};
use crate::services::spawn::{self, Spawn};

/// How long a drop waits for goroutines that are still running.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long it waits for the queues to drain.
pub(super) const DRAIN_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    /// Only threads that are stuck in goroutines are left to wait for.
    HeldUp,
    Complete,
}

pub(crate) fn begin(scheduler: &Scheduler) {
    scheduler.start_closing();
    scheduler.monitor.wake();
}

pub(super) fn carry_out<'a>(
    scheduler: &'a Arc<Scheduler>,
    mut retaker: Retaker<'a>,
    mut scavenger: Scavenger,
    mut report: impl FnMut(Progress),
) {
    for slot in &scheduler.procs {
        discard_timers(scheduler, slot.timers.orphan());
        timers::adopt(&slot.timers);
    }

    let start = Nanos::real_now();
    let mut drained_at = None;
    let mut held_up = false;
    let procs = loop {
        let now = Nanos::real_now();
        scheduler.set_coarse_now(now);
        retaker.round(scheduler, now);
        scheduler.recheck();
        let activations = scheduler.idle.counts().activations;
        let drained = !scheduler.is_admitting()
            && scheduler.idle.let_monitor_sleep(activations)
            && !scheduler.has_runnable();
        if drained && let Some(procs) = try_stop(scheduler, activations) {
            break procs;
        }
        drained_at = drained_at.or(drained.then_some(now));
        let waited = drained_at.is_some_and(|drained| now.since(drained) >= PATIENCE);
        if !held_up && (waited || now.since(start) >= DRAIN_LIMIT) {
            held_up = true;
            abandon_goroutines(scheduler);
            close_tracer(scheduler);
            report(Progress::HeldUp);
        } else if held_up && drained {
            abandon_goroutines(scheduler);
        }
        scheduler.monitor.sleep(if held_up && drained {
            Nanos::NEVER
        } else {
            now.after(TICK)
        });
    };

    close_tracer(scheduler);
    scheduler.join_threads();
    scavenger.finish();
    scheduler.poller.close();
    procs
        .into_iter()
        .for_each(|mut proc| proc.flush_caches(scheduler));
    finish(scheduler);
    arena::trim();
    report(Progress::Complete);
}

/// For a runtime whose queues are empty, and whose Ps have been idle since `activations`. It goes
/// on while a thread runs without a P, or a waker has claimed a goroutine and is yet to queue it.
#[expect(clippy::vec_box, reason = "a `Proc` changes hands as one pointer")]
pub(crate) fn try_stop(scheduler: &Scheduler, activations: u64) -> Option<Vec<Box<Proc>>> {
    let counts = scheduler.idle.counts();
    let is_at_rest = counts.detached == 0 && counts.activations == activations;
    (is_at_rest && abandon_goroutines(scheduler)).then(|| scheduler.idle.try_stop(activations))?
}

/// An alarm may own users' values. Their destructors may park, which is for ever now, so each
/// alarm is dropped by a goroutine of its own.
pub(crate) fn discard_timers(scheduler: &Scheduler, timers: Vec<Entry>) {
    for entry in timers {
        if let Entry::Alarm(Trigger::Owned(alarm) | Trigger::Chore(alarm)) = entry {
            spawn::spawn_outside(scheduler, Spawn::at(Location::caller()), || drop(alarm));
        }
    }
}

/// The last step, for a runtime whose goroutines will run no more. Returns whether any is left.
pub(crate) fn finish(scheduler: &Arc<Scheduler>) -> bool {
    scheduler.finish_closing();
    let any_left = scheduler.short_of(Counter::Retired) > 0;
    if any_left {
        // Their wait nodes lead wakers here.
        mem::forget(Arc::clone(scheduler));
    }
    close_tracer(scheduler);
    scheduler.stacks.release_all();
    // After a bubble, the next seed is about to want the same records.
    if arena::has_surplus() {
        arena::trim();
    }
    any_left
}

/// Called before a drop returns, and again if goroutines ran on after that.
fn close_tracer(scheduler: &Scheduler) {
    if let Err(error) = scheduler.tracer.close(scheduler) {
        crate::ground::warn(format_args!("{error}"));
    }
}

/// Abandons every goroutine that is parked and unclaimed. Returns whether that leaves none.
pub(crate) fn abandon_goroutines(scheduler: &Scheduler) -> bool {
    let mut all = true;
    if scheduler.short_of(Counter::Retired) > 0 {
        arena::for_each(scheduler, |goroutine| all &= goroutine.abandon());
    }
    all
}
