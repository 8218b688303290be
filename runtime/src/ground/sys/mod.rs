//! Everything that is specific to an operating system.
//!
//! `linux` and `portable` offer the same names, as do `elf` and `mach_o`. `--cfg gopark_portable`
//! chooses `portable` on Linux too, so that it can be tested there.

pub(crate) mod catch;
#[cfg(all(target_os = "linux", not(gopark_portable)))]
mod cgroup;
pub(crate) mod ending;
pub(crate) mod fault;
pub(crate) mod memory;
pub(crate) mod process;
pub(crate) mod quit;
mod signal;
pub(crate) mod tls;
pub(crate) mod words;

#[cfg_attr(target_vendor = "apple", path = "mach_o.rs")]
#[cfg_attr(not(target_vendor = "apple"), path = "elf.rs")]
mod loader;
#[cfg_attr(all(target_os = "linux", not(gopark_portable)), path = "linux.rs")]
#[cfg_attr(any(not(target_os = "linux"), gopark_portable), path = "portable.rs")]
mod os;

use std::fmt::Write;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use os::{
    THREAD_LOCALS_LAST_UNTIL_JOIN, coarse_clock, cpu_time, guard_markers_work,
    kernel_may_start_threads, kernel_thread_id, mapping_limit, poll, thread_count, thread_id,
    thread_state,
};

std::cfg_select! {
    any(target_vendor = "apple", target_os = "freebsd") => {
        pub use libc::__error as errno_location;
    }
    any(target_os = "android", target_os = "netbsd") => {
        pub use libc::__errno as errno_location;
    }
    _ => {
        pub use libc::__errno_location as errno_location;
    }
}

/// Linux's default for `vm.max_map_count`.
const DEFAULT_MAX_MAP_COUNT: usize = 65_530;

/// What the system knows a thread by. Never zero.
pub(crate) type ThreadId = std::num::NonZeroU32;

/// What the kernel says that a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "POSIX alone tells of none")]
pub(crate) enum ThreadState {
    /// On a processor, or waiting for one.
    Running,
    /// Waiting for an event, perhaps for ever.
    Sleeping,
    /// Waiting for a disk or for a lock in the kernel, usually briefly.
    InKernel,
}

/// What [`count_cpus`] last found, or zero.
static CPUS: AtomicUsize = AtomicUsize::new(0);

/// How many processors this process can keep busy, as of the last [`count_cpus`].
pub(crate) fn cpu_count() -> usize {
    // What a model explores must not depend on the machine.
    if crate::ground::shim::IS_MODEL {
        return 4;
    }
    match CPUS.load(Relaxed) {
        0 => count_cpus(),
        count => count,
    }
}

/// Asks the system how many processors this process can keep busy.
#[cold]
pub(crate) fn count_cpus() -> usize {
    let allowed = os::allowed_cpus()
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));
    let count = within_quota(allowed, os::cpu_quota());
    CPUS.store(count, Relaxed);
    count
}

/// The processor that the calling thread is on, where that is quick to find out.
pub(crate) fn current_cpu() -> Option<u32> {
    std::cfg_select! {
        all(target_os = "linux", not(gopark_portable)) => {
            // SAFETY: `sched_getcpu` has no preconditions.
            unsafe { libc::sched_getcpu() }.try_into().ok()
        }
        _ => { None }
    }
}

/// As in Go, a quota leaves at least two: it limits time, and not how much may run at once.
fn within_quota(allowed: usize, quota: Option<usize>) -> usize {
    quota.map_or(allowed, |quota| allowed.min(quota.max(2)))
}

/// For the failure of a call that the scheduler cannot do without. Returns if it may pass, and
/// else ends the process, which would hang.
#[cold]
pub(crate) fn require(call: &str, error: &io::Error) {
    let passing = [libc::EINTR, libc::EAGAIN, libc::ENOMEM].map(Some);
    if !passing.contains(&error.raw_os_error()) {
        let _ = writeln!(
            fault::RawStderr,
            "gopark: cannot wait for descriptors: {call} failed: {error}. Allow the call in the \
             system-call filter, and keep `ulimit -n` above 16"
        );
        std::process::abort();
    }
}

/// Adds the likely remedies to the error of starting a thread.
pub(crate) fn explain_thread_error(error: io::Error) -> io::Error {
    let remedy = match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::OutOfMemory => {
            "Raise the limit on threads (`ulimit -u`, `pids.max`), on address space (`ulimit -v`) \
             or, after mlockall, on locked memory (`ulimit -l`)"
        }
        _ => "Allow clone and clone3 in the system-call filter",
    };
    io::Error::new(error.kind(), format!("{error}. {remedy}"))
}

/// A request to [`poll`] for input on `fd`.
pub(crate) fn poll_input(fd: RawFd) -> libc::pollfd {
    libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    }
}

#[cfg(not(target_vendor = "apple"))]
#[inline]
fn read_clock(clock: libc::clockid_t) -> Option<std::time::Duration> {
    // SAFETY: all zeros is a valid `timespec`, which is valid for writes.
    unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(clock, &mut time) == 0)
            .then(|| std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }
}

/// Counts the process's threads without taking a descriptor.
#[cfg(target_os = "linux")]
fn count_tasks() -> Option<usize> {
    use std::os::unix::fs::MetadataExt;
    // A folder has two links, and one for each folder in it.
    let links = std::fs::metadata("/proc/self/task").ok()?.nlink();
    usize::try_from(links).ok()?.checked_sub(2)
}

fn check(status: libc::c_int) -> io::Result<()> {
    match status {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::within_quota;

    #[test]
    fn a_quota_leaves_two_cpus_unless_the_affinity_has_one() {
        let counts = [None, Some(1), Some(2), Some(3), Some(9)].map(|quota| within_quota(8, quota));
        assert_eq!(counts, [8, 2, 2, 3, 8]);
        assert_eq!(within_quota(1, Some(2)), 1);
    }
}
