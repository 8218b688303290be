//! The calls of `run` that are waiting, and what can end them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;
use std::{mem, thread};

use gopark_trace::Clock;

use crate::ground::clock::Nanos;
use crate::ground::config::OnPanic;
use crate::ground::panic::Payload;
use crate::ground::shim::Lock;
use crate::sched::goroutine::{Goroutine, GoroutineRef};
use crate::sched::proc::Counter;
use crate::sched::{self, Scheduler};
use crate::services::chan::Chan;

/// How long a run whose main has ended waits for pending panics.
const PATIENCE: Duration = Duration::from_secs(2);

/// Why a run is over.
pub(crate) enum RunEnd {
    MainEnded,
    /// A goroutine panicked, and nobody joined it.
    Panic(Payload),
    Deadlock(String),
}

#[derive(Default)]
pub(crate) struct Runs {
    waiters: Lock<Vec<Arc<Waiter>>>,
    /// How many there have been.
    begun: AtomicU64,
    /// The goroutine of each [`PendingPanic`], or `None` if the panic is kept elsewhere.
    panics: Lock<BTreeMap<u64, Option<GoroutineRef>>>,
}

/// A panic that has begun, and has been neither joined nor reported. It keeps `run` from
/// returning until it is dropped.
#[derive(Debug)]
pub struct PendingPanic {
    runtime: Weak<Scheduler>,
    key: u64,
}

impl PendingPanic {
    #[cold]
    pub(crate) fn new(record: &Goroutine, runtime: &Scheduler) -> Self {
        static KEYS: AtomicU64 = AtomicU64::new(0);
        let (key, goroutine) = (KEYS.fetch_add(1, Relaxed), GoroutineRef::new(record));
        Runs::of(runtime).panics.lock().insert(key, goroutine);
        let runtime = runtime.me.clone();
        Self { runtime, key }
    }

    /// Says that the panic can be joined by other means than its goroutine's handle.
    pub fn keep(&self) {
        if let Some(runtime) = self.runtime.upgrade() {
            let goroutine = (Runs::of(&runtime).panics.lock().get_mut(&self.key)).map(Option::take);
            drop(goroutine);
        }
    }
}

impl Drop for PendingPanic {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.upgrade() {
            // The last reference to a record drops its extensions, so the lock goes first.
            let goroutine = Runs::of(&runtime).panics.lock().remove(&self.key);
            drop(goroutine);
        }
    }
}

/// Keeps the first two ends: a panic may follow the end of main.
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
        let waiter = Arc::new(Waiter(Chan::new(2)));
        self.begun.fetch_add(1, Relaxed);
        self.waiters.lock().push(Arc::clone(&waiter));
        Run { runs: self, waiter }
    }

    pub(crate) fn any(&self) -> bool {
        !self.waiters.lock().is_empty()
    }

    pub(crate) fn begun(&self) -> u64 {
        self.begun.load(Relaxed)
    }

    /// For a run whose main has ended: waits until every panic that has begun is joined or
    /// reported, or `is_over`.
    ///
    /// One that can still be joined is waited for only while a goroutine can run and so drop its
    /// handle. One that nobody can join is reported in the end even if it never finishes
    /// unwinding, so the clock decides only whether `run` has its payload.
    fn await_panics(&self, scheduler: &Scheduler, is_over: impl Fn() -> bool) {
        let deadline = Nanos::real_now().after(PATIENCE);
        let is_lost = |goroutine: &GoroutineRef| goroutine.is_detached();
        loop {
            let may_change = can_run_before(scheduler, deadline);
            let mut panics = self.panics.lock();
            if panics.is_empty() {
                return;
            }
            let any_lost = panics.values().flatten().any(is_lost);
            if Nanos::real_now() >= deadline || !(any_lost || may_change) {
                let given_up = mem::take(&mut *panics);
                drop(panics);
                let lost = given_up.into_values().flatten().filter(is_lost);
                return lost.for_each(|goroutine| self.report_stuck(scheduler, &goroutine));
            }
            drop(panics);
            if is_over() {
                return;
            }
            thread::sleep(Duration::from_micros(200));
        }
    }

    fn report_stuck(&self, scheduler: &Scheduler, goroutine: &Goroutine) {
        let report = format!(
            "{} panicked, and nobody joined it. It is still unwinding, or its scope is still \
             waiting, {PATIENCE:?} after main ended",
            goroutine.describe()
        );
        crate::ground::warn(format_args!("{report}"));
        if scheduler.config.on_panic == OnPanic::Propagate {
            self.end_in_panic(Box::new(report.clone()), &report);
        }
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
        let waiters = self.waiters.lock().clone();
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

    pub(crate) fn wait(&self) -> RunEnd {
        self.waiter.0.recv().expect("its channel is never closed")
    }

    /// For when main has returned: the panic that ends the run all the same, if any.
    pub(crate) fn late_panic(&self, scheduler: &Scheduler) -> Option<Payload> {
        (self.runs).await_panics(scheduler, || !self.waiter.0.is_empty());
        match self.try_wait()? {
            RunEnd::Panic(payload) => Some(payload),
            RunEnd::MainEnded | RunEnd::Deadlock(_) => None,
        }
    }

    pub(crate) fn try_wait(&self) -> Option<RunEnd> {
        self.waiter.0.try_recv().ok()
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.runs
            .waiters
            .lock()
            .retain(|waiter| !Arc::ptr_eq(waiter, &self.waiter));
    }
}

/// Equal counts on both sides mean that no P was busy while the queues and timers were read.
fn can_run_before(scheduler: &Scheduler, deadline: Nanos) -> bool {
    let counts = scheduler.idle.counts();
    counts.busy_procs + counts.detached > 0
        || scheduler.has_queued_work()
        || scheduler.next_timer() < deadline
        || scheduler.idle.counts().activations != counts.activations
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
