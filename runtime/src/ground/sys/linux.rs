//! What Linux offers beyond POSIX.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;
use std::{mem, ptr};

use super::memory::{Mapping, page_size};
use super::{
    DEFAULT_MAX_MAP_COUNT, ThreadId, ThreadState, cgroup, check, count_tasks, read_clock, require,
};

/// Whether the addresses of an ended thread's thread-locals stay out of use until it is joined.
pub(crate) const THREAD_LOCALS_LAST_UNTIL_JOIN: bool = true;

pub(super) const LAZY_MAP_FLAGS: libc::c_int = libc::MAP_NORESERVE | libc::MAP_STACK;

/// Since Linux 5.14.
const MADV_POPULATE_READ: libc::c_int = 22;
const MADV_POPULATE_WRITE: libc::c_int = 23;
/// Since Linux 6.13.
const MADV_GUARD_INSTALL: libc::c_int = 102;
/// Stands for the caller where a pidfd is expected, since Linux 6.15.
const PIDFD_SELF: libc::c_int = -10_000;

/// What the kernel offers for marking guard pages.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Markers {
    Missing,
    /// Only `madvise`. A system-call filter may kill the process for `process_madvise`, which few
    /// lists of allowed calls know of.
    OneByOne,
    Batched,
}

/// Unset until a runtime wants markers.
static MARKERS: OnceLock<Markers> = OnceLock::new();

/// One touched byte of a stack must not cost 2 MiB.
pub(super) fn forbid_huge_pages(mapping: &Mapping) {
    // SAFETY: this advice changes no contents. It fails only on kernels with no huge pages.
    unsafe { libc::madvise(mapping.at(0), mapping.len(), libc::MADV_NOHUGEPAGE) };
}

pub(super) fn populate(mapping: &Mapping) {
    // SAFETY: this advice changes no contents. If it fails, the pages fault in as usual.
    unsafe { libc::madvise(mapping.at(0), mapping.len(), MADV_POPULATE_WRITE) };
}

/// # Safety
/// The pages must be a [`Mapping`]'s, and nothing may be using them.
pub(super) unsafe fn discard(start: *mut libc::c_void, len: usize) {
    // SAFETY: by the caller's promise.
    unsafe { libc::madvise(start, len, libc::MADV_DONTNEED) };
}

pub(super) fn mark_guards(
    mapping: &mut Mapping,
    offsets: impl Iterator<Item = usize>,
) -> io::Result<()> {
    let page_at = |offset| libc::iovec {
        iov_base: mapping.at(offset),
        iov_len: page_size(),
    };
    let pages: Vec<libc::iovec> = offsets.map(page_at).collect();
    // SAFETY: the pages are ours, and nothing refers to them.
    let done = unsafe { advise_at_once(&pages, MADV_GUARD_INSTALL) };
    pages[done..].iter().try_for_each(|page| {
        // SAFETY: the page is ours, and nothing refers to it.
        check(unsafe { libc::madvise(page.iov_base, page.iov_len, MADV_GUARD_INSTALL) })
    })
}

/// Discards ranges of pages in one call, if that can be done. Returns how many, from the first on.
///
/// # Safety
/// They must lie in [`Mapping`]s, and nothing may be using them.
pub(super) unsafe fn discard_at_once(ranges: &[Range<usize>]) -> usize {
    let describe = |pages: &Range<usize>| libc::iovec {
        iov_base: ptr::with_exposed_provenance_mut(pages.start),
        iov_len: pages.len(),
    };
    let ranges: Vec<libc::iovec> = ranges.iter().map(describe).collect();
    // SAFETY: by the caller's promise.
    unsafe { advise_at_once(&ranges, libc::MADV_DONTNEED) }
}

/// Returns how many of the ranges took the advice, from the first on.
///
/// # Safety
/// As for `madvise` on each.
unsafe fn advise_at_once(ranges: &[libc::iovec], advice: libc::c_int) -> usize {
    if ranges.is_empty() || MARKERS.get() != Some(&Markers::Batched) {
        return 0;
    }
    let (call, list, count) = (libc::SYS_process_madvise, ranges.as_ptr(), ranges.len());
    // SAFETY: by the caller's promise, and the list outlives the call.
    let advised = unsafe { libc::syscall(call, PIDFD_SELF, list, count, advice, 0) };
    let bytes = usize::try_from(advised).unwrap_or(0);
    let mut total = 0;
    let is_done = |range: &&libc::iovec| {
        total += range.iov_len;
        total <= bytes
    };
    ranges.iter().take_while(is_done).count()
}

/// Tries a guard out, because emulators accept advice that they then ignore.
pub(crate) fn guard_markers_work() -> bool {
    MARKERS.get_or_init(|| {
        let work = Mapping::new(page_size()).is_ok_and(|mut page| {
            page.mark_guards(0..1).is_ok()
                // SAFETY: this only asks the kernel to read a page of ours.
                && check(unsafe { libc::madvise(page.at(0), page.len(), MADV_POPULATE_READ) })
                    .is_err_and(|error| error.raw_os_error() == Some(libc::EFAULT))
        });
        match work {
            false => Markers::Missing,
            true if may_be_filtered() => Markers::OneByOne,
            true => Markers::Batched,
        }
    });
    guard_markers_in_use()
}

/// As [`guard_markers_work`], but false if nobody has asked.
pub(super) fn guard_markers_in_use() -> bool {
    MARKERS
        .get()
        .is_some_and(|&found| found != Markers::Missing)
}

/// Asks `/proc`, since a filter may kill the process for asking with `prctl`.
fn may_be_filtered() -> bool {
    let Ok(status) = fs::read_to_string("/proc/thread-self/status") else {
        return true;
    };
    let mut modes = status
        .lines()
        .filter_map(|line| line.strip_prefix("Seccomp:"));
    modes.any(|mode| mode.trim() != "0")
}

/// How many processors the calling thread may run on, whatever its quota.
pub(super) fn allowed_cpus() -> Option<usize> {
    // SAFETY: all zeros is the empty set, and the size is that of the sets.
    unsafe {
        // One set holds 1,024 processors, and the kernel may be built for 8,192.
        let mut sets: [libc::cpu_set_t; 8] = mem::zeroed();
        check(libc::sched_getaffinity(
            0,
            size_of_val(&sets),
            sets.as_mut_ptr(),
        ))
        .ok()?;
        Some(sets.iter().map(|set| libc::CPU_COUNT(set) as usize).sum())
    }
}

pub(super) fn cpu_quota() -> Option<usize> {
    cgroup::cpu_quota(Path::new("/"))
}

/// How many mappings a process may have.
pub(crate) fn mapping_limit() -> Option<usize> {
    let text = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    Some(text.trim().parse().unwrap_or(DEFAULT_MAX_MAP_COUNT))
}

pub(crate) fn thread_id() -> ThreadId {
    // SAFETY: `gettid` has no preconditions.
    let id = unsafe { libc::syscall(libc::SYS_gettid) };
    ThreadId::new(id as u32).expect("thread ids are positive")
}

/// The number that debuggers and profilers show for a thread.
pub(crate) fn kernel_thread_id(thread: ThreadId) -> Option<u32> {
    Some(thread.get())
}

/// The monotonic clock as of the kernel's last tick.
#[inline]
pub(crate) fn coarse_clock() -> Option<Duration> {
    read_clock(libc::CLOCK_MONOTONIC_COARSE)
}

/// The processor time that a thread of this process has used.
pub(crate) fn cpu_time(thread: ThreadId) -> Option<Duration> {
    // The kernel's encoding of "the scheduler's clock of this thread".
    read_clock((!(thread.get() as libc::clockid_t) << 3) | 0b110)
}

pub(crate) fn thread_state(thread: ThreadId) -> Option<ThreadState> {
    const STATE: usize = 0;
    let path = format!("/proc/self/task/{thread}/stat");
    Some(match stat_field(&path, STATE)? {
        'S' => ThreadState::Sleeping,
        'D' => ThreadState::InKernel,
        _ => ThreadState::Running,
    })
}

/// How many threads the process has.
pub(crate) fn thread_count() -> Option<usize> {
    const THREADS: usize = 17;
    stat_field("/proc/thread-self/stat", THREADS).or_else(count_tasks)
}

/// Whether the process can gain a thread while all that it has are asleep.
pub(crate) fn kernel_may_start_threads() -> bool {
    false
}

/// A field of a `stat` file, counted from the end of the command name, which may hold any bytes.
fn stat_field<T: std::str::FromStr>(path: &str, index: usize) -> Option<T> {
    let mut buffer = [0; 512];
    let len = File::open(path).ok()?.read(&mut buffer).ok()?;
    let fields = buffer[..len].rsplit(|&byte| byte == b')').next()?;
    let mut fields = str::from_utf8(fields).ok()?.split_ascii_whitespace();
    fields.nth(index)?.parse().ok()
}

/// `poll(2)` with a precise timeout. An interruption counts as a timeout.
pub(crate) fn poll(fds: &mut [libc::pollfd], timeout: Option<Duration>) {
    let timeout = timeout.map(timespec);
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: both pointers are valid for the call.
    let status = unsafe {
        libc::ppoll(
            fds.as_mut_ptr(),
            fds.len() as libc::nfds_t,
            timeout,
            ptr::null(),
        )
    };
    if let Err(error) = check(status) {
        require("ppoll", &error);
    }
}

fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: duration.subsec_nanos() as _,
    }
}
