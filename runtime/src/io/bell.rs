//! How a plain thread waits: in `poll(2)`, on the descriptor and on a bell that others can ring.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use super::Direction;
use crate::sys;

/// The longest sleep of a thread whose bell has no descriptor.
const MUTE_INTERVAL: Duration = Duration::from_millis(10);

/// Serves one wait, so that an idle socket holds no second descriptor.
///
/// When no descriptor can be had the bell is mute, and its thread looks up at intervals instead.
pub(super) struct Bell(Option<File>);

impl Bell {
    pub(super) fn new() -> Self {
        Self(sys::event_counter())
    }

    pub(super) fn ring(&self) {
        if let Some(mut counter) = self.0.as_ref() {
            // Fails only if the counter is full, and then the bell is already ringing.
            let _ = counter.write(&1u64.to_ne_bytes());
        }
    }

    /// Sleeps until the bell rings, `watched` is ready or `timeout` passes. May return early.
    pub(super) fn wait(
        &self,
        watched: Option<(BorrowedFd<'_>, Direction)>,
        timeout: Duration,
    ) -> io::Result<()> {
        let entry = |fd, events| libc::pollfd {
            fd,
            events,
            revents: 0,
        };
        // `poll` skips a negative descriptor.
        let mut entries = [
            entry(self.0.as_ref().map_or(-1, File::as_raw_fd), libc::POLLIN),
            match watched {
                Some((fd, Direction::Read)) => entry(fd.as_raw_fd(), libc::POLLIN),
                Some((fd, Direction::Write)) => entry(fd.as_raw_fd(), libc::POLLOUT),
                None => entry(-1, 0),
            },
        ];
        let timeout = if self.0.is_some() {
            timeout
        } else {
            timeout.min(MUTE_INTERVAL)
        };
        let millis = timeout
            .as_nanos()
            .div_ceil(1_000_000)
            .try_into()
            .unwrap_or(libc::c_int::MAX);
        // SAFETY: the pointer and the count describe `entries`.
        if unsafe { libc::poll(entries.as_mut_ptr(), 2, millis) } >= 0 {
            return Ok(());
        }
        match io::Error::last_os_error() {
            error if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            error => Err(error),
        }
    }
}
