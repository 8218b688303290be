//! The lifetime of a descriptor that may be closed through a shared reference.
//!
//! The kernel hands a closed number out again at once, so a system call that raced with `close`
//! could land on a stranger's file. Every use of the number therefore happens inside a [`Visit`].
//! Closing refuses new visits, and whoever ends the last one releases the descriptor. A parked
//! goroutine is not on a visit, so one that is never resumed keeps nothing open.

use std::fs::File;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::{error, fmt, io, net};

use gopark_runtime::plumbing::shim::{AtomicBool, AtomicUsize, Lock, Ordering};
use rustix::io::{FdFlags, dup2, fcntl_setfd};
use rustix::net::{Shutdown, shutdown};

/// No visit may start.
const CLOSED: usize = 1;
/// A `BorrowedFd` was handed out, and may live as long as the slot. Never set after `CLOSED`.
const LENT: usize = 2;
/// The remaining bits count visits.
const VISIT: usize = 4;

/// Stands for a closed descriptor. It is above the highest number that a process can be given, so
/// every system call on it fails with `EBADF`.
const NO_DESCRIPTOR: RawFd = RawFd::MAX;

/// A std type through which a descriptor's system calls are made.
///
/// # Safety
///
/// A shared reference to the type must not be able to close or replace its descriptor, and leaking
/// a value must leak nothing else.
pub(crate) unsafe trait View:
    FromRawFd + AsFd + From<OwnedFd> + Into<OwnedFd>
{
}

macro_rules! views {
    ($($view:ty),*) => {$(
        // SAFETY: the type is an `OwnedFd` with methods, and closes it only when dropped.
        unsafe impl View for $view {}
    )*};
}
views!(File, net::TcpListener, net::TcpStream, net::UdpSocket);
views!(UnixDatagram, UnixListener, UnixStream);

pub(super) struct Slot {
    number: RawFd,
    state: AtomicUsize,
    released: AtomicBool,
    /// After the release: nothing, or whatever keeps a lent number from being reused.
    owned: Lock<Option<OwnedFd>>,
}

impl Slot {
    pub(super) fn new(fd: OwnedFd) -> Self {
        Self {
            number: fd.as_raw_fd(),
            state: AtomicUsize::new(0),
            released: AtomicBool::new(false),
            owned: Lock::new(Some(fd)),
        }
    }

    /// Sets or adds `change`, unless the slot is closed.
    #[inline]
    fn update_if_open(&self, change: impl Fn(usize) -> usize) -> bool {
        let next = |state| (state & CLOSED == 0).then(|| change(state));
        (self
            .state
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, next))
        .is_ok()
    }

    #[inline]
    pub(super) fn visit(&self) -> io::Result<Visit<'_>> {
        match self.update_if_open(|state| state + VISIT) {
            true => Ok(Visit(self)),
            false => Err(closed_error()),
        }
    }

    /// Refuses all later visits. The one returned lets the caller tidy up before the release.
    pub(super) fn close(&self) -> io::Result<Visit<'_>> {
        match self.update_if_open(|state| (state | CLOSED) + VISIT) {
            true => Ok(Visit(self)),
            false => Err(closed_error()),
        }
    }

    #[inline]
    pub(super) fn check_open(&self) -> io::Result<()> {
        match self.state.load(Ordering::Acquire) & CLOSED {
            0 => Ok(()),
            _ => Err(closed_error()),
        }
    }

    pub(super) fn is_released(&self) -> bool {
        self.released.load(Ordering::Acquire)
    }

    pub(super) fn number(&self) -> RawFd {
        self.check_open().map_or(NO_DESCRIPTOR, |()| self.number)
    }

    /// Lends the descriptor until `take` is called, which must wait for the borrow to end.
    pub(super) fn lend(&self) -> BorrowedFd<'_> {
        let open = self.update_if_open(|state| state | LENT);
        // SAFETY: once `LENT` is set, `release` keeps the number open and only `take` gives it up.
        // `NO_DESCRIPTOR` can never name anyone's file.
        unsafe { BorrowedFd::borrow_raw(if open { self.number } else { NO_DESCRIPTOR }) }
    }

    /// Takes whatever still holds the number.
    ///
    /// # Safety
    ///
    /// No borrow from `lend` is alive, and no visit uses the number any more.
    pub(super) unsafe fn take(&self) -> Option<OwnedFd> {
        self.owned.lock().take()
    }

    #[cold]
    #[inline(never)]
    fn release(&self, lent: bool) {
        let fd = self.owned.lock().take();
        match fd {
            Some(mut fd) if lent => {
                blank(&mut fd);
                *self.owned.lock() = Some(fd);
            }
            fd => drop(fd),
        }
        self.released.store(true, Ordering::Release);
    }
}

/// Closes the file behind `fd` and keeps its number taken, by putting `/dev/null` in its place.
fn blank(fd: &mut OwnedFd) {
    let _ = match File::open("/dev/null") {
        Ok(null) if dup2(&null, fd).is_ok() => fcntl_setfd(fd, FdFlags::CLOEXEC),
        // Out of descriptors. The peer of a socket can still be told.
        _ => shutdown(fd, Shutdown::Both),
    };
}

/// Keeps the number from being closed.
pub(super) struct Visit<'a>(&'a Slot);

impl Visit<'_> {
    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is released only after the last visit.
        unsafe { BorrowedFd::borrow_raw(self.0.number) }
    }

    #[inline]
    pub(super) fn view<V: View, T>(&self, op: impl FnOnce(&V) -> T) -> T {
        // SAFETY: the descriptor is open during the visit, and a `View` that is never dropped
        // cannot close it.
        op(&ManuallyDrop::new(unsafe { V::from_raw_fd(self.0.number) }))
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        let before = self.0.state.fetch_sub(VISIT, Ordering::AcqRel);
        if before & !LENT == CLOSED + VISIT {
            self.0.release(before & LENT != 0);
        }
    }
}

#[derive(Debug)]
struct Closed;

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("use of closed network connection")
    }
}

impl error::Error for Closed {}

#[cold]
pub(crate) fn closed_error() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, Closed)
}

/// Whether a call failed because `close` was called at this end: Go's `errors.Is(err, ErrClosed)`.
///
/// Never parks.
pub fn is_closed(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Closed>())
}
