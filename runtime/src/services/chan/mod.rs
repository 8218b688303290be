//! Channels and select.

mod channel;
mod errors;
mod future;
mod operands;
mod queue;
pub(crate) mod select;
mod task;
mod turns;
mod views;

use std::fmt;
use std::sync::Arc;

use channel::Channel;
use operands::Handle;

pub use errors::{TryRecvError, TrySendError};
pub use future::{RecvFuture, SendFuture};
pub(crate) use operands::{Operand, operands};
pub use select::{RecvOperand, Select, SendOperand};
pub use views::{
    IntoIter, Iter, Receiver, RecvHook, Sender, has_receivers, hooked_receiver, offer,
};

/// A channel as in Go. Clones are the same channel, and any of them may send, receive or close.
///
/// It works between goroutines, plain threads, different runtimes and async tasks. Dropping it does
/// not close it. Values that are left in the buffer are dropped with the last clone.
///
/// ```
/// use gopark::{Chan, go};
///
/// # gopark::synctest::run(|| {
/// let numbers = Chan::new(0);
/// go!([numbers] move || {
///     (1..=3).for_each(|n| numbers.send(n));
///     numbers.close();
/// });
/// assert_eq!(numbers.iter().collect::<Vec<_>>(), [1, 2, 3]);
/// # });
/// ```
#[repr(transparent)]
pub struct Chan<T>(Arc<Channel<T>>);

impl<T> Chan<T> {
    /// A channel that buffers `capacity` values. With 0, each send waits for a receive. Never
    /// parks.
    ///
    /// # Panics
    /// If the buffer is too large to allocate.
    #[inline]
    #[track_caller]
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Channel::new(capacity)))
    }

    /// Sends a value, once there is room or a receiver for it. May park.
    ///
    /// # Panics
    /// If the channel is closed, before or while it waits. The value is dropped.
    #[inline(always)]
    #[track_caller]
    pub fn send(&self, value: T) {
        self.0.send(Handle::new(self), value);
    }

    /// Waits for a value. `None` means that the channel is closed and drained. May park.
    #[inline(always)]
    #[track_caller]
    pub fn recv(&self) -> Option<T> {
        self.recv_at(std::panic::Location::caller())
    }

    #[inline(always)]
    fn recv_at(&self, site: gopark_trace::Site) -> Option<T> {
        self.0.recv(Handle::new(self), site)
    }

    /// Sends a value if that needs no waiting. Never parks.
    ///
    /// # Errors
    /// With the value, if there is neither room nor a receiver.
    ///
    /// # Panics
    /// If the channel is closed.
    #[track_caller]
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        self.0.try_send(value)
    }

    /// Receives a value if that needs no waiting. Never parks.
    ///
    /// # Errors
    /// If there is none yet, or the channel is closed and drained.
    #[inline]
    #[track_caller]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.0.try_recv()
    }

    /// Closes the channel. Receivers get what is buffered and then `None`, and waiting senders
    /// panic. Never parks.
    ///
    /// # Panics
    /// If it is closed already.
    #[track_caller]
    pub fn close(&self) {
        self.0.close();
    }

    /// How many values are buffered. Never parks.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether no value is buffered. Never parks.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many values can be buffered. Never parks.
    pub fn capacity(&self) -> usize {
        self.0.capacity
    }

    /// Receives until the channel is closed and drained. Each step may park.
    #[track_caller]
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(self, None)
    }

    /// A view that can only send and close: Go's `chan<- T`. Never parks.
    pub fn sender(&self) -> Sender<T> {
        self.clone().into()
    }

    /// A view that can only receive: Go's `<-chan T`. Never parks.
    pub fn receiver(&self) -> Receiver<T> {
        self.clone().into()
    }
}

impl<T> Clone for Chan<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// Equal if they are the same channel, as in Go.
impl<T> PartialEq for Chan<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Eq for Chan<T> {}

impl<T> std::hash::Hash for Chan<T> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl<T> fmt::Debug for Chan<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chan")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish()
    }
}
