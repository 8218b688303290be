//! Sending and receiving from async code. `turns.rs` has the protocol.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::channel::{Direction, send_on_closed};
use super::task::{Task, Woken};
use super::turns::Party;
use super::{Chan, Receiver, RecvHook, Sender};
use crate::ground::panic::contain_panic;
use crate::sched;
use crate::sched::goroutine::marks::note_transfer;

impl<T> Chan<T> {
    /// As [`recv`](Self::recv), for async code on any executor. Never parks.
    ///
    /// The value is taken in the poll that returns it. So a future that is dropped, as by a timeout
    /// or a `select!`, has received nothing, and the value goes to the next receiver.
    /// The [module's docs](crate::chan#async-code) say how futures and goroutines share a channel.
    ///
    /// ```
    /// use gopark::{Chan, block_on, go};
    ///
    /// # gopark::synctest::run(|| {
    /// let numbers = Chan::new(0);
    /// go!([numbers] move || numbers.send(7));
    /// assert_eq!(block_on(async { numbers.recv_async().await }), Some(7));
    /// # });
    /// ```
    pub fn recv_async(&self) -> RecvFuture<T> {
        RecvFuture {
            operation: Operation::new(self),
            hook: None,
        }
    }

    /// As [`send`](Self::send), for async code on any executor. Never parks.
    ///
    /// The value is sent in the poll that returns `Ready`, and never before. So a future that is
    /// dropped, as by a timeout or a `select!`, has sent nothing: the value is dropped with it, and
    /// to send a copy again makes no duplicate. To keep the value and its place in the queue, await
    /// `&mut future`.
    /// The [module's docs](crate::chan#async-code) say how futures and goroutines share a channel.
    ///
    /// # Panics
    /// The future panics if the channel is closed, before or while it waits.
    pub fn send_async(&self, value: T) -> SendFuture<T> {
        SendFuture {
            operation: Operation::new(self),
            value: Some(value),
        }
    }
}

impl<T> Sender<T> {
    /// As [`Chan::send_async`]. Never parks.
    pub fn send_async(&self, value: T) -> SendFuture<T> {
        self.0.send_async(value)
    }
}

impl<T> Receiver<T> {
    /// As [`Chan::recv_async`]. It serves timers and a context's `done` too. Never parks.
    pub fn recv_async(&self) -> RecvFuture<T> {
        RecvFuture {
            operation: Operation::new(&self.chan),
            hook: self.hook.clone(),
        }
    }
}

/// The future of [`Chan::recv_async`]. It has a handle of its own to the channel.
#[must_use = "nothing is received unless it is awaited"]
pub struct RecvFuture<T> {
    operation: Operation<T>,
    hook: Option<Arc<dyn RecvHook>>,
}

impl<T> Future for RecvFuture<T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let (this, mut slot) = (self.get_mut(), None);
        sched::switch_point();
        this.hook.iter().for_each(|hook| hook.before_recv());
        ready!(this.operation.poll(Direction::Recv, &mut slot, context));
        this.hook.iter().for_each(|hook| hook.after_recv());
        Poll::Ready(slot)
    }
}

/// The future of [`Chan::send_async`]. It has the value, and a handle of its own to the channel.
#[must_use = "nothing is sent unless it is awaited"]
pub struct SendFuture<T> {
    operation: Operation<T>,
    value: Option<T>,
}

// The value is never pinned.
impl<T> Unpin for SendFuture<T> {}

impl<T> Future for SendFuture<T> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Self { operation, value } = self.get_mut();
        assert!(value.is_some(), "send_async was polled after it had ended");
        if sched::any_requested() {
            note_transfer(value);
            sched::switch_point();
        }
        ready!(operation.poll(Direction::Send, value, context));
        if value.take().is_some() {
            send_on_closed();
        }
        Poll::Ready(())
    }
}

impl<T> fmt::Debug for RecvFuture<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecvFuture").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for SendFuture<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendFuture").finish_non_exhaustive()
    }
}

/// If it is forgotten, so is the handle, and the channel outlives the task.
struct Operation<T> {
    chan: Chan<T>,
    /// From the first poll that has to wait until the end.
    task: Option<Arc<Task>>,
}

impl<T> Operation<T> {
    fn new(chan: &Chan<T>) -> Self {
        Self {
            chan: chan.clone(),
            task: None,
        }
    }

    /// Always in one direction, with the slot full to send and empty to receive.
    fn poll(&mut self, direction: Direction, slot: &mut Option<T>, cx: &Context<'_>) -> Poll<()> {
        let channel = &*self.chan.0;
        if self.task.is_none() && channel.operate_as(Party::Future(None), direction, slot) {
            return Poll::Ready(());
        }
        let waker = cx.waker().clone();
        // SAFETY: `end` releases the channel before our handle is dropped.
        let new = || unsafe { Task::new(channel, direction) };
        let task = &**self.task.get_or_insert_with(new);
        let (mut queues, mut woken) = (channel.core.queues.lock(), Woken::default());
        let old_waker = task.take_waker(&mut queues);
        // SAFETY: the queues and the task are this channel's. The task is freed only once it has
        // left the queue.
        let is_over = unsafe {
            let party = Party::Future(Some(task));
            let is_over = channel.attempt_in_turn(&mut queues, direction, slot, party, &mut woken);
            task.reset(&mut queues, waker);
            if !is_over {
                if !task.node.is_queued() {
                    (channel.core).enlist(&mut queues, direction, &task.node, &task.wait);
                    queues.tasks += 1;
                }
                channel.wake_tasks(&mut queues, &mut woken);
            }
            is_over
        };
        drop(queues);
        woken.wake();
        if is_over {
            self.end(old_waker);
            return Poll::Ready(());
        }
        drop(old_waker);
        Poll::Pending
    }

    /// For a task that is in no queue. A panic in a waker's destructor must not lose the result.
    fn end(&mut self, old_waker: Option<Waker>) {
        let task = self.task.take().inspect(|task| task.release_channel());
        contain_panic(|| drop(old_waker));
        contain_panic(|| drop(task));
    }
}

impl<T> Drop for Operation<T> {
    fn drop(&mut self) {
        let Some(task) = &self.task else { return };
        let channel = &*self.chan.0;
        let (mut queues, mut woken) = (channel.core.queues.lock(), Woken::default());
        let old_waker = task.take_waker(&mut queues);
        // SAFETY: the queues and the task are this channel's.
        unsafe { channel.dismiss(&mut queues, task, &mut woken) };
        drop(queues);
        woken.wake();
        self.end(old_waker);
    }
}
