//! How a plain thread waits: in `poll(2)`, on the descriptor and on a waker that others can use.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::Direction;
use crate::sys;

/// The longest sleep of a thread whose waker has no descriptor.
const FALLBACK_INTERVAL: Duration = Duration::from_millis(10);
/// Some systems refuse a timeout of more than 24 days.
const LONGEST_SLEEP: Duration = Duration::from_secs(24 * 3600);

/// Serves one wait, so that an idle socket holds no second descriptor.
///
/// When no descriptor can be had it wakes nobody, and its thread looks up at intervals instead.
pub(super) struct ThreadWaker(Option<sys::Flag>);

impl ThreadWaker {
    pub(super) fn new() -> Self {
        Self(sys::Flag::new().ok())
    }

    #[inline(never)]
    pub(super) fn wake(&self) {
        if let Some(flag) = &self.0 {
            flag.raise();
        }
    }

    /// Sleeps until it is woken, `watched` is ready or `timeout` passes. May return early.
    pub(super) fn wait(
        &self,
        watched: Option<(BorrowedFd<'_>, Direction)>,
        timeout: Duration,
    ) -> io::Result<()> {
        let flag = self.0.as_ref().map(|fd| PollFd::new(fd, PollFlags::IN));
        let watched = watched.map(|(fd, direction)| match direction {
            Direction::Read => PollFd::from_borrowed_fd(fd, PollFlags::IN),
            Direction::Write => PollFd::from_borrowed_fd(fd, PollFlags::OUT),
        });
        let longest = match flag {
            Some(_) => LONGEST_SLEEP,
            None => FALLBACK_INTERVAL,
        };
        let timeout = Timespec::try_from(timeout.min(longest)).expect("a day fits");
        let mut entries: Vec<_> = flag.into_iter().chain(watched).collect();
        match poll(&mut entries, Some(&timeout)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
