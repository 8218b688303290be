//! Where a worker thread sleeps, and how it is told what to do next.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::Scheduler;
use super::affinity::ThreadQueue;
use super::goroutine::Runnable;
use super::netpoll::Poller;
use super::proc::Proc;
use crate::ground::clock::Nanos;
use crate::ground::shim::{self, Condvar, Guard, Lock};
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
    /// A hint for `expect_mail`, as is the next.
    has_mail: AtomicBool,
    mail_came_soon: AtomicBool,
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

impl Mailbox {
    pub(crate) fn new(runtime: Weak<Scheduler>) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            inbox: Lock::default(),
            arrived: Condvar::new(),
            has_mail: AtomicBool::new(false),
            mail_came_soon: AtomicBool::new(false),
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
        self.has_mail.store(true, Relaxed);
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

    /// Calls `sleep`, which waits for mail. A locked goroutine and its partner hand one P back and
    /// forth, so if the last mail came soon, this first waits for it without the kernel.
    pub(super) fn expect_mail<T>(&self, sleep: impl FnOnce() -> T) -> T {
        const SPIN: Duration = Duration::from_micros(30);
        /// With the time that it takes to wake two threads.
        const SOON: Duration = Duration::from_micros(80);
        static SPINNING: AtomicUsize = AtomicUsize::new(0);
        if shim::IS_MODEL || sys::cpu_count() == 1 {
            return sleep();
        }
        let start = Nanos::real_now();
        if self.mail_came_soon.load(Relaxed) {
            if SPINNING.fetch_add(1, Relaxed) < sys::cpu_count() {
                while !self.has_mail.load(Relaxed) && Nanos::real_now() < start.after(SPIN) {
                    std::thread::yield_now();
                }
            }
            SPINNING.fetch_sub(1, Relaxed);
        }
        let woken = sleep();
        let was_soon = Nanos::real_now() < start.after(SOON);
        self.mail_came_soon.store(was_soon, Relaxed);
        woken
    }

    fn take(&self, inbox: &mut Inbox) -> Option<Woken> {
        self.has_mail.store(false, Relaxed);
        let nudged = std::mem::take(&mut inbox.nudged).then_some(Woken::Nudged);
        inbox.mail.take().map(Woken::Mail).or(nudged)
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
            if let Some(woken) = self.take(&mut inbox) {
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
        if let Some(woken) = self.take(&mut inbox) {
            return woken;
        }
        inbox.sleep = Some(Sleep::Poller);
        drop(inbox);
        let event = watch.block(until.timeout()) || until <= Nanos::real_now();
        let mut inbox = self.inbox.lock();
        inbox.sleep = None;
        self.take(&mut inbox)
            .unwrap_or(if event { Woken::Event } else { Woken::Nudged })
    }
}
