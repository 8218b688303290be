//! What macOS tells of threads.

use std::ffi::c_int;
use std::mem;
use std::time::Duration;

use crate::ground::sys::{ThreadId, ThreadState};

/// The name of the thread's Mach port. Unlike `mach_thread_self`, this takes no reference to it.
pub(crate) fn thread_id() -> ThreadId {
    // SAFETY: the thread exists.
    let port = unsafe { libc::pthread_mach_thread_np(libc::pthread_self()) };
    ThreadId::new(port).expect("each thread has a port")
}

pub(crate) fn kernel_thread_id(thread: ThreadId) -> Option<u32> {
    // SAFETY: it is the type of that flavour.
    let info: libc::thread_identifier_info =
        unsafe { thread_info(thread, libc::THREAD_IDENTIFIER_INFO) }?;
    info.thread_id.try_into().ok()
}

pub(crate) fn cpu_time(thread: ThreadId) -> Option<Duration> {
    let duration = |time: libc::time_value_t| {
        Duration::from_secs(time.seconds as u64) + Duration::from_micros(time.microseconds as u64)
    };
    basic_info(thread).map(|info| duration(info.user_time) + duration(info.system_time))
}

pub(crate) fn thread_state(thread: ThreadId) -> Option<ThreadState> {
    Some(match basic_info(thread)?.run_state {
        libc::TH_STATE_WAITING => ThreadState::Sleeping,
        libc::TH_STATE_UNINTERRUPTIBLE => ThreadState::InKernel,
        _ => ThreadState::Running,
    })
}

pub(crate) fn thread_count() -> Option<usize> {
    // SAFETY: it is the type of that flavour.
    let info: libc::proc_taskinfo = unsafe { process_info(libc::PROC_PIDTASKINFO) }?;
    info.pti_threadnum.try_into().ok()
}

/// Once the process has used libdispatch it has a work queue, for which the kernel starts a thread
/// when a timer or another event is due. Until then this query fails, as it does in the instant
/// that the queue is locked.
pub(crate) fn kernel_may_start_threads() -> bool {
    const PROC_PIDWORKQUEUEINFO: c_int = 12;
    (0..3).any(|_| {
        std::thread::yield_now();
        // SAFETY: `proc_workqueueinfo` is four such counts.
        unsafe { process_info::<[u32; 4]>(PROC_PIDWORKQUEUEINFO) }.is_some()
    })
}

fn basic_info(thread: ThreadId) -> Option<libc::thread_basic_info> {
    // SAFETY: it is the type of that flavour.
    unsafe { thread_info(thread, libc::THREAD_BASIC_INFO) }
}

/// # Safety
/// `T` must be the struct of integers that `flavor` asks for.
unsafe fn thread_info<T>(thread: ThreadId, flavor: c_int) -> Option<T> {
    let mut count = (size_of::<T>() / size_of::<libc::integer_t>()) as _;
    // SAFETY: all zeros is a valid `T`, and the kernel writes at most `count` integers.
    unsafe {
        let mut info: T = mem::zeroed();
        let out = (&raw mut info).cast();
        let status = libc::thread_info(thread.get(), flavor as _, out, &mut count);
        (status == libc::KERN_SUCCESS).then_some(info)
    }
}

/// # Safety
/// As for [`thread_info`].
#[cfg(target_os = "macos")]
unsafe fn process_info<T>(flavor: c_int) -> Option<T> {
    let (pid, size) = (std::process::id() as c_int, size_of::<T>() as c_int);
    // SAFETY: all zeros is a valid `T`, and the kernel writes at most `size` bytes.
    unsafe {
        let mut info: T = mem::zeroed();
        (libc::proc_pidinfo(pid, flavor, 0, (&raw mut info).cast(), size) == size).then_some(info)
    }
}

/// Apple's other systems forbid the call.
#[cfg(not(target_os = "macos"))]
unsafe fn process_info<T>(_: c_int) -> Option<T> {
    None
}
