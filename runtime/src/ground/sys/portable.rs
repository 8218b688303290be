//! Every Unix but Linux, and Linux too with `--cfg gopark_portable`.
//!
//! What can be learnt of threads differs most, so each system has a file for that.

#[path = "portable/select.rs"]
mod select;
#[cfg_attr(target_vendor = "apple", path = "portable/apple.rs")]
#[cfg_attr(target_os = "freebsd", path = "portable/freebsd.rs")]
#[cfg_attr(
    not(any(target_vendor = "apple", target_os = "freebsd")),
    path = "portable/posix.rs"
)]
mod threads;

use std::fmt::Write;
use std::io;
use std::time::Duration;

pub(crate) use select::poll;
pub(crate) use threads::{
    cpu_time, kernel_may_start_threads, kernel_thread_id, thread_count, thread_id, thread_state,
};

use super::fault::RawStderr;
use super::memory::Mapping;

/// macOS frees them as the thread exits, and POSIX promises no better.
pub(crate) const THREAD_LOCALS_LAST_UNTIL_JOIN: bool = false;

pub(super) const LAZY_MAP_FLAGS: libc::c_int = 0;

pub(super) fn forbid_huge_pages(_: &Mapping) {}

pub(super) fn populate(_: &Mapping) {}

/// Maps fresh pages over the old. No advice frees memory at once on every system: `MADV_DONTNEED`
/// is a hint, and macOS's `MADV_FREE_REUSABLE` has to be undone before the next use.
///
/// # Safety
/// The pages must be writable ones of a [`Mapping`], and nothing may be using them.
pub(super) unsafe fn discard(start: *mut libc::c_void, len: usize) {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
    // SAFETY: by the caller's promise. A failed `mmap` may leave a hole, which `mprotect` detects.
    let is_intact = unsafe {
        libc::mmap(start, len, protection, flags, -1, 0) == start
            || libc::mprotect(start, len, protection) == 0
    };
    if !is_intact {
        let _ = writeln!(RawStderr, "gopark: out of memory: mmap has lost a stack");
        std::process::abort();
    }
}

pub(super) fn mark_guards(_: &mut Mapping, _: impl Iterator<Item = usize>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(super) unsafe fn discard_at_once(_: &[std::ops::Range<usize>]) -> usize {
    0
}

pub(crate) fn guard_markers_work() -> bool {
    false
}

pub(super) fn guard_markers_in_use() -> bool {
    false
}

pub(super) fn allowed_cpus() -> Option<usize> {
    None
}

pub(super) fn cpu_quota() -> Option<usize> {
    None
}

/// Linux enforces its limit whether or not we ask for it.
pub(crate) fn mapping_limit() -> Option<usize> {
    cfg!(target_os = "linux").then_some(super::DEFAULT_MAX_MAP_COUNT)
}

pub(crate) fn coarse_clock() -> Option<Duration> {
    None
}
