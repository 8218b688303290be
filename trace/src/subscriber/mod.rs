//! Scheduler events for `tracing` subscribers.
//!
//! [`Publisher::offer`] picks out the events that are wanted and are no [`echo`]. The [`delivery`]
//! queue takes them to a thread of its own, where they are [`publish`]ed. Those that the subscriber
//! refuses there lead to a [`backoff`].

mod backoff;
mod bystander;
mod delivery;
mod echo;
mod publish;

use std::cell::RefCell;
use std::io;
use std::sync::atomic::Ordering::*;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level};

use self::backoff::Epoch;
use self::delivery::DeliveryQueue;
use self::echo::{Echoes, HeldBack};
use self::publish::{Item, Message, Target};
use crate::event::thread_name;
use crate::{Event, Source, contain_panic, lock};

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

/// The last holder of a subscriber may be a worker or the monitor.
impl Drop for Subscription {
    fn drop(&mut self) {
        contain_panic(|| drop(self.dispatch.take()));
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
            bystander::register();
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
    /// When the runtime was built.
    started: u64,
    pub subscriptions: Arc<Subscriptions>,
    delivery: Arc<DeliveryQueue>,
    /// Whether delivering has ever given a goroutine work. Until then, echoes need no following.
    has_echoed: AtomicBool,
    echoes: Mutex<Echoes>,
}

impl Publisher {
    pub fn new(runtime: u64, started: u64) -> Self {
        let subscriptions = Arc::<Subscriptions>::default();
        Self {
            runtime,
            started,
            delivery: DeliveryQueue::new(Arc::clone(&subscriptions)),
            subscriptions,
            has_echoed: AtomicBool::new(false),
            echoes: Mutex::default(),
        }
    }

    /// Whether the subscriber may want events of this target just now.
    #[inline]
    fn is_wanted(&self, source: &impl Source, target: Target) -> bool {
        if !target.is_level_on() {
            return false;
        }
        let uptime = || source.coarse_now().saturating_sub(self.started);
        match self.subscriptions.generation() {
            // A subscriber that a goroutine has just installed is adopted at the next switch.
            0 => default_subscriber().is_some(),
            generation => {
                let backoff = self.delivery.backoff(target);
                !target.is_never_wanted() && !backoff.is_paused(Epoch::current(generation), uptime)
            }
        }
    }

    /// Queues an event if the subscriber may want it. It calls none of the subscriber's hooks.
    pub fn offer(&self, source: &impl Source, mut event: Event, name: Option<&str>) {
        let ends_lock_wait = event.ends_lock_wait();
        let is_wanted = |kind| self.is_wanted(source, Target::of(kind));
        let is_delivering = delivery::is_delivering();
        if is_delivering && !ends_lock_wait {
            // Published to the thread that runs the woken goroutine by the queue between them.
            self.has_echoed.store(true, Relaxed);
        }
        let has_echoed = self.has_echoed.load(Relaxed);
        if !has_echoed && !is_wanted(event.kind) {
            return;
        }

        event.time = source.now().saturating_sub(self.started);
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
    pub fn close(&self) -> io::Result<()> {
        let delivered = self.delivery.close();
        if self.subscriptions.generation() != 0 {
            self.subscriptions.replace(None);
        }
        delivered
    }
}
