//! What POSIX tells of threads: their processor time, but neither their states nor their number.

use std::time::Duration;

use crate::ground::sys::{ThreadId, ThreadState, read_clock};

/// The id of the thread's clock. Unlike a `pthread_t`, it is harmless once the thread has ended.
pub(crate) fn thread_id() -> ThreadId {
    let mut clock = 0;
    // SAFETY: the thread exists, and `clock` is valid for writes.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    ThreadId::new(clock as u32).expect("each thread has a clock")
}

pub(crate) fn kernel_thread_id(_: ThreadId) -> Option<u32> {
    None
}

pub(crate) fn cpu_time(thread: ThreadId) -> Option<Duration> {
    read_clock(thread.get() as libc::clockid_t)
}

pub(crate) fn thread_state(_: ThreadId) -> Option<ThreadState> {
    None
}

/// Every system has a way of its own, and Linux has none but `/proc`.
pub(crate) fn thread_count() -> Option<usize> {
    std::cfg_select! {
        target_os = "linux" => crate::ground::sys::count_tasks(),
        _ => None,
    }
}

pub(crate) fn kernel_may_start_threads() -> bool {
    false
}
