//! The queue between the scheduler and the subscriber, and the thread that empties it.
//!
//! The scheduler cannot call a subscriber itself. That may want a lock which the goroutine being
//! parked holds, or room in a channel whose reader needs this very P.

use std::cell::Cell;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Subscriptions;
use super::publish::Message;

/// How many events may wait.
const CAPACITY: usize = 1 << 17;
/// The thread ends after this long with nothing to do. While it exists, no deadlock is certain.
const LINGER: Duration = Duration::from_millis(40);
/// A flush gives up on a subscriber that takes this long over one event,
const PATIENCE: Duration = Duration::from_secs(2);
/// or this long over all of them.
const FLUSH_LIMIT: Duration = Duration::from_secs(10);

thread_local! {
    static IS_DELIVERY_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Whether this is the delivery thread of some runtime.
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
        })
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
        match mem::replace(&mut state.activity, Activity::Working) {
            Activity::Working => {}
            Activity::Waiting => self.has_work.notify_one(),
            Activity::Absent => {
                let delivery = Arc::clone(self);
                match thread::Builder::new()
                    .name("gopark-events".into())
                    .spawn(move || delivery.work())
                {
                    Ok(thread) => state.thread = Some(thread),
                    // The next event tries again.
                    Err(_) => state.activity = Activity::Absent,
                }
            }
        }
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
        let _default = self.subscriptions.current().make_default();
        // With no subscriber, `tracing` could cache for all threads that nobody wants these events.
        if super::default_subscriber().is_none() {
            return;
        }
        // The panic hook reports a subscriber's panic, and it costs that one event.
        for message in batch
            .into_iter()
            .chain((dropped > 0).then_some(Message::Dropped { count: dropped }))
        {
            let _ = catch_unwind(AssertUnwindSafe(|| message.publish()));
            self.progress.fetch_add(1, Relaxed);
        }
    }

    /// Waits, within limits, for the events posted so far. Returns whether they were delivered.
    pub fn flush(&self) -> bool {
        let mut state = self.state();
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
    pub fn close(&self) {
        self.state().is_closed = true;
        self.has_work.notify_one();
        let is_done = self.flush();
        let mut state = self.state();
        state.queue = Vec::new();
        let thread = state.thread.take().filter(|_| is_done);
        drop(state);
        if let Some(thread) = thread {
            let _ = thread.join();
        }
    }
}
