//! What is measured as goroutines wait and queue.

use std::cell::Cell;
use std::time::Duration;

use gopark_trace::{Site, WaitReason};

use super::contention::QueueKey;
use super::latency::Latencies;
use super::sampling::State;
use crate::ground::clock::Nanos;
use crate::sched::goroutine::Goroutine;
use crate::sched::profiler::Profiler;
use crate::sched::{self, Scheduler, machine};

pub(super) struct Hooks;

/// A goroutine's extension, which it gets when it first needs one. It belongs to the goroutine
/// while that runs, and otherwise to whoever holds its `Runnable`.
#[derive(Default)]
struct Marks {
    /// When it became runnable, if this wait for a P is sampled.
    queued_at: Cell<Option<Nanos>>,
    /// What `name_queue` said of its next park.
    next_queue: Cell<Option<QueueKey>>,
    /// The lock's queue that it has joined. Whoever takes this makes it leave.
    joined: Cell<Option<(QueueKey, WaitReason)>>,
}

impl Marks {
    fn of(goroutine: &Goroutine) -> &Self {
        goroutine.extras_or_default().extensions.get_or_default()
    }
}

/// The start of a wait. Reading the clock twice costs more than a switch, so in a flood of waits
/// only some are timed. Those that turn out long show on the monitor's coarse clock, and all count.
#[derive(Clone, Copy)]
enum Began {
    At(Nanos),
    InFlood { coarse: Nanos, exact: Option<Nanos> },
}

impl Began {
    const TIMED_ONE_IN: u64 = 16;
    const LONG: Duration = Duration::from_millis(10);

    fn now(runtime: &Scheduler, state: &State) -> Self {
        let coarse = runtime.coarse_now();
        if !state.block.is_flooded(coarse) {
            return Self::At(Nanos::real_now());
        }
        let is_timed = sched::random().is_multiple_of(Self::TIMED_ONE_IN);
        let exact = is_timed.then(Nanos::real_now);
        Self::InFlood { coarse, exact }
    }

    /// The wait with its weight, and the time, unless another stands for it.
    fn end(self, runtime: &Scheduler) -> Option<((Duration, u64), Nanos)> {
        let (began, weight) = match self {
            Self::At(began) => (began, 1),
            Self::InFlood { coarse, exact } if runtime.coarse_now().since(coarse) >= Self::LONG => {
                (exact.unwrap_or(coarse), 1)
            }
            Self::InFlood { exact, .. } => (exact?, Self::TIMED_ONE_IN),
        };
        let now = Nanos::real_now();
        Some(((now.since(began), weight), now))
    }
}

fn is_lock(reason: WaitReason) -> bool {
    use WaitReason::{MutexLock, RwMutexRead, RwMutexWrite};
    matches!(reason, MutexLock | RwMutexRead | RwMutexWrite)
}

/// As in Go, a wait for time or for a descriptor is no blocking.
fn is_blocking(reason: WaitReason) -> bool {
    !matches!(reason, WaitReason::Sleep | WaitReason::Io)
}

/// Calls `f` if the calling worker's runtime is being sampled.
fn if_sampled<T>(f: impl FnOnce(&State) -> T) -> Option<T> {
    machine::with(|machine| State::if_on(&machine?.scheduler).map(f))
}

#[cold]
#[inline(never)]
pub(super) fn name_queue(key: u64, reason: WaitReason) {
    machine::with_goroutine(|goroutine| {
        let goroutine = goroutine.filter(|_| is_lock(reason))?;
        if_sampled(|_| Marks::of(goroutine).next_queue.set(Some(QueueKey(key))))
    });
}

thread_local!(static IS_INTERRUPTING: Cell<bool> = const { Cell::new(false) });

#[cold]
#[inline(never)]
pub(super) fn interrupting(wake: impl FnOnce()) {
    IS_INTERRUPTING.set(true);
    wake();
    IS_INTERRUPTING.set(false);
}

fn begin_latency(goroutine: &Goroutine) {
    if sched::random().is_multiple_of(Latencies::ONE_IN) {
        Marks::of(goroutine).queued_at.set(Some(Nanos::real_now()));
    }
}

fn take_queued_at(goroutine: &Goroutine) -> Option<Nanos> {
    goroutine.extension::<Marks>()?.queued_at.take()
}

fn end_latency(goroutine: &Goroutine) {
    if let Some(queued_at) = take_queued_at(goroutine) {
        if_sampled(|state| state.latency.record(Nanos::real_now().since(queued_at)));
    }
}

impl Profiler for Hooks {
    fn parking(&self, goroutine: &Goroutine, reason: WaitReason, site: Site, suspend: &dyn Fn()) {
        // One is left if the goroutine was woken from a park that began before the sampling did.
        take_queued_at(goroutine);
        let began = machine::with(|machine| {
            let runtime = &*machine?.scheduler;
            let state = State::if_on(runtime).filter(|_| is_blocking(reason))?;
            if !is_lock(reason) {
                return Some(Began::now(runtime, state));
            }
            let (marks, now) = (Marks::of(goroutine), Nanos::real_now());
            let by_site = QueueKey(std::ptr::from_ref(site).addr() as u64);
            let key = marks.next_queue.take().unwrap_or(by_site);
            state.queues.join(key, now);
            marks.joined.set(Some((key, reason)));
            Some(Began::At(now))
        });
        suspend();
        end_latency(goroutine);
        let Some(began) = began else { return };
        machine::if_worker(|machine| {
            let runtime = &*machine.scheduler;
            let Some((wait, now)) = began.end(runtime) else {
                return;
            };
            // Its waker has seen to this, unless the sampling had ended.
            if is_lock(reason)
                && let Some((key, _)) = Marks::of(goroutine).joined.take()
            {
                State::of(runtime).queues.leave(key, now);
            }
            if let Some(state) = State::if_on(runtime) {
                state.block.offer(wait, now, reason, Some(site));
            }
        });
    }

    fn yielding(&self, goroutine: &Goroutine, suspend: &dyn Fn()) {
        take_queued_at(goroutine);
        if_sampled(|_| begin_latency(goroutine));
        suspend();
        end_latency(goroutine);
    }

    fn queueing(&self, goroutine: &Goroutine, runtime: &Scheduler) {
        let Some(state) = State::if_on(runtime) else {
            return;
        };
        begin_latency(goroutine);
        let marks = goroutine.extension::<Marks>();
        if let Some((key, reason)) = marks.and_then(|marks| marks.joined.take()) {
            let now = Nanos::real_now();
            if IS_INTERRUPTING.get() {
                return state.queues.withdraw(key, now);
            }
            let charge = state.queues.leave(key, now);
            state.mutex.offer((charge, 1), now, reason, None);
        }
    }

    fn starting(&self, goroutine: &Goroutine, _: &Scheduler) {
        end_latency(goroutine);
    }
}
