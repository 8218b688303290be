//! What FreeBSD tells of threads.

use std::ffi::c_int;
use std::time::Duration;
use std::{process, ptr};

use crate::ground::sys::{ThreadId, ThreadState, check, read_clock};

pub(crate) fn thread_id() -> ThreadId {
    // SAFETY: it has no preconditions.
    let id = unsafe { libc::pthread_getthreadid_np() };
    ThreadId::new(id as u32).expect("thread ids are positive")
}

pub(crate) fn kernel_thread_id(thread: ThreadId) -> Option<u32> {
    Some(thread.get())
}

pub(crate) fn cpu_time(thread: ThreadId) -> Option<Duration> {
    let (id, mut clock) = (thread.get().into(), 0);
    // SAFETY: `clock` is valid for writes.
    let error = unsafe { libc::clock_getcpuclockid2(id, libc::CPUCLOCK_WHICH_TID, &mut clock) };
    (error == 0).then(|| read_clock(clock))?
}

/// The kernel describes all threads or none, in a kilobyte each. Once there are many, it is quicker
/// to watch a thread's processor time.
pub(crate) fn thread_state(thread: ThreadId) -> Option<ThreadState> {
    const MOST_THREADS: usize = 1000;
    /// For threads that start meanwhile.
    const SPARE: usize = 16;
    let count = thread_count().filter(|&count| count <= MOST_THREADS)?;
    let threads = describe(libc::KERN_PROC_INC_THREAD, count + SPARE)?;
    let info = threads.iter().find(|it| it.ki_tid as u32 == thread.get())?;
    let is_interruptible = info.ki_tdflags & libc::c_long::from(libc::TDF_SINTR) != 0;
    Some(match info.ki_stat {
        libc::SSLEEP if is_interruptible => ThreadState::Sleeping,
        libc::SSLEEP | libc::SLOCK => ThreadState::InKernel,
        _ => ThreadState::Running,
    })
}

pub(crate) fn thread_count() -> Option<usize> {
    describe(0, 1)?.first()?.ki_numthreads.try_into().ok()
}

pub(crate) fn kernel_may_start_threads() -> bool {
    false
}

/// The sysctl `kern.proc.pid` of this process. `None` if it has more than `room` entries.
fn describe(flags: c_int, room: usize) -> Option<Vec<libc::kinfo_proc>> {
    const SIZE: usize = size_of::<libc::kinfo_proc>();
    let (query, pid) = (libc::KERN_PROC_PID | flags, process::id() as c_int);
    let name = [libc::CTL_KERN, libc::KERN_PROC, query, pid];
    let (mut entries, mut len) = (Vec::<libc::kinfo_proc>::with_capacity(room), room * SIZE);
    // SAFETY: the kernel writes at most `len` bytes, and then says how many.
    unsafe {
        let out = entries.as_mut_ptr().cast();
        let status = libc::sysctl(name.as_ptr(), 4, out, &mut len, ptr::null(), 0);
        check(status).ok()?;
        entries.set_len(len / SIZE);
    }
    Some(entries)
}
