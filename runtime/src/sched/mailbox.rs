//! Where a worker thread sleeps, and how it is told what to do next.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::Scheduler;
use super::affinity::ThreadQueue;
use super::goroutine::Runnable;
use super::netpoll::Poller;
use super::proc::Proc;
use crate::ground::clock::Nanos;
use crate::ground::shim::{Condvar, Guard, Lock};
use crate::ground::sys::{self, ThreadId};

pub(super) enum Mail {
    /// Look for work with this P. The thread is already counted as spinning.
    Spin(Box<Proc>),
    /// Run the goroutine that is locked to this thread.
    Resume(Box<Proc>, Runnable),
    Exit,
}

/// Why a sleep ended.
pub(super) enum Woken {
    Mail(Mail),
    /// The deadline passed, or a descriptor is ready.
    Event,
    /// The driver has to plan its sleep again.
    Nudged,
}

pub(crate) struct Mailbox {
    inbox: Lock<Inbox>,
    arrived: Condvar,
    pub(crate) queue: ThreadQueue,
    /// Only for dumps, as is the next.
    pub(super) identity: OnceLock<(ThreadId, String)>,
    unswitched_since: AtomicU64,
    me: Weak<Mailbox>,
    runtime: Weak<Scheduler>,
}

#[derive(Default)]
struct Inbox {
    mail: Option<Mail>,
    nudged: bool,
    sleep: Option<Sleep>,
    /// The thread waits for one goroutine, and so may never exit.
    locked: bool,
}

enum Sleep {
    Condvar,
    Poller,
}

impl Inbox {
    fn take(&mut self) -> Option<Woken> {
        let nudged = std::mem::take(&mut self.nudged).then_some(Woken::Nudged);
        self.mail.take().map(Woken::Mail).or(nudged)
    }
}

impl Mailbox {
    pub(crate) fn new(runtime: Weak<Scheduler>) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            inbox: Lock::default(),
            arrived: Condvar::new(),
            queue: ThreadQueue::default(),
            identity: OnceLock::new(),
            unswitched_since: AtomicU64::new(0),
            me: me.clone(),
            runtime,
        })
    }

    /// For the thread itself, as it starts.
    pub(super) fn identify(&self) {
        let name = std::thread::current().name().unwrap_or_default().to_owned();
        self.identity.get_or_init(|| (sys::thread_id(), name));
    }

    /// For a thread that runs a goroutine without a P: when that began to run, or to block.
    pub(crate) fn unswitched_since(&self) -> Nanos {
        Nanos::from_bits(self.unswitched_since.load(Relaxed))
    }

    pub(super) fn set_unswitched_since(&self, time: Nanos) {
        self.unswitched_since.store(time.to_bits(), Relaxed);
    }

    pub(super) fn arc(&self) -> Arc<Self> {
        self.me.upgrade().expect("a mailbox is always shared")
    }

    pub(super) fn deliver(&self, mail: Mail) {
        let mut inbox = self.inbox.lock();
        assert!(inbox.mail.is_none(), "a thread was woken twice");
        inbox.mail = Some(mail);
        inbox.locked = false;
        self.wake(inbox);
    }

    pub(super) fn nudge(&self) {
        let mut inbox = self.inbox.lock();
        inbox.nudged = true;
        self.wake(inbox);
    }

    fn wake(&self, mut inbox: Guard<'_, Inbox>) {
        let sleep = inbox.sleep.take();
        drop(inbox);
        match sleep {
            Some(Sleep::Condvar) => self.arrived.notify_one(),
            Some(Sleep::Poller) => self
                .runtime
                .upgrade()
                .into_iter()
                .for_each(|scheduler| scheduler.poller.wake()),
            None => {}
        }
    }

    /// Until the next mail.
    pub(super) fn mark_locked(&self) {
        self.inbox.lock().locked = true;
    }

    pub(super) fn is_locked(&self) -> bool {
        self.inbox.lock().locked
    }

    pub(super) fn sleep(&self, until: Nanos) -> Woken {
        let mut inbox = self.inbox.lock();
        loop {
            inbox.sleep = None;
            if let Some(woken) = inbox.take() {
                return woken;
            }
            let timeout = until.timeout();
            if timeout.is_some_and(|timeout| timeout.is_zero()) {
                return Woken::Event;
            }
            inbox.sleep = Some(Sleep::Condvar);
            inbox = self.arrived.wait(inbox, timeout);
        }
    }

    /// As `sleep`, but a ready descriptor ends it too.
    pub(super) fn sleep_in(&self, poller: &Poller, until: Nanos) -> Woken {
        // An earlier driver is about to leave. Mail could not reach us if we waited for that.
        let Some(mut watch) = poller.try_watch() else {
            return match self.sleep(Nanos::real_now().after(Duration::from_micros(20))) {
                Woken::Event => Woken::Nudged,
                woken => woken,
            };
        };
        let mut inbox = self.inbox.lock();
        if let Some(woken) = inbox.take() {
            return woken;
        }
        inbox.sleep = Some(Sleep::Poller);
        drop(inbox);
        let event = watch.block(until.timeout()) || until <= Nanos::real_now();
        let mut inbox = self.inbox.lock();
        inbox.sleep = None;
        inbox
            .take()
            .unwrap_or(if event { Woken::Event } else { Woken::Nudged })
    }
}
