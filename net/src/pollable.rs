//! The adapter for any descriptor that can be polled.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::fd::{Descriptor, Direction};

/// Makes any pollable descriptor park the goroutine instead of blocking its thread: a pipe, a
/// child's output, a terminal, an eventfd.
///
/// It has the sockets' deadlines and `close`. `Read` and `Write` call `read(2)` and `write(2)`;
/// [`read_with`](Self::read_with) and [`write_with`](Self::write_with) serve any other call.
/// Regular files are always ready, so they gain nothing: use [`std::fs`].
///
/// ```
/// use gopark::net::Pollable;
/// use std::io;
/// use std::process::{Command, Stdio};
///
/// let mut child = Command::new("echo").arg("hello").stdout(Stdio::piped()).spawn()?;
/// let output = Pollable::new(child.stdout.take().unwrap())?;
/// assert_eq!(io::read_to_string(output)?, "hello\n");
/// gopark::blocking(|| child.wait())?;
/// # io::Result::Ok(())
/// ```
pub struct Pollable(pub(crate) Descriptor<File>);

descriptor_traits!(Pollable);
time_limits!(Pollable);
stream_traits!(Pollable, &Pollable);

impl Pollable {
    /// Takes over a descriptor, and sets the kernel's non-blocking flag on it.
    ///
    /// Its duplicates share that flag, in other processes too. If a shell shares the descriptor,
    /// call [`into_inner`](Self::into_inner) when done.
    ///
    /// Never parks.
    pub fn new(fd: impl Into<OwnedFd>) -> io::Result<Self> {
        Descriptor::new(fd.into()).map(Self)
    }

    /// Gives the descriptor back, or a duplicate if other handles exist. It is in blocking mode,
    /// for those handles too, unless [`set_nonblocking`](Self::set_nonblocking) chose otherwise.
    ///
    /// Never parks.
    pub fn into_inner(self) -> io::Result<OwnedFd> {
        self.0.into_inner().map(OwnedFd::from)
    }

    /// Calls `op` until it does not fail with `WouldBlock` or `Interrupted`, waiting for the
    /// descriptor to become readable after each `WouldBlock`. The read deadline and timeout apply.
    ///
    /// `op` must report `WouldBlock` only when the kernel did, or it may never be called again.
    ///
    /// May park.
    #[track_caller]
    pub fn read_with<T>(
        &self,
        mut op: impl FnMut(BorrowedFd<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        self.0.call(Direction::Read, |file| op(file.as_fd()))
    }

    /// As [`read_with`](Self::read_with), for writing. It does not wait for other writers to finish.
    ///
    /// May park.
    #[track_caller]
    pub fn write_with<T>(
        &self,
        mut op: impl FnMut(BorrowedFd<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        self.0.call(Direction::Write, |file| op(file.as_fd()))
    }

    /// Closes the descriptor for all its handles, as soon as no `op` or system call is using it.
    /// Blocked calls wake, and they and all later ones, a second `close` included, fail with an
    /// error for which [`is_closed`](crate::is_closed) holds.
    ///
    /// Never parks.
    pub fn close(&self) -> io::Result<()> {
        self.0.close()
    }
}

#[cfg(gopark_loom)]
impl Pollable {
    /// Tells the descriptor of an edge, for a model that plays the poller.
    pub fn report(&self, readiness: gopark_runtime::plumbing::poller::Readiness) {
        self.0.listener().ready(readiness);
    }
}
