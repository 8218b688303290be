//! Stand-ins for what only Linux offers.

use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::memory::Mapping;
use super::tls::Part;
use super::{ThreadId, ThreadState};

pub(super) const LAZY_MAP_FLAGS: libc::c_int = 0;

pub(super) fn forbid_huge_pages(_: &Mapping) {}

pub(super) fn populate(_: &Mapping) {}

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

pub(crate) fn mapping_limit() -> Option<usize> {
    None
}

/// Nothing can be asked about a thread here, so they need not be told apart.
pub(crate) fn thread_id() -> ThreadId {
    ThreadId::MIN
}

pub(crate) fn coarse_clock() -> Option<Duration> {
    None
}

pub(crate) fn cpu_time(_: ThreadId) -> Option<Duration> {
    None
}

pub(crate) fn thread_state(_: ThreadId) -> Option<ThreadState> {
    None
}

pub(crate) fn thread_count() -> Option<usize> {
    None
}

pub(super) fn thread_local_blocks() -> Vec<(Part, RangeInclusive<usize>)> {
    Vec::new()
}

/// `poll(2)`, with the timeout rounded up to a millisecond. An interruption counts as a timeout.
pub(crate) fn poll(fds: &mut [libc::pollfd], timeout: Option<Duration>) {
    let millis = |timeout: Duration| timeout.as_nanos().div_ceil(1_000_000);
    let timeout = timeout.map_or(-1, |timeout| millis(timeout).try_into().unwrap_or(i32::MAX));
    // SAFETY: `fds` is valid for the call.
    unsafe { libc::poll(fds.as_mut_ptr(), fds.len() as libc::nfds_t, timeout) };
}
