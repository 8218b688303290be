//! Why an operation that must not wait did not happen.

use std::error::Error;
use std::fmt;

/// The error of `try_send`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TrySendError<T> {
    /// There is neither room nor a waiting receiver. This is the value back.
    Full(T),
}

impl<T> TrySendError<T> {
    /// The value that was not sent. Never parks.
    pub fn into_inner(self) -> T {
        let Self::Full(value) = self;
        value
    }
}

impl<T> fmt::Debug for TrySendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Full(..)")
    }
}

impl<T> fmt::Display for TrySendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the channel has neither room nor a waiting receiver")
    }
}

impl<T> Error for TrySendError<T> {}

/// The error of `try_recv`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TryRecvError {
    /// There is no value yet.
    Empty,
    /// The channel is closed and drained.
    Closed,
}

impl fmt::Display for TryRecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "the channel has no value yet",
            Self::Closed => "the channel is closed and drained",
        })
    }
}

impl Error for TryRecvError {}
