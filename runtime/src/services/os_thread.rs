//! A goroutine's dealings with its OS thread.

use std::cell::Cell;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::ptr::NonNull;

use crate::sched::machine::{self, Machine};
use crate::sched::{self, Caller};
use crate::services::current::{Id, try_id};

/// Ties the calling goroutine and its thread to each other until the guard is dropped. Never
/// parks.
///
/// Meanwhile the goroutine always resumes on this thread and no other runs on it, so it may keep
/// thread-local state across parks. While it is parked its P goes on under another thread, which
/// makes each park cost some microseconds. Calls nest. On a plain thread this does nothing.
///
/// Whatever the goroutine does to the thread, such as entering a namespace, it must undo before it
/// drops the guard. Or it can [forget](std::mem::forget) the guard: the thread then ends with the
/// goroutine. No thread of the runtime is started from a locked one.
///
/// ```
/// # // SAFETY: the goroutine locks its thread.
/// # unsafe { gopark::Runtime::new() }.unwrap().run(|| {
/// use std::io::Write;
///
/// let _thread = gopark::lock_os_thread();
/// let mut out = std::io::stdout().lock();
/// gopark::yield_now();
/// writeln!(out, "still on the thread that took the lock").unwrap();
/// # });
/// ```
///
/// # Panics
/// If no thread would be left for the other goroutines, or if
/// [too many](crate::RuntimeBuilder::max_threads) are locked.
#[track_caller]
pub fn lock_os_thread() -> OsThreadLock {
    let owner = try_id().filter(|_| sched::caller() == Caller::Goroutine);
    if owner.is_some()
        && let Some(Err(error)) = machine::with(|machine| machine.map(Machine::lock_thread))
    {
        panic!("lock_os_thread: {error}");
    }
    OsThreadLock {
        owner,
        not_send: PhantomData,
    }
}

/// Keeps a goroutine on its thread: see [`lock_os_thread`]. Dropping it never parks.
#[derive(Debug)]
#[must_use = "the thread is unlocked as soon as this is dropped"]
pub struct OsThreadLock {
    owner: Option<Id>,
    not_send: PhantomData<*const ()>,
}

impl Drop for OsThreadLock {
    fn drop(&mut self) {
        // A guard can outlive its goroutine in a thread-local. Its lock ended with the goroutine.
        if self.owner.is_some() && self.owner == try_id() {
            machine::if_worker(Machine::unlock_thread);
        }
    }
}

/// A cheaper [`OsThreadLock`], for one that stays on its goroutine's stack.
#[derive(Debug)]
pub struct ThreadPin(Option<NonNull<Cell<usize>>>);

impl ThreadPin {
    /// Keeps the caller on this thread until the pin is dropped. Never parks.
    ///
    /// Under `synctest` that is so anyway, and other goroutines go on using the thread.
    ///
    /// # Safety
    /// The calling goroutine or thread must itself drop the pin, before it ends.
    #[inline]
    pub unsafe fn new() -> Self {
        machine::with(|machine| {
            let machine = machine.filter(|machine| !machine.is_simulated);
            Self(machine.map(|machine| {
                machine.thread_locks.update(|locks| locks + 1);
                NonNull::from(&machine.thread_locks)
            }))
        })
    }
}

impl Drop for ThreadPin {
    #[inline]
    fn drop(&mut self) {
        if let Some(locks) = self.0 {
            // SAFETY: the pin kept us on the thread of this machine, which outlives what it runs.
            unsafe { locks.as_ref() }.update(|locks| locks - 1);
        }
    }
}

/// Runs `f`, which is known to block its thread, and lets the P go on without it. May park.
///
/// `f` runs on the caller's own stack and thread. Without this the monitor would free the P a
/// millisecond or two later. At `max_threads`, `f` keeps the P. On a plain thread this just calls
/// `f`.
///
/// ```
/// # gopark::synctest::run(|| {
/// let path = std::env::temp_dir();
/// let metadata = gopark::blocking(|| std::fs::metadata(&path));
/// assert!(metadata.unwrap().is_dir());
/// # });
/// ```
#[track_caller]
pub fn blocking<T>(f: impl FnOnce() -> T) -> T {
    let may_detach = sched::caller() == Caller::Goroutine;
    let detach = |machine: &Machine| machine.detach(machine.scheduler.config.max_threads);
    let detached = may_detach && machine::with(|machine| machine.is_some_and(detach));
    let result = catch_unwind(AssertUnwindSafe(f));
    if detached {
        machine::reattach(Location::caller());
    }
    sched::checkpoint();
    result.unwrap_or_else(|payload| resume_unwind(payload))
}

/// Runs `f` on the thread's own stack, of at least a MiB, where it counts as a plain thread.
pub fn on_thread_stack<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    let Some(record) = machine::with(|machine| machine?.set_aside()) else {
        return f();
    };
    // SAFETY: we are that goroutine. With it set aside, nothing in `f` can suspend it.
    let result = unsafe {
        record
            .as_ref()
            .on_thread_stack(|| catch_unwind(AssertUnwindSafe(f)))
    };
    // SAFETY: we are back on its stack.
    machine::if_worker(|machine| unsafe { machine.take_up(record) });
    result.unwrap_or_else(|payload| resume_unwind(payload))
}
