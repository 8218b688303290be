//! Everything that is specific to an operating system.
//!
//! `linux` and `portable` offer the same functions. The portable ones use only POSIX, and give
//! up what it lacks: cheap guards, thread states and a thread count.

#[cfg(not(unix))]
compile_error!("gopark runs on Unix systems only");

pub(crate) mod fault;
pub(crate) mod memory;
pub(crate) mod quit;
pub(crate) mod tls;
pub(crate) mod words;

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod os;

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::RawFd;
use std::sync::LazyLock;

pub(crate) use os::{
    cpu_time, guard_markers_work, mapping_limit, poll, thread_count, thread_id, thread_state,
};

/// The kernel's name for a thread. Never zero.
pub(crate) type ThreadId = std::num::NonZeroU32;

/// What the kernel says that a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(crate) enum ThreadState {
    /// On a processor, or waiting for one.
    Running,
    /// Waiting for an event, perhaps for ever.
    Sleeping,
    /// Waiting for a disk or for a lock in the kernel, usually briefly.
    InKernel,
}

/// How many processors this process may use.
pub(crate) fn cpu_count() -> usize {
    static COUNT: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));
    // What a model explores must not depend on the machine.
    if crate::ground::shim::IS_MODEL {
        4
    } else {
        *COUNT
    }
}

/// A request to [`poll`] for input on `fd`.
pub(crate) fn poll_input(fd: RawFd) -> libc::pollfd {
    libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    }
}

fn check(status: libc::c_int) -> io::Result<()> {
    match status {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
