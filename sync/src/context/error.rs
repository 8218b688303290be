//! Why a context ended.

use std::error::Error as StdError;
use std::sync::Arc;
use std::{fmt, io};

/// A user's reason for a cancellation, shared by all the contexts that it reached.
pub(super) type Cause = Arc<dyn StdError + Send + Sync>;

/// Why a [`Context`](super::Context) was cancelled. Go promises that there are only these two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Error {
    /// Someone called [`Cancel::cancel`](super::Cancel::cancel) on it or on an ancestor.
    Canceled,
    /// Its deadline passed.
    DeadlineExceeded,
}

impl Error {
    pub(super) fn as_static(self) -> &'static (dyn StdError + Send + Sync) {
        match self {
            Self::Canceled => &Self::Canceled,
            Self::DeadlineExceeded => &Self::DeadlineExceeded,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Canceled => "context canceled",
            Self::DeadlineExceeded => "context deadline exceeded",
        })
    }
}

impl StdError for Error {}

/// A deadline becomes [`TimedOut`](io::ErrorKind::TimedOut). A cancellation becomes
/// [`Other`](io::ErrorKind::Other), because callers retry after `Interrupted`.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Canceled => Self::other(error),
            Error::DeadlineExceeded => Self::new(io::ErrorKind::TimedOut, error),
        }
    }
}
