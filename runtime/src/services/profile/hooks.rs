//! What is measured as goroutines wait and queue.

use std::cell::Cell;

use gopark_trace::{Site, WaitReason};

use super::contention::QueueKey;
use super::latency::Latencies;
use super::sampling::State;
use crate::ground::clock::Nanos;
use crate::sched::goroutine::Goroutine;
use crate::sched::worker::profiler::Profiler;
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
        let began = if_sampled(|state| {
            let now = is_blocking(reason).then(Nanos::real_now)?;
            if is_lock(reason) {
                let marks = Marks::of(goroutine);
                let by_site = QueueKey(std::ptr::from_ref(site).addr() as u64);
                let key = marks.next_queue.take().unwrap_or(by_site);
                state.queues.join(key, now);
                marks.joined.set(Some((key, reason)));
            }
            Some(now)
        });
        suspend();
        end_latency(goroutine);
        let Some(began) = began.flatten() else {
            return;
        };
        let now = Nanos::real_now();
        // Its waker has seen to this, unless the sampling had ended.
        if is_lock(reason)
            && let Some((key, _)) = Marks::of(goroutine).joined.take()
        {
            machine::if_worker(|machine| {
                State::of(&machine.scheduler).queues.leave(key, now);
            });
        }
        if_sampled(|state| state.block.offer(now.since(began), now, reason, Some(site)));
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
            let charge = state.queues.leave(key, now);
            state.mutex.offer(charge, now, reason, None);
        }
    }

    fn starting(&self, goroutine: &Goroutine, _: &Scheduler) {
        end_latency(goroutine);
    }
}
