//! Our part of the runtime's signal handler.
//!
//! A handler may do next to nothing, so this one sets a flag for its signal and writes a byte to
//! the self-pipe, a socket on which the delivering thread sleeps. All orderings are `SeqCst`.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::{io, mem, ptr};

use gopark_runtime::plumbing::signal::{Catch, LIMIT, Purpose, errno_location};

use super::Signal;
use crate::sys::SEND_FLAGS;

const NO_PIPE: RawFd = -1;

static PIPE: AtomicI32 = AtomicI32::new(NO_PIPE);
static PENDING: [AtomicBool; LIMIT] = [const { AtomicBool::new(false) }; LIMIT];

fn handle(number: c_int) {
    PENDING[number as usize].store(true, SeqCst);
    // SAFETY: `send` is async-signal-safe, and the pipe stays open while any signal is caught.
    unsafe {
        let saved_errno = *errno_location();
        // If the socket is full, the thread has been woken already.
        let flags = SEND_FLAGS.bits() as c_int;
        libc::send(PIPE.load(SeqCst), [0u8].as_ptr().cast(), 1, flags);
        *errno_location() = saved_errno;
    }
}

fn exists(signal: Signal) -> bool {
    // SAFETY: with no action to set or to read, it only checks the number.
    unsafe { libc::sigaction(signal.0, ptr::null(), ptr::null_mut()) == 0 }
}

/// Refuses signals that cannot be caught, and faults, after which a handler cannot return.
#[inline(never)]
pub(super) fn check(signal: Signal) -> io::Result<()> {
    let problem = match signal.0 {
        libc::SIGKILL | libc::SIGSTOP => "the kernel lets no process catch it",
        libc::SIGSEGV | libc::SIGBUS | libc::SIGILL | libc::SIGFPE => {
            "it reports a fault, from which the program cannot go on"
        }
        number if !(1..LIMIT as c_int).contains(&number) || !exists(signal) => {
            "this system has no such signal for programs to use"
        }
        _ => return Ok(()),
    };
    let message = format!("cannot subscribe to {signal}: {problem}");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// Clears and yields the signals that have arrived since the last call.
pub(super) fn take_pending() -> impl Iterator<Item = Signal> {
    (1..LIMIT)
        .filter(|&n| PENDING[n].swap(false, SeqCst))
        .map(|n| Signal(n as c_int))
}

/// For a forked child, which must never use or drop its parent's [`Handlers`].
pub(super) fn reset_after_fork() {
    // The descriptor stays open until `exec`: another thread may have been closing it.
    PIPE.store(NO_PIPE, SeqCst);
    take_pending().for_each(drop);
}

/// The signals that are caught. The registry has the only one, under its lock.
#[derive(Default)]
pub(super) struct Handlers {
    catches: BTreeMap<Signal, Catch>,
    pipe: Option<UnixStream>,
}

impl Handlers {
    /// Closes the old pipe. No signal may be caught, so that no handler is using it.
    pub(super) fn set_pipe(&mut self, pipe: Option<UnixStream>) {
        debug_assert!(self.catches.is_empty());
        PIPE.store(pipe.as_ref().map_or(NO_PIPE, AsRawFd::as_raw_fd), SeqCst);
        if let Some(old) = mem::replace(&mut self.pipe, pipe) {
            // A forked child may hold a copy, and then closing alone would not reach the thread.
            let _ = old.shutdown(std::net::Shutdown::Write);
        }
    }

    /// `signal` must have passed [`check`].
    pub(super) fn install(&mut self, signal: Signal) {
        // SAFETY: `handle` is async-signal-safe and keeps `errno`. Nothing else has this purpose.
        let catch = unsafe { Catch::new(signal.0, Purpose::Deliver, handle) };
        self.catches.insert(signal, catch);
    }

    /// On return, every signal that our handler took is pending.
    pub(super) fn remove(&mut self, signal: Signal) {
        self.catches.remove(&signal);
    }
}
