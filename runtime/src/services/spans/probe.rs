//! Finds out whether a subscriber's `enter` and `exit` call anything that may park.
//!
//! If they take a gopark lock, the scheduler must not call them: the goroutine that it is parking
//! may be queued for that lock, and the one that it is resuming may have been handed it. The first
//! such call could already deadlock, so the question is put on a thread that nothing depends on.

use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::{Span, dispatcher};

use crate::sched::{Scheduler, preempt};

/// Workers wait this long for the answer. After that they go on without it.
const PATIENCE: Duration = Duration::from_millis(250);

/// A runtime's extension: the probe of its latest subscription, with that one's generation.
#[derive(Default)]
pub(super) struct Probes(Mutex<(u64, Arc<Probe>)>);

impl Probes {
    pub(super) fn of(scheduler: &Scheduler) -> &Self {
        scheduler.extensions.get_or_default()
    }

    pub(super) fn get(&self, generation: u64) -> Arc<Probe> {
        let mut latest = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if latest.0 > generation {
            return Arc::default();
        }
        if latest.0 < generation {
            *latest = (generation, Arc::default());
        }
        Arc::clone(&latest.1)
    }
}

#[derive(Default)]
pub(super) struct Probe {
    deadline: OnceLock<Instant>,
    answer: Arc<Answer>,
}

#[derive(Default)]
struct Answer {
    may_park: OnceLock<bool>,
    lock: Mutex<()>,
    given: Condvar,
}

impl Answer {
    /// The first answer stands.
    fn give(&self, may_park: bool) {
        self.may_park.get_or_init(|| may_park);
        let _waiters_are_waiting = self.lock.lock();
        self.given.notify_all();
    }
}

impl Probe {
    /// The answer, once there is one.
    #[inline]
    pub(super) fn may_park(&self) -> Option<bool> {
        self.answer.may_park.get().copied()
    }

    /// Has this thread's current span entered and left once more, and waits a while for the answer.
    #[cold]
    pub(super) fn ask(&self) {
        let deadline = self.deadline.get_or_init(|| {
            let (span, answer) = (Span::current(), Arc::clone(&self.answer));
            let builder = thread::Builder::new().name("gopark-probe".into());
            if builder.spawn(move || try_span(span, &answer)).is_err() {
                // Keeping a thread for each goroutine is not possible either.
                self.answer.give(false);
            }
            Instant::now() + PATIENCE
        });
        let lock = self
            .answer
            .lock
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let left = deadline.saturating_duration_since(Instant::now());
        drop(
            self.answer
                .given
                .wait_timeout_while(lock, left, |()| self.may_park().is_none()),
        );
    }
}

fn try_span(span: Span, answer: &Arc<Answer>) {
    let _default = span.with_subscriber(|(_, dispatch)| dispatcher::set_default(dispatch));
    let reached = Arc::clone(answer);
    let enter_and_exit = || crate::ground::panic::contain_panic(|| drop(span.entered()));
    preempt::watch_for_checkpoint(enter_and_exit, move || reached.give(true));
    answer.give(false);
}
