//! The calls of `run` that are waiting, and what can end them.

use std::sync::Arc;
use std::task::Wake;

use crate::chan::Chan;
use crate::goroutine::{JoinHandle, Payload};
use crate::inspect::Dump;
use crate::sched::{self, Shared};
use crate::shim::Lock;

/// Why a run is over.
pub(crate) enum Verdict {
    MainEnded,
    /// A goroutine panicked, and nobody joined it.
    Panic(Payload),
    Deadlock(String),
}

#[derive(Default)]
pub(crate) struct Runs(Lock<Vec<Arc<Ballot>>>);

/// Keeps the first verdict.
struct Ballot(Chan<Verdict>);

impl Ballot {
    fn cast(&self, verdict: Verdict) {
        // A later one has been reported already, and ends nothing.
        drop(sched::uninterrupted(|| self.0.try_send(verdict)));
    }
}

impl Wake for Ballot {
    fn wake(self: Arc<Self>) {
        self.cast(Verdict::MainEnded);
    }
}

impl Runs {
    pub(crate) fn begin(&self) -> Run<'_> {
        let ballot = Arc::new(Ballot(Chan::new(1)));
        self.0.lock().push(Arc::clone(&ballot));
        Run { runs: self, ballot }
    }

    pub(crate) fn any(&self) -> bool {
        !self.0.lock().is_empty()
    }

    /// The oldest run gets the payload, and any others the report.
    pub(crate) fn end_in_panic(&self, payload: Payload, report: &str) {
        let mut payload = Some(payload);
        self.end_all(|| {
            Verdict::Panic(
                payload
                    .take()
                    .unwrap_or_else(|| Box::new(report.to_owned())),
            )
        });
    }

    pub(crate) fn end_in_deadlock(&self, shared: &Shared) {
        let report = format!(
            "all goroutines are asleep - deadlock!\n\n{}",
            Dump::of(shared)
        );
        self.end_all(|| Verdict::Deadlock(report.clone()));
    }

    fn end_all(&self, mut verdict: impl FnMut() -> Verdict) {
        let ballots = self.0.lock().clone();
        ballots.iter().for_each(|ballot| ballot.cast(verdict()));
    }
}

/// One call of `run`, for as long as it waits.
pub(crate) struct Run<'a> {
    runs: &'a Runs,
    ballot: Arc<Ballot>,
}

impl Run<'_> {
    pub(crate) fn await_verdict<T>(self, main: &mut JoinHandle<T>) -> Verdict {
        if !main.wake_at_end(Arc::clone(&self.ballot).into()) {
            self.ballot.cast(Verdict::MainEnded);
        }
        self.ballot.0.recv().expect("a ballot is never closed")
    }

    pub(crate) fn verdict(&self) -> Option<Verdict> {
        self.ballot.0.try_recv().ok()
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.runs
            .0
            .lock()
            .retain(|ballot| !Arc::ptr_eq(ballot, &self.ballot));
    }
}
