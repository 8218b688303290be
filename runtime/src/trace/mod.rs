//! What the scheduler tells of itself. docs/tracing.md is the user's side of it.
//!
//! The scheduler [`emit`]s an [`Event`], which becomes a plain [`fact`] and goes two ways: to the
//! [`recorder`], whose [`recording`] a [`session`] writes to a [`file`], and to the `tracing`
//! [`subscriber`]. Apart from that, [`spans`] follow goroutines, and the monitor prints [`reports`].
//!
//! Until anyone listens, each hook costs one branch on the [`gate`]. `--cfg gopark_no_trace`
//! compiles the hooks out, to measure what they cost.

mod event;
mod fact;
mod file;
mod gate;
mod recorder;
mod recording;
mod reports;
mod session;
mod settings;
pub(crate) mod spans;
mod subscriber;

use std::time::Duration;
use std::{io, thread};

pub use event::SyncEvent;
pub(crate) use event::{Event, Queue, Stall};
pub(crate) use gate::is_open as is_watched;
pub use session::TraceSummary;
pub(crate) use settings::{Clock, Options, Settings};

use self::fact::Entry;
use self::reports::Reports;
use self::session::Sessions;
use self::subscriber::Broadcast;
use crate::runtime::Config;
use crate::sched::proc::Counter;
use crate::sched::{Shared, machine};
use crate::time::Nanos;

const COMPILED_IN: bool = !cfg!(any(gopark_no_trace, gopark_loom));

/// A runtime's listeners.
pub(crate) struct Tracer {
    /// When the runtime was built.
    started: Nanos,
    sessions: Sessions,
    broadcast: Broadcast,
    reports: Reports,
}

impl Tracer {
    /// Called on the thread that builds the runtime.
    pub(crate) fn new(config: &Config) -> io::Result<Self> {
        let started = Nanos::real_now();
        let tracer = Self {
            started,
            sessions: Sessions::new(&config.trace)?,
            broadcast: Broadcast::new(),
            reports: Reports::new(&config.trace, started),
        };
        tracer.adopt_subscriber();
        Ok(tracer)
    }

    /// Makes the calling thread's default subscriber, if it has one, that of the runtime's threads.
    pub(crate) fn adopt_subscriber(&self) {
        gate::open_for_subscribers();
        if spans::in_use() {
            self.broadcast.subscriptions.adopt();
        }
    }

    /// The time since the runtime was built, which is virtual under `synctest`.
    pub(crate) fn uptime(&self, shared: &Shared) -> Duration {
        shared.config.trace.clock.now(shared).since(self.started)
    }

    /// Called on the thread of a `run` that is about to return or panic.
    pub(crate) fn run_ended(&self, shared: &Shared) {
        if self.is_heard() && shared.config.trace.clock == Clock::Real {
            await_exits(shared);
        }
        self.sessions.save(shared);
        self.broadcast.flush();
    }

    /// Called on each round of the monitor. Returns when it wants another.
    pub(crate) fn monitor_round(&self, shared: &Shared, now: Nanos) -> Nanos {
        self.reports.round(shared, now)
    }

    /// Called before a drop returns, and again if goroutines ran on after that.
    pub(crate) fn shut_down(&self, shared: &Shared) {
        self.reports.stop();
        self.sessions.close(shared);
        self.broadcast.close();
    }

    #[inline(always)]
    fn is_heard(&self) -> bool {
        gate::is_open() && (self.sessions.is_recording() || subscriber::may_listen())
    }
}

/// A goroutine wakes its joiner just before its exit is emitted, so `run` may be ahead of that.
fn await_exits(shared: &Shared) {
    let deadline = Nanos::real_now().after(Duration::from_millis(200));
    while shared.total(Counter::Retired) < shared.total(Counter::Finished)
        && Nanos::real_now() < deadline
    {
        thread::sleep(Duration::from_micros(50));
    }
}

/// Reports an event, if anyone listens. It runs no code of the user's or of a subscriber's, and
/// waits for nothing that does, so a park's is emitted while its queue is still locked.
#[inline(always)]
pub(crate) fn emit<'a>(shared: &Shared, event: impl FnOnce() -> Event<'a>) {
    if shared.tracer.is_heard() {
        report(shared, event());
    }
}

#[cold]
#[inline(never)]
fn report(shared: &Shared, event: Event<'_>) {
    let tracer = &shared.tracer;
    let entry = machine::with(|machine| {
        Entry::new(&event, machine.filter(|machine| machine.serves(shared)))
    });
    let name = event.goroutine().and_then(|goroutine| goroutine.name());
    tracer.sessions.record(shared, entry, name);
    if subscriber::may_listen() {
        tracer
            .broadcast
            .offer(shared, entry, name, event.ends_lock_wait());
    }
}

/// Tells of an event of the semaphore table or a lock. Never call it under an internal lock.
#[inline]
pub fn sync_event(event: SyncEvent) {
    if gate::is_open() {
        machine::if_worker(|machine| emit(&machine.shared, || Event::Sync(event)));
    }
}

/// Called at most once for a runtime, by the monitor or a goroutine in `blocking`.
pub(crate) fn warn_of_thread_limit(shared: &Shared) {
    if spans::in_use() {
        shared.tracer.broadcast.warn_of_thread_limit(shared);
    }
}
