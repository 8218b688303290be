//! A future's place in a channel's queue.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use super::channel::{Channel, Core, Direction, Queues};
use super::queue::{Node, Wait};
use crate::ground::shim::{IS_MODEL, Lock};
use crate::sched::timers::{Alarm, Scheduled, Trigger, schedule};
use crate::sched::{Caller, Wakeup, caller, nanotime};
use crate::services::block_on::wake_task;

/// How long a woken future may keep those behind it waiting. It doubles each time that it runs
/// out, so that a slow executor gets its turn in the end.
const GRACE: Duration = Duration::from_millis(50);

/// On the heap, so that it stays valid if its future is forgotten. The cells belong to the
/// channel's lock.
pub(super) struct Task {
    /// Its slot is the address of the `Task`.
    pub(super) node: Node,
    pub(super) wait: Wait,
    pub(super) direction: Direction,
    /// `None` from a wake-up until the next poll.
    waker: Cell<Option<Waker>>,
    /// For a sender: since its last poll, a receive that cannot wait has asked for its value.
    pub(super) is_asked: Cell<bool>,
    grace: Cell<Duration>,
    /// Set while it has been woken, and others wait behind it.
    timer: Cell<Option<Scheduled>>,
    this: Weak<Task>,
    /// The timer's way to the channel, until the future lets go of that. Locked before it.
    channel: Lock<Option<NonNull<Core>>>,
    pass_over: unsafe fn(&Task, NonNull<Core>) -> Woken,
}

// SAFETY: it holds no value of the channel's, and all that changes is under one of the two locks.
unsafe impl Send for Task {}
// SAFETY: as above.
unsafe impl Sync for Task {}

impl Task {
    /// # Safety
    /// The channel must stay alive until [`Task::release_channel`] has returned.
    pub(super) unsafe fn new<T>(channel: &Channel<T>, direction: Direction) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            node: Node::with_slot(NonNull::new(this.as_ptr().cast_mut().cast()).expect("an Arc")),
            wait: Wait::task(),
            direction,
            waker: Cell::new(None),
            is_asked: Cell::new(false),
            grace: Cell::new(GRACE),
            timer: Cell::new(None),
            this: this.clone(),
            channel: Lock::new(Some(NonNull::from(channel).cast())),
            pass_over: |task, channel| {
                // SAFETY: it is the pointer above, which the caller keeps valid.
                let channel = unsafe { channel.cast::<Channel<T>>().as_ref() };
                let (mut queues, mut woken) = (channel.core.queues.lock(), Woken::default());
                if task.timer.take().is_some() {
                    task.grace.update(|grace| grace.saturating_mul(2));
                    // SAFETY: they are the queues of the task's channel.
                    unsafe { channel.dismiss(&mut queues, task, &mut woken) };
                }
                woken
            },
        })
    }

    /// Call with no lock held.
    pub(super) fn release_channel(&self) {
        *self.channel.lock() = None;
    }

    /// It is to be dropped with no lock held.
    pub(super) fn take_waker(&self, _locked: &mut Queues) -> Option<Waker> {
        self.waker.take()
    }

    /// Ends the task's turn, if it had one. The last waker must have been taken.
    pub(super) fn reset(&self, _locked: &mut Queues, waker: Waker) {
        self.timer.set(None);
        self.is_asked.set(false);
        self.waker.set(Some(waker));
    }

    /// Has the future polled. Call under the channel's lock.
    pub(super) fn wake(&self, woken: &mut Woken) {
        woken.tasks.0.extend(self.waker.take());
    }

    /// Limits the wait for that poll. Call under the channel's lock.
    pub(super) fn start_timer(&self) {
        // The thread that runs plain threads' timers is not modelled.
        if IS_MODEL && caller() == Caller::Thread {
            return;
        }
        let start = || {
            let when = nanotime().after(self.grace.get());
            schedule(when, Trigger::Heard(self.this.clone()))
        };
        self.timer
            .set(Some(self.timer.take().unwrap_or_else(start)));
    }
}

impl Alarm for Task {
    fn ring(&self) {
        let channel = self.channel.lock();
        // SAFETY: the future keeps the channel alive while we hold that lock.
        let woken = channel.map(|channel| unsafe { (self.pass_over)(self, channel) });
        drop(channel);
        woken.into_iter().for_each(Woken::wake);
    }
}

/// Those who are to be woken once no channel is locked.
#[derive(Default)]
#[must_use]
pub(super) struct Woken {
    pub(super) parked: Vec<Wakeup>,
    tasks: Wakers,
}

impl Woken {
    /// A waker's panic goes no further than the panic hook: the caller's operation has taken place.
    #[inline(never)]
    pub(super) fn wake(self) {
        self.parked.into_iter().for_each(Wakeup::wake);
        drop(self.tasks);
    }

    /// For a caller that holds some other internal lock: leaves the wakers to a timer that is due.
    pub(super) fn wake_soon(self) {
        self.parked.into_iter().for_each(Wakeup::wake);
        if !self.tasks.0.is_empty() {
            schedule(nanotime(), Trigger::Owned(Arc::new(self.tasks))).detach();
        }
    }
}

/// Wakes them as it is dropped, as an alarm is once it has rung or its runtime has shut down.
#[derive(Default)]
struct Wakers(Vec<Waker>);

impl Alarm for Wakers {
    fn ring(&self) {}
}

impl Drop for Wakers {
    fn drop(&mut self) {
        self.0.drain(..).for_each(wake_task);
    }
}
