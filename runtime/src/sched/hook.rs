//! The scheduler's one way of telling the rest of gopark what it does.
//!
//! Events go as plain data to the runtime's `Tracer`. Switches are shown to each thread's
//! [`Observer`]. Until a recording or a subscriber exists, each site costs one branch and calls
//! nothing.
//!
//! `Spawn` and `Ready` are emitted before the goroutine can run, and `Park` and `Yield` before it
//! can be woken or taken, so the events of one goroutine are always in order. Emitting runs no code
//! of a user's or a subscriber's, and waits for nothing that does, so a park's is emitted while its
//! queue is still locked.

use std::any::Any;
use std::fmt::Write;
use std::sync::OnceLock;

use gopark_trace::{
    Activity, DeadlockInfo, Event, EventKind, GoroutineInfo, ProcId, Serial, Source, Subject,
    SyncEvent, WaitReason,
};

use super::Scheduler;
use super::goroutine::{Goroutine, Runnable, Status, arena};
use super::machine::{self, Machine};
use super::worker::Next;
use crate::ground::sys::fault::RawStderr;

/// Sees one thread's switches, once the process has a `tracing` subscriber.
///
/// It calls the subscriber, which may wake goroutines or block, so the P must not be borrowed
/// around any of these.
pub(crate) trait Observer: Any {
    fn before_resume(&self, machine: &Machine, goroutine: &Goroutine);

    /// Must call `release`, which parks or queues the goroutine, and tell it whether the goroutine
    /// keeps its thread. One that `is_locked` always does.
    fn after_suspend(
        &self,
        machine: &Machine,
        goroutine: Runnable,
        is_locked: bool,
        release: &dyn Fn(Runnable, bool) -> Next,
    ) -> Next;

    fn after_exit(&self, goroutine: &Goroutine);

    /// Asked, subscriber or not, before the running goroutine is made to yield.
    fn allows_preemption(&self, machine: &Machine) -> bool;
}

type FindDeadlocks = fn(&Scheduler) -> Option<Vec<DeadlockInfo>>;

/// How a runtime's traces learn of its deadlocks.
#[derive(Default)]
pub(crate) struct DeadlockFinder(OnceLock<FindDeadlocks>);

impl DeadlockFinder {
    pub(crate) fn set(scheduler: &Scheduler, find: FindDeadlocks) {
        let Self(finder) = scheduler.extensions.get_or_default();
        finder.get_or_init(|| find);
    }
}

/// Reports something that the calling thread did.
#[inline(always)]
pub(crate) fn emit(scheduler: &Scheduler, kind: impl FnOnce() -> EventKind) {
    if scheduler.tracer.is_enabled() {
        report(scheduler, None, None, kind);
    }
}

/// Reports something that happened to a P which the calling thread does not hold.
pub(crate) fn emit_on(scheduler: &Scheduler, proc: ProcId, kind: EventKind) {
    if scheduler.tracer.is_enabled() {
        report(scheduler, Some(proc), None, || kind);
    }
}

/// Reports something that happened to a goroutine.
#[inline(always)]
pub(crate) fn emit_for(
    scheduler: &Scheduler,
    subject: &Goroutine,
    kind: impl FnOnce(Serial) -> EventKind,
) {
    if scheduler.tracer.is_enabled() {
        report(scheduler, None, Some(subject), || kind(serial(subject)));
    }
}

/// Reports an event of the semaphore table or a lock. Never call it under an internal lock.
#[inline]
pub fn sync_event(event: SyncEvent) {
    if gopark_trace::is_watched() {
        machine::if_worker(|machine| emit(&machine.scheduler, || EventKind::Sync(event)));
    }
}

#[cold]
#[inline(never)]
fn report(
    scheduler: &Scheduler,
    proc: Option<ProcId>,
    subject: Option<&Goroutine>,
    kind: impl FnOnce() -> EventKind,
) {
    let mut event = machine::with(|machine| {
        let machine = machine.filter(|machine| machine.serves(scheduler));
        let actor = machine.and_then(Machine::current).map(serial);
        Event::new(kind(), actor, proc.or(machine.map(Machine::proc_id)))
    });
    // `Ready` is emitted while the status still tells.
    if let (EventKind::Ready { .. }, Some(woken)) = (event.kind, subject) {
        event.set_wait(waits_for(woken), woken.wait_site());
    }
    (scheduler.tracer).report(scheduler, &event, subject.map(identify));
}

#[inline]
fn identify(goroutine: &Goroutine) -> Subject<'_> {
    Subject {
        name: goroutine.name(),
        function: goroutine.function(),
        spawn_site: goroutine.spawn_site(),
    }
}

fn serial(goroutine: &Goroutine) -> Serial {
    Serial::new(goroutine.serial())
}

fn waits_for(goroutine: &Goroutine) -> Option<WaitReason> {
    match goroutine.status() {
        Status::Waiting(reason) => Some(reason),
        _ => None,
    }
}

impl Source for Scheduler {
    #[inline]
    fn now(&self) -> u64 {
        Scheduler::now(self).to_bits()
    }

    #[inline]
    fn coarse_now(&self) -> u64 {
        Scheduler::coarse_now(self).to_bits()
    }

    fn has_shut_down(&self) -> bool {
        self.is_closing()
    }

    fn goroutines(&self) -> Vec<GoroutineInfo> {
        let mut live = Vec::new();
        arena::for_each(self, |goroutine| {
            let activity = match (goroutine.status(), goroutine.wait_site()) {
                (Status::Waiting(reason), Some(site)) => Activity::Waiting(reason, site),
                (Status::Running, _) => Activity::Running,
                _ => Activity::Runnable,
            };
            live.push(GoroutineInfo {
                id: serial(goroutine),
                identity: identify(goroutine).into(),
                activity,
            });
        });
        live
    }

    fn deadlocks(&self) -> Option<Vec<DeadlockInfo>> {
        let DeadlockFinder(finder) = self.extensions.get()?;
        finder.get()?(self)
    }

    fn warn(&self, message: &str) {
        let _ = RawStderr.write_str(&format!("gopark: {message}\n"));
    }
}
