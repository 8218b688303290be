//! The calls of `run` that are waiting, and what can end them.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread;
use std::time::Duration;

use gopark_trace::Clock;

use crate::ground::clock::Nanos;
use crate::ground::panic::Payload;
use crate::ground::shim::Lock;
use crate::sched::proc::Counter;
use crate::sched::{self, Scheduler};
use crate::services::chan::Chan;

/// Why a run is over.
pub(crate) enum RunEnd {
    MainEnded,
    /// A goroutine panicked, and nobody joined it.
    Panic(Payload),
    Deadlock(String),
}

#[derive(Default)]
pub(crate) struct Runs(Lock<Vec<Arc<Waiter>>>);

/// Keeps the first end.
struct Waiter(Chan<RunEnd>);

impl Waiter {
    fn end(&self, end: RunEnd) {
        // A later one has been reported already, and ends nothing.
        drop(sched::uninterrupted(|| self.0.try_send(end)));
    }
}

impl Wake for Waiter {
    fn wake(self: Arc<Self>) {
        self.end(RunEnd::MainEnded);
    }
}

impl Runs {
    pub(crate) fn of(scheduler: &Scheduler) -> &Self {
        scheduler.extensions.get_or_default()
    }

    pub(crate) fn begin(&self) -> Run<'_> {
        let waiter = Arc::new(Waiter(Chan::new(1)));
        self.0.lock().push(Arc::clone(&waiter));
        Run { runs: self, waiter }
    }

    pub(crate) fn any(&self) -> bool {
        !self.0.lock().is_empty()
    }

    /// The oldest run gets the payload, and any others the report.
    pub(crate) fn end_in_panic(&self, payload: Payload, report: &str) {
        let mut payload = Some(payload);
        self.end_all(|| {
            RunEnd::Panic(
                payload
                    .take()
                    .unwrap_or_else(|| Box::new(report.to_owned())),
            )
        });
    }

    pub(crate) fn end_in_deadlock(&self, report: &str) {
        self.end_all(|| RunEnd::Deadlock(report.to_owned()));
    }

    fn end_all(&self, mut end: impl FnMut() -> RunEnd) {
        let waiters = self.0.lock().clone();
        waiters.iter().for_each(|waiter| waiter.end(end()));
    }
}

/// One call of `run`, for as long as it waits.
pub(crate) struct Run<'a> {
    runs: &'a Runs,
    waiter: Arc<Waiter>,
}

impl Run<'_> {
    /// For the end of the main goroutine.
    pub(crate) fn waker(&self) -> Waker {
        Arc::clone(&self.waiter).into()
    }

    pub(crate) fn wait(self) -> RunEnd {
        self.waiter.0.recv().expect("its channel is never closed")
    }

    pub(crate) fn try_wait(&self) -> Option<RunEnd> {
        self.waiter.0.try_recv().ok()
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.runs
            .0
            .lock()
            .retain(|waiter| !Arc::ptr_eq(waiter, &self.waiter));
    }
}

/// Brings the trace file and the subscriber up to date, for a `run` that is about to end.
pub(crate) fn flush_trace(scheduler: &Scheduler) {
    if scheduler.tracer.is_enabled() && scheduler.config.trace.clock == Clock::Real {
        await_exits(scheduler);
    }
    save_trace(scheduler);
    scheduler.tracer.flush();
}

pub(super) fn save_trace(scheduler: &Scheduler) {
    if let Err(error) = scheduler.tracer.save(scheduler) {
        crate::ground::warn(format_args!("{error}"));
    }
}

/// A goroutine wakes its joiner just before its exit is emitted, so `run` may be ahead of that.
fn await_exits(scheduler: &Scheduler) {
    let deadline = Nanos::real_now().after(Duration::from_millis(200));
    while scheduler.total(Counter::Retired) < scheduler.total(Counter::Finished)
        && Nanos::real_now() < deadline
    {
        thread::sleep(Duration::from_micros(50));
    }
}
