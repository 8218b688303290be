//! Scheduler events for `tracing` subscribers.
//!
//! [`Broadcast::offer`] picks out the events that are wanted and are no [`echo`]. The [`courier`]
//! takes them to a thread of its own, where they are [`publish`]ed.

mod courier;
mod echo;
mod publish;

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level};

use self::courier::Courier;
use self::echo::{Echoes, Prelude};
use self::publish::{Item, Message};
use super::fact::{Entry, thread_name};
use super::spans::Probe;
use crate::sched::Shared;
use crate::shim::Lock;

/// Whether any subscriber in the process takes events of the levels that ours have.
#[inline(always)]
pub(super) fn may_listen() -> bool {
    Level::DEBUG <= STATIC_MAX_LEVEL && Level::DEBUG <= LevelFilter::current()
}

#[inline(never)]
pub(super) fn default_subscriber() -> Option<Dispatch> {
    dispatcher::get_default(|dispatch| (!dispatch.is::<NoSubscriber>()).then(|| dispatch.clone()))
}

/// A subscriber that a runtime has adopted, if any, and what is known about it.
#[derive(Default)]
pub(super) struct Subscription {
    /// Zero for none. Rises with each adoption.
    pub generation: u64,
    dispatch: Option<Dispatch>,
    pub probe: Probe,
}

impl Subscription {
    pub fn make_default(&self) -> Option<DefaultGuard> {
        self.dispatch.as_ref().map(dispatcher::set_default)
    }
}

/// Which subscriber a runtime's threads use.
#[derive(Default)]
pub(super) struct Subscriptions {
    generation: AtomicU64,
    current: Lock<Arc<Subscription>>,
}

impl Subscriptions {
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub fn current(&self) -> Arc<Subscription> {
        Arc::clone(&self.current.lock())
    }

    /// Takes over the calling thread's default subscriber, if it has one.
    pub fn adopt(&self) {
        if let Some(dispatch) = default_subscriber() {
            publish::register_scouts();
            self.replace(Some(dispatch));
        }
    }

    fn replace(&self, dispatch: Option<Dispatch>) {
        let mut current = self.current.lock();
        let generation = current.generation + 1;
        let subscription = Subscription {
            generation,
            dispatch,
            probe: Probe::default(),
        };
        let earlier = std::mem::replace(&mut *current, Arc::new(subscription));
        // Pairs with `generation`: whoever sees this finds the scouts registered.
        self.generation.store(generation, Release);
        drop(current);
        drop(earlier);
    }
}

/// What each thread keeps for [`Broadcast::offer`].
struct Source {
    thread: Arc<str>,
    prelude: Prelude,
}

impl Source {
    fn new() -> Self {
        Self {
            thread: thread_name().into(),
            prelude: Prelude::default(),
        }
    }
}

thread_local! {
    static SOURCE: RefCell<Source> = RefCell::new(Source::new());
}

/// One runtime's events on their way to its subscriber.
pub(super) struct Broadcast {
    pub subscriptions: Arc<Subscriptions>,
    courier: Arc<Courier>,
    /// Whether delivering has ever given a goroutine work. Until then, echoes need no following.
    has_echoed: AtomicBool,
    echoes: Lock<Echoes>,
}

impl Broadcast {
    pub fn new() -> Self {
        let subscriptions = Arc::<Subscriptions>::default();
        Self {
            courier: Courier::new(Arc::clone(&subscriptions)),
            subscriptions,
            has_echoed: AtomicBool::new(false),
            echoes: Lock::default(),
        }
    }

    /// Queues an event if the subscriber may want it. It runs none of the subscriber's code.
    pub fn offer(
        &self,
        shared: &Shared,
        mut entry: Entry,
        name: Option<&str>,
        ends_lock_wait: bool,
    ) {
        let is_adopted = self.subscriptions.generation() != 0;
        // A subscriber that a goroutine has just installed is adopted at the next switch.
        if !is_adopted && default_subscriber().is_none() {
            return;
        }
        let is_wanted = |fact| !is_adopted || publish::is_wanted(fact);
        let is_delivering = courier::is_delivering();
        if is_delivering && !ends_lock_wait {
            // Published to the thread that runs the woken goroutine by the queue between them.
            self.has_echoed.store(true, Relaxed);
        }
        let has_echoed = self.has_echoed.load(Relaxed);
        if !has_echoed && !is_wanted(entry.fact) {
            return;
        }

        entry.time = shared.tracer.uptime(shared).as_nanos() as u64;
        let is_echo = has_echoed
            && self
                .echoes
                .lock()
                .follow(&entry, is_delivering, ends_lock_wait);
        let post = |item: Item| {
            if is_wanted(item.entry.fact) {
                self.courier.post(Message::Event(item));
            }
        };
        let sift = |source: &mut Source| {
            let item = Item {
                runtime: shared.number,
                entry,
                thread: Arc::clone(&source.thread),
                name: name.map(Box::from),
            };
            if has_echoed {
                source.prelude.sift(item, is_echo, post)
            } else {
                post(item)
            }
        };
        if SOURCE
            .try_with(|source| sift(&mut source.borrow_mut()))
            .is_err()
        {
            sift(&mut Source::new());
        }
    }

    /// The monitor must not wait for the subscriber either.
    pub fn warn_of_thread_limit(&self, shared: &Shared) {
        self.courier.post(Message::ThreadLimit {
            max_threads: shared.config.max_threads,
        });
    }

    pub fn flush(&self) {
        self.courier.flush();
    }

    /// Delivers what is left, and lets go of the subscriber: a runtime may be leaked.
    pub fn close(&self) {
        self.courier.close();
        if self.subscriptions.generation() != 0 {
            self.subscriptions.replace(None);
        }
    }
}
