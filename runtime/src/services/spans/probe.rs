//! Finds out whether the hooks of a subscriber that a switch needs call anything that may park.
//!
//! If `enter` and `exit` take a gopark lock, the scheduler must not call them: the goroutine that
//! it is parking may be queued for that lock, and the one that it is resuming may have been handed
//! it. The first such call could already deadlock, so the question is put on a thread that nothing
//! depends on.
//!
//! The same goes for `current_span`, which is tried before the subscriber's first goroutine runs.

use std::cell::Cell;
use std::fmt::Write as _;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use tracing::{Span, dispatcher};

use super::lock;
use crate::ground::panic::contain_panic;
use crate::ground::sys::fault::RawStderr;
use crate::sched::{Scheduler, preempt, start_thread};

/// Workers wait this long for the answer. After that they go on without it.
const PATIENCE: Duration = Duration::from_millis(250);
/// How often a thread that failed to start is tried again.
const RETRY: Duration = Duration::from_millis(50);
/// How many of a runtime's probes may be inside a subscriber at once.
const MOST_THREADS: usize = 4;

/// A runtime's extension.
#[derive(Default)]
pub(super) struct Probes {
    /// The probe of the latest subscription, with that one's generation.
    latest: Mutex<(u64, Arc<Probe>)>,
    threads: Arc<Mutex<Vec<thread::JoinHandle<()>>>>,
    /// It stays so for later subscriptions: by then a goroutine may hold the lock in question.
    current_span_may_park: AtomicBool,
}

impl Probes {
    pub(super) fn of(scheduler: &Scheduler) -> &Self {
        scheduler.extensions.get_or_default()
    }

    pub(super) fn get(&self, generation: u64) -> Arc<Probe> {
        let new = || {
            Arc::new(Probe {
                threads: Arc::clone(&self.threads),
                ..Probe::default()
            })
        };
        let mut latest = lock(&self.latest);
        if latest.0 > generation {
            return new();
        }
        if latest.0 < generation {
            *latest = (generation, new());
        }
        Arc::clone(&latest.1)
    }

    /// For a worker that has just made the subscriber of `probe` its default.
    pub(super) fn current_span_may_park(&self, probe: &Probe) -> bool {
        probe.tried_current_span.get_or_init(|| {
            if !self.current_span_may_park.load(Relaxed) && try_current_span() {
                // Published by the `OnceLock`.
                self.current_span_may_park.store(true, Relaxed);
            }
        });
        self.current_span_may_park.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Probe {
    tried_current_span: OnceLock<()>,
    start: Mutex<Start>,
    /// Whether `start` is `Failed`, for switches to read without a lock.
    has_failed: AtomicBool,
    answer: Arc<Answer>,
    threads: Arc<Mutex<Vec<thread::JoinHandle<()>>>>,
}

/// What has become of a probe's thread, and when.
#[derive(Clone, Copy, Default)]
enum Start {
    #[default]
    NotYet,
    Failed(Instant),
    Started(Instant),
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
    /// The answer, once there is one. While no thread can be started it is no, as goroutines could
    /// not keep theirs either.
    #[inline]
    pub(super) fn may_park(&self) -> Option<bool> {
        let answer = self.answer.may_park.get().copied();
        answer.or_else(|| self.has_failed().then_some(false))
    }

    /// Whether its thread has failed to start, so that it should be asked again.
    #[inline]
    pub(super) fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    /// Has `span` entered and left once more, and waits a while for the answer.
    #[cold]
    pub(super) fn ask(&self, span: Span) {
        // Shared, so that no lock is held if a failed start drops it, which calls the subscriber.
        let span = Arc::new(span);
        let start = self.start(&span);
        drop(span);
        let Start::Started(started) = start else {
            return;
        };
        let left = PATIENCE.saturating_sub(started.elapsed());
        let is_open = |(): &mut ()| self.answer.may_park.get().is_none();
        let waited = (self.answer.given).wait_timeout_while(lock(&self.answer.lock), left, is_open);
        drop(waited);
    }

    fn start(&self, span: &Arc<Span>) -> Start {
        let mut start = lock(&self.start);
        match *start {
            Start::NotYet => {}
            Start::Failed(at) if at.elapsed() >= RETRY => {}
            Start::Failed(_) | Start::Started(_) => return *start,
        }
        let spawned = self.spawn(Arc::clone(span));
        let had_failed = self.has_failed.swap(spawned.is_err(), Relaxed);
        *start = match spawned {
            Ok(()) => Start::Started(Instant::now()),
            Err(_) => Start::Failed(Instant::now()),
        };
        if let (Err(error), false) = (spawned, had_failed) {
            // A parked goroutine may have locked stderr.
            let _ = writeln!(
                RawStderr,
                "gopark: cannot start a thread to test how the subscriber enters spans: {error}. \
                 Until one starts, a subscriber that takes a gopark lock there can deadlock"
            );
        }
        *start
    }

    fn spawn(&self, span: Arc<Span>) -> io::Result<()> {
        let mut threads = lock(&self.threads);
        threads.retain(|thread| !thread.is_finished());
        if threads.len() == MOST_THREADS {
            // The answer that is always safe.
            self.answer.give(true);
            return Ok(());
        }
        let answer = Arc::clone(&self.answer);
        let builder = thread::Builder::new().name("gopark-probe".into());
        threads.push(start_thread(builder, move || try_span(&span, &answer))?);
        Ok(())
    }
}

fn try_span(span: &Span, answer: &Arc<Answer>) {
    let _default = span.with_subscriber(|(_, dispatch)| dispatcher::set_default(dispatch));
    let reached = Arc::clone(answer);
    let enter_and_exit = || contain_panic(|| drop(span.enter()));
    preempt::watch_for_checkpoint(enter_and_exit, move || reached.give(true));
    answer.give(false);
}

/// Whether asking for the current span reaches a call that may park.
fn try_current_span() -> bool {
    let may_park = Rc::new(Cell::new(false));
    let reached = Rc::clone(&may_park);
    let ask = || contain_panic(|| drop(Span::current()));
    preempt::watch_for_checkpoint(ask, move || reached.set(true));
    may_park.get()
}
