//! What a channel does while futures wait on it.
//!
//! A future may be dropped between any two polls, so nobody can complete its operation for it. It
//! waits in the same queue as goroutines, is woken when it is first there and could go on, and does
//! its operation in its own poll. Meanwhile values stay in the buffer or with their parked senders,
//! and those behind it wait. So both queues may have waiters at once, and receivers may wait beside
//! a buffer that is not empty. Each change therefore ends in [`Channel::settle`], which does what
//! has become possible. Once the last future has left, that restores the rules of `channel.rs`.
//!
//! Two things keep this from stopping for good:
//!
//! - A woken future may have been forgotten. If others wait behind it, a timer takes it out of the
//!   queue, and it joins again if it is ever polled. Calls that cannot wait ignore the queue.
//! - An unbuffered channel needs one party to park while the other acts. If neither can, the value
//!   goes into the buffer, beyond the capacity, and stays there for the next receive.

use super::channel::{Channel, Direction, Queues};
use super::queue::Partner;
use super::task::{Task, Woken};

/// Who attempts an operation.
#[derive(Clone, Copy)]
pub(super) enum Party<'a> {
    /// A goroutine or thread that will park if it has to.
    Parking,
    /// `try_send`, `try_recv` or a select with a `default`.
    Trying,
    /// A future, with its place if it has had to wait.
    Future(Option<&'a Task>),
}

impl<T> Channel<T> {
    /// As [`Channel::attempt`], whether or not futures wait. Returns whether the operation is over.
    ///
    /// # Safety
    /// As for `attempt`.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn attempt_in_turn(
        &self,
        queues: &mut Queues,
        direction: Direction,
        slot: &mut Option<T>,
        party: Party<'_>,
        woken: &mut Woken,
    ) -> bool {
        // SAFETY: the queues are ours, so the lock is held, and a partner's slot is an `Option<T>`.
        unsafe {
            self.settle(queues, woken);
            let queue = queues.of(direction);
            // One that is not first goes on only if that leaves enough for all the others.
            let others = match party {
                Party::Trying => 0,
                Party::Future(Some(task)) if queue.starts_with(&task.node) => 0,
                Party::Future(Some(task)) if task.node.is_queued() => queue.len() - 1,
                Party::Parking | Party::Future(_) => queue.len(),
            };
            let is_over = match direction {
                Direction::Send => self.send_in_turn(queues, slot, party, others, woken),
                Direction::Recv => self.recv_in_turn(queues, slot, party, others, woken),
            };
            if is_over && let Party::Future(Some(task)) = party {
                queues.remove_task(task);
            }
            self.settle(queues, woken);
            is_over
        }
    }

    /// # Safety
    /// As for `attempt`.
    unsafe fn send_in_turn(
        &self,
        queues: &mut Queues,
        slot: &mut Option<T>,
        party: Party<'_>,
        others: usize,
        woken: &mut Woken,
    ) -> bool {
        // SAFETY: the lock is held.
        let buffer = unsafe { &mut *self.buffer.get() };
        if queues.closed {
            return true;
        }
        if others == 0
            && buffer.is_empty()
            && let Some(receiver) = queues.receivers.pop_parked()
        {
            // SAFETY: it waited on this channel.
            unsafe { give(receiver, slot.take(), woken) };
            return true;
        }
        let limit = match party {
            Party::Parking => self.capacity,
            Party::Trying => self.capacity.saturating_add(queues.receivers.len()),
            Party::Future(task) => self.limit_for_future(queues, task),
        };
        let has_room = buffer.len() + others < limit;
        if has_room {
            buffer.extend(slot.take());
            self.core.end_dry();
        }
        has_room
    }

    /// # Safety
    /// As for `attempt`.
    unsafe fn recv_in_turn(
        &self,
        queues: &mut Queues,
        slot: &mut Option<T>,
        party: Party<'_>,
        others: usize,
        woken: &mut Woken,
    ) -> bool {
        // SAFETY: the lock is held.
        let buffer = unsafe { &mut *self.buffer.get() };
        if buffer.len() > others || (queues.closed && buffer.is_empty()) {
            *slot = buffer.pop_front();
            return true;
        }
        if others == 0
            && let Some(sender) = queues.senders.pop_parked()
        {
            // SAFETY: it waited on this channel.
            *slot = unsafe { take(sender, woken) };
            return true;
        }
        if let (Party::Trying, Some(sender)) = (party, queues.senders.first_task()) {
            sender.is_asked.set(true);
        }
        false
    }

    /// How full a future's send may make the buffer.
    fn limit_for_future(&self, queues: &Queues, task: Option<&Task>) -> usize {
        let is_wanted = queues.receivers.len() > 0 || task.is_some_and(|task| task.is_asked.get());
        self.capacity.max(usize::from(is_wanted))
    }

    /// Takes a task out of its queue, if it is there, and passes its turn on.
    ///
    /// # Safety
    /// The queues and the task must be this channel's.
    pub(super) unsafe fn dismiss(&self, queues: &mut Queues, task: &Task, woken: &mut Woken) {
        // SAFETY: by the caller's promise.
        unsafe {
            queues.remove_task(task);
            self.settle(queues, woken);
        }
    }

    /// Completes every parked operation that no future is ahead of, and wakes the futures whose
    /// turn it is.
    ///
    /// # Safety
    /// The queues must be this channel's.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn settle(&self, queues: &mut Queues, woken: &mut Woken) {
        // SAFETY: the lock is held, and each partner waited on this channel.
        unsafe {
            let buffer = &mut *self.buffer.get();
            if queues.closed {
                queues.release_all(Direction::Send, woken);
            }
            loop {
                let (senders, receivers) = (&mut queues.senders, &mut queues.receivers);
                if !buffer.is_empty()
                    && let Some(receiver) = receivers.pop_parked()
                {
                    give(receiver, buffer.pop_front(), woken);
                } else if buffer.len() < self.capacity
                    && let Some(sender) = senders.pop_parked()
                {
                    buffer.extend(take(sender, woken));
                } else if senders.starts_with_parked() && receivers.starts_with_parked() {
                    Self::pair(queues, woken);
                } else {
                    break;
                }
            }
            if queues.closed && buffer.is_empty() {
                queues.release_all(Direction::Recv, woken);
            }
            self.wake_tasks(queues, woken);
        }
    }

    /// Brings together the first sender and the first receiver, who parked with a future between
    /// them. Two selects cannot be won at once, so one is won first, and starts again if nobody is
    /// left for it. There is one, since whoever parks beside a future does so as a select.
    ///
    /// # Safety
    /// The queues must be this channel's, and the buffer empty.
    unsafe fn pair(queues: &mut Queues, woken: &mut Woken) {
        let (senders, receivers) = (&mut queues.senders, &mut queues.receivers);
        let receiver_first = receivers.starts_with_select();
        let (first, second) = match receiver_first {
            true => (receivers, senders),
            false => (senders, receivers),
        };
        let Some(first) = first.pop_one() else { return };
        // SAFETY: both waited on this channel, and stay parked until `woken` is used.
        unsafe {
            match second.pop_parked() {
                Some(sender) if receiver_first => give(first, take::<T>(sender, woken), woken),
                Some(receiver) => give(receiver, take::<T>(first, woken), woken),
                None => woken.parked.push(first.restart()),
            }
        }
    }

    /// The end of `settle`, and all that is needed after someone has joined a queue.
    ///
    /// # Safety
    /// The queues must be this channel's.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn wake_tasks(&self, queues: &mut Queues, woken: &mut Woken) {
        // SAFETY: the lock is held.
        let buffered = unsafe { &*self.buffer.get() }.len();
        let can_send = |task: &&Task| buffered < self.limit_for_future(queues, Some(task));
        let can_recv = |_: &&Task| buffered > 0 || queues.senders.starts_with_parked();
        for (queue, task) in [
            (
                &queues.senders,
                queues.senders.first_task().filter(can_send),
            ),
            (
                &queues.receivers,
                queues.receivers.first_task().filter(can_recv),
            ),
        ] {
            let Some(task) = task else { continue };
            task.wake(woken);
            if queue.len() > 1 {
                task.start_timer();
            }
        }
        queues.takes_turns = queues.tasks > 0 || buffered > self.capacity;
    }
}

impl Queues {
    /// # Safety
    /// The task must be this channel's.
    unsafe fn remove_task(&mut self, task: &Task) {
        // SAFETY: by the caller's promise.
        if unsafe { self.of(task.direction).remove(&task.node) }.is_some() {
            self.tasks -= 1;
        }
    }

    /// Wakes a whole queue with nothing, for a channel that is closed.
    fn release_all(&mut self, direction: Direction, woken: &mut Woken) {
        while self.of(direction).len() > 0 {
            match self.of(direction).first_task().map(std::ptr::from_ref) {
                // SAFETY: it is queued here, and its future cannot free it without our lock.
                Some(task) => unsafe {
                    (*task).wake(woken);
                    self.remove_task(&*task);
                },
                None => {
                    let waiter = self.of(direction).pop_one();
                    woken.parked.extend(waiter.map(|waiter| waiter.wakeup));
                }
            }
        }
    }
}

/// # Safety
/// The receiver must have waited on a channel of `T`.
unsafe fn give<T>(receiver: Partner, value: Option<T>, woken: &mut Woken) {
    // SAFETY: its slot is an empty `Option<T>`, and ours until it is woken.
    unsafe { receiver.slot.cast().write(value) };
    woken.parked.push(receiver.wakeup);
}

/// # Safety
/// The sender must have waited on a channel of `T`.
unsafe fn take<T>(sender: Partner, woken: &mut Woken) -> Option<T> {
    woken.parked.push(sender.wakeup);
    // SAFETY: its slot is an `Option<T>`, and ours until it is woken.
    unsafe { sender.slot.cast::<Option<T>>().as_mut() }.take()
}
