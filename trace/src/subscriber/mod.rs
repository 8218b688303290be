//! Scheduler events for `tracing` subscribers.
//!
//! [`Publisher::offer`] picks out the events that are wanted and are no [`echo`]. The [`delivery`]
//! queue takes them to a thread of its own, where they are [`publish`]ed.

mod delivery;
mod echo;
mod publish;

use std::cell::RefCell;
use std::sync::atomic::Ordering::*;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level};

use self::delivery::DeliveryQueue;
use self::echo::{Echoes, HeldBack};
use self::publish::{Item, Message};
use crate::event::thread_name;
use crate::{Event, lock};

/// Whether any subscriber in the process takes events of the levels that ours have.
#[inline(always)]
pub(crate) fn may_listen() -> bool {
    Level::DEBUG <= STATIC_MAX_LEVEL && Level::DEBUG <= LevelFilter::current()
}

#[inline(never)]
pub(super) fn default_subscriber() -> Option<Dispatch> {
    dispatcher::get_default(|dispatch| (!dispatch.is::<NoSubscriber>()).then(|| dispatch.clone()))
}

/// A subscriber that a runtime has adopted, if any.
#[derive(Debug, Default)]
pub struct Subscription {
    /// Zero for none. Rises with each adoption.
    pub generation: u64,
    dispatch: Option<Dispatch>,
}

impl Subscription {
    /// Makes it the calling thread's default.
    pub fn make_default(&self) -> Option<DefaultGuard> {
        self.dispatch.as_ref().map(dispatcher::set_default)
    }
}

/// Which subscriber a runtime's threads use.
#[derive(Debug, Default)]
pub struct Subscriptions {
    generation: AtomicU64,
    current: Mutex<Arc<Subscription>>,
}

impl Subscriptions {
    /// That of the current subscription.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    /// The latest subscription.
    pub fn current(&self) -> Arc<Subscription> {
        Arc::clone(&lock(&self.current))
    }

    /// Takes over the calling thread's default subscriber, if it has one.
    pub fn adopt(&self) {
        if let Some(dispatch) = default_subscriber() {
            publish::register_callsites();
            self.replace(Some(dispatch));
        }
    }

    fn replace(&self, dispatch: Option<Dispatch>) {
        let mut current = lock(&self.current);
        let generation = current.generation + 1;
        let subscription = Subscription {
            generation,
            dispatch,
        };
        let earlier = std::mem::replace(&mut *current, Arc::new(subscription));
        // Pairs with `generation`: whoever sees this finds the callsites registered.
        self.generation.store(generation, Release);
        drop(current);
        drop(earlier);
    }
}

/// What each thread keeps for [`Publisher::offer`].
struct PerThread {
    thread: Arc<str>,
    held_back: HeldBack,
}

impl PerThread {
    fn new() -> Self {
        Self {
            thread: thread_name().into(),
            held_back: HeldBack::default(),
        }
    }
}

thread_local! {
    static PER_THREAD: RefCell<PerThread> = RefCell::new(PerThread::new());
}

/// One runtime's events on their way to its subscriber.
pub(crate) struct Publisher {
    runtime: u64,
    pub subscriptions: Arc<Subscriptions>,
    delivery: Arc<DeliveryQueue>,
    /// Whether delivering has ever given a goroutine work. Until then, echoes need no following.
    has_echoed: AtomicBool,
    echoes: Mutex<Echoes>,
}

impl Publisher {
    pub fn new(runtime: u64) -> Self {
        let subscriptions = Arc::<Subscriptions>::default();
        Self {
            runtime,
            delivery: DeliveryQueue::new(Arc::clone(&subscriptions)),
            subscriptions,
            has_echoed: AtomicBool::new(false),
            echoes: Mutex::default(),
        }
    }

    /// Queues an event if the subscriber may want it. It runs none of the subscriber's code.
    pub fn offer(
        &self,
        mut event: Event,
        name: Option<&str>,
        ends_lock_wait: bool,
        uptime: &dyn Fn() -> u64,
    ) {
        let is_adopted = self.subscriptions.generation() != 0;
        // A subscriber that a goroutine has just installed is adopted at the next switch.
        if !is_adopted && default_subscriber().is_none() {
            return;
        }
        let is_wanted = |kind| !is_adopted || publish::is_wanted(kind);
        let is_delivering = delivery::is_delivering();
        if is_delivering && !ends_lock_wait {
            // Published to the thread that runs the woken goroutine by the queue between them.
            self.has_echoed.store(true, Relaxed);
        }
        let has_echoed = self.has_echoed.load(Relaxed);
        if !has_echoed && !is_wanted(event.kind) {
            return;
        }

        event.time = uptime();
        let is_echo =
            has_echoed && lock(&self.echoes).follow(&event, is_delivering, ends_lock_wait);
        let post = |item: Item| {
            if is_wanted(item.event.kind) {
                self.delivery.post(Message::Event(item));
            }
        };
        let filter = |this: &mut PerThread| {
            let item = Item {
                runtime: self.runtime,
                event,
                thread: Arc::clone(&this.thread),
                name: name.map(Box::from),
            };
            if has_echoed {
                this.held_back.filter(item, is_echo, post)
            } else {
                post(item)
            }
        };
        if PER_THREAD
            .try_with(|this| filter(&mut this.borrow_mut()))
            .is_err()
        {
            filter(&mut PerThread::new());
        }
    }

    /// The monitor must not wait for the subscriber either.
    pub fn warn_of_thread_limit(&self, max_threads: usize) {
        self.delivery.post(Message::ThreadLimit { max_threads });
    }

    pub fn flush(&self) {
        self.delivery.flush();
    }

    /// Delivers what is left, and lets go of the subscriber: a runtime may be leaked.
    pub fn close(&self) {
        self.delivery.close();
        if self.subscriptions.generation() != 0 {
            self.subscriptions.replace(None);
        }
    }
}
