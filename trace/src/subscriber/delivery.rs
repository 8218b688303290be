//! The queue between the scheduler and the subscriber, and the thread that empties it.
//!
//! The scheduler cannot call a subscriber itself. That may want a lock which the goroutine being
//! parked holds, or room in a channel whose reader needs this very P.
//!
//! A runtime has one such thread at most. While it cannot be started, the events wait.

use std::cell::Cell;
use std::io::{self, Write};
use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Subscriptions;
use super::backoff::{Backoff, Epoch};
use super::publish::{Message, Target};
use crate::{Event, contain_panic};

/// How many events may wait.
const CAPACITY: usize = 1 << 17;
/// The thread ends after this long with nothing to do. While it exists, no deadlock is certain.
const LINGER: Duration = Duration::from_millis(40);
/// After the thread has failed to start, events do not try again for this long.
const RETRY: Duration = Duration::from_millis(10);
/// A flush gives up on a subscriber that takes this long over one event,
const PATIENCE: Duration = Duration::from_secs(2);
/// or this long over all of them.
const FLUSH_LIMIT: Duration = Duration::from_secs(10);

thread_local! {
    static IS_DELIVERY_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Whether this is the delivery thread of some runtime.
#[inline(never)]
pub(super) fn is_delivering() -> bool {
    IS_DELIVERY_THREAD.get()
}

pub(super) struct DeliveryQueue {
    subscriptions: Arc<Subscriptions>,
    state: Mutex<State>,
    has_work: Condvar,
    has_delivered: Condvar,
    /// Rises with each event delivered, so that a flush can tell a slow subscriber from a stuck one.
    progress: AtomicU64,
    backoffs: [Backoff; Target::ALL.len()],
}

#[derive(Default)]
struct State {
    queue: Vec<Message>,
    dropped: u64,
    /// Counts of the events posted, and of those delivered or reported as dropped.
    posted: u64,
    settled: u64,
    /// The progress at which a flush last gave up.
    stuck_at: Option<u64>,
    thread: Option<JoinHandle<()>>,
    /// When the thread last failed to start.
    failed_at: Option<Instant>,
    activity: Activity,
    is_closed: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Activity {
    #[default]
    Absent,
    Waiting,
    Working,
}

impl DeliveryQueue {
    pub fn new(subscriptions: Arc<Subscriptions>) -> Arc<Self> {
        Arc::new(Self {
            subscriptions,
            state: Mutex::default(),
            has_work: Condvar::new(),
            has_delivered: Condvar::new(),
            progress: AtomicU64::new(0),
            backoffs: Default::default(),
        })
    }

    #[inline]
    pub fn backoff(&self, target: Target) -> &Backoff {
        &self.backoffs[target as usize]
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues an event. Never waits for the subscriber.
    pub fn post(self: &Arc<Self>, message: Message) {
        let mut state = self.state();
        if state.is_closed {
            return;
        }
        state.posted += 1;
        if state.queue.len() < CAPACITY {
            state.queue.push(message);
        } else {
            state.dropped += 1;
        }
        match state.activity {
            Activity::Working => {}
            Activity::Waiting => {
                state.activity = Activity::Working;
                self.has_work.notify_one();
            }
            Activity::Absent if state.failed_at.is_some_and(|at| at.elapsed() < RETRY) => {}
            // A flush reports it: the caller may hold an internal lock.
            Activity::Absent => _ = self.start_thread(&mut state),
        }
    }

    fn start_thread(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        let delivery = Arc::clone(self);
        let builder = thread::Builder::new().name("gopark-events".into());
        let started = builder.spawn(move || delivery.work());
        state.failed_at = started.is_err().then(Instant::now);
        state.thread = Some(started?);
        state.activity = Activity::Working;
        Ok(())
    }

    fn work(&self) {
        IS_DELIVERY_THREAD.set(true);
        let mut state = self.state();
        loop {
            if state.queue.is_empty() && !state.is_closed {
                state.activity = Activity::Waiting;
                let waited = self.has_work.wait_timeout(state, LINGER);
                state = waited.unwrap_or_else(PoisonError::into_inner).0;
            }
            if state.queue.is_empty() {
                state.activity = Activity::Absent;
                return;
            }
            let (batch, dropped) = (mem::take(&mut state.queue), mem::take(&mut state.dropped));
            let posted = state.posted;
            drop(state);
            self.deliver(batch, dropped);
            state = self.state();
            state.settled = posted;
            self.has_delivered.notify_all();
        }
    }

    fn deliver(&self, batch: Vec<Message>, dropped: u64) {
        let subscription = self.subscriptions.current();
        let _default = subscription.make_default();
        // With no subscriber, `tracing` could cache for all threads that nobody wants these events.
        if super::default_subscriber().is_none() {
            return;
        }
        // The panic hook reports a subscriber's panic, and it costs that one event.
        for message in batch
            .into_iter()
            .chain((dropped > 0).then_some(Message::Dropped { count: dropped }))
        {
            let epoch = Epoch::current(subscription.generation);
            let note = |event: &Event, was_taken| {
                let backoff = self.backoff(Target::of(event.kind));
                backoff.note(epoch, event.time, was_taken);
            };
            contain_panic(|| message.publish(note));
            self.progress.fetch_add(1, Relaxed);
        }
    }

    /// Waits, within limits, for the events posted so far. Returns whether they were delivered.
    pub fn flush(self: &Arc<Self>) -> bool {
        let mut state = self.state();
        if state.activity == Activity::Absent
            && !state.queue.is_empty()
            && let Err(error) = self.start_thread(&mut state)
        {
            drop(state);
            // With no stderr there is nobody to tell.
            let _ = writeln!(
                io::stderr(),
                "gopark: cannot start a thread to deliver scheduler events to the subscriber: {error}"
            );
            return false;
        }
        let (target, start) = (state.posted, Instant::now());
        while state.settled < target {
            let progress = self.progress.load(Relaxed);
            let is_stuck = state.stuck_at == Some(progress) || state.activity == Activity::Absent;
            if is_stuck || is_delivering() || start.elapsed() >= FLUSH_LIMIT {
                return false;
            }
            let waited = self.has_delivered.wait_timeout(state, PATIENCE);
            let (guard, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
            state = guard;
            if timeout.timed_out() {
                state.stuck_at = Some(progress);
            }
        }
        true
    }

    /// Delivers what is left and ends the thread. One that is stuck in the subscriber is left there.
    ///
    /// # Errors
    /// If some events were not delivered.
    pub fn close(self: &Arc<Self>) -> io::Result<()> {
        if mem::replace(&mut self.state().is_closed, true) {
            return Ok(());
        }
        self.has_work.notify_one();
        let is_done = self.flush();
        let mut state = self.state();
        state.queue = Vec::new();
        let missing = state.posted - state.settled;
        let thread = state.thread.take().filter(|_| is_done);
        drop(state);
        if let Some(thread) = thread {
            let _ = thread.join();
        }
        match missing {
            0 => Ok(()),
            _ => Err(io::Error::other(format!(
                "up to {missing} scheduler events had not reached the subscriber when the runtime \
                 shut down"
            ))),
        }
    }
}
