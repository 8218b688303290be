//! Park and ready, for goroutines and plain threads alike.
//!
//! A goroutine first leaves its stack, and only then, on the scheduler's, runs the commit step
//! that publishes its [`Wakeup`]. No waker can meet a goroutine that is still running.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use gopark_trace::{EventKind, Queue, Site, WaitReason, YieldCause};

use super::goroutine::{Commit, Goroutine, Runnable, Switch};
use super::profiler;
use super::{hook, machine};
use crate::ground::shim::{AtomicBool, Ordering::*, thread};
use crate::ground::sys::process::{self, PerProcess};

/// Blocks the caller until the [`Wakeup`] that `commit` receives is used. It never returns early.
///
/// `commit` runs on the same thread, once the caller has stopped. It typically stores the token in
/// a wait node and releases the lock of the node's queue.
///
/// The processor predicts returns from a stack of its own, which a switch leaves wrong. A function
/// that parks and then returns costs two mispredictions, so hot callers are always inlined.
///
/// # Safety
/// `commit` must neither panic nor park. From the moment that another thread can use the token,
/// the caller may be running again, so `commit` must no longer touch the caller's stack.
#[inline(always)]
pub unsafe fn park(reason: WaitReason, site: Site, commit: impl FnOnce(Wakeup)) {
    machine::with_goroutine(|record| match record {
        Some(record) => {
            let mut commit = ManuallyDrop::new(commit);
            // SAFETY: we are that goroutine, and `commit` stays put while we are suspended.
            unsafe {
                let commit = Commit::new(&mut commit);
                if profiler::is_on() {
                    return profiler::park(record, reason, commit, site);
                }
                record.suspend(Switch::Park(reason, commit), site);
            }
        }
        None => park_thread(commit),
    });
}

/// Calls a user's code from a function that parks. Inlined there, it could find a thread-local
/// at an address that the compiler had worked out before the goroutine changed threads.
#[inline(never)]
pub fn out_of_line<T>(f: impl FnOnce() -> T) -> T {
    f()
}

/// Lets others run. A plain thread yields to the kernel.
#[inline(always)]
pub(crate) fn yield_with(cause: YieldCause, site: Site) {
    machine::with_goroutine(|record| match record {
        // SAFETY: we are that goroutine.
        Some(record) if profiler::is_on() => unsafe { profiler::yield_with(record, cause, site) },
        // SAFETY: as above.
        Some(record) => unsafe { record.suspend(Switch::Yield(cause), site) },
        None => thread::yield_now(),
    });
}

/// On the stack of a parked plain thread.
struct ParkedThread {
    thread: thread::Thread,
    woken: AtomicBool,
}

/// In the low half, how many plain threads are parked and not yet woken. In the high half, how
/// many times one has parked, so that equal values mean that nothing happened in between.
static PARKED_THREADS: PerProcess<AtomicU64> = PerProcess::new(AtomicU64::default);

/// For the deadlock detector: how many plain threads are parked, and a stamp that changes with it.
pub(crate) fn parked_threads() -> (usize, u64) {
    let stamp = PARKED_THREADS.load(SeqCst);
    (stamp as u32 as usize, stamp)
}

/// Tells the deadlock detector of a thread that stays only for its thread-locals' sake.
pub(crate) fn count_stranded_thread() {
    PARKED_THREADS.fetch_add(1 << 32 | 1, SeqCst);
}

/// Runs `wait` on a thread that will wake no goroutine, and so must hide no deadlock.
pub(crate) fn as_if_parked(wait: impl FnOnce()) {
    count_stranded_thread();
    wait();
    PARKED_THREADS.fetch_sub(1, SeqCst);
}

#[cold]
#[inline(never)]
fn park_thread(commit: impl FnOnce(Wakeup)) {
    let parked = ParkedThread {
        thread: thread::current(),
        woken: AtomicBool::new(false),
    };
    commit(Wakeup(
        NonNull::from(&parked)
            .map_addr(|address| address | Wakeup::THREAD)
            .cast(),
    ));
    // Only now, since `commit` may wake others. A waker that is early takes the count too low for a
    // moment, which reports no deadlock.
    PARKED_THREADS.fetch_add(1 << 32 | 1, SeqCst);
    while !parked.woken.load(Acquire) {
        super::timers::park_thread();
    }
}

/// The one token that resumes a parked goroutine or thread. If it is dropped, nothing does.
pub struct Wakeup(NonNull<()>);

// SAFETY: it stands for a `Runnable` or a `ParkedThread`, which any thread may wake.
unsafe impl Send for Wakeup {}
// SAFETY: a shared reference only uses atomics.
unsafe impl Sync for Wakeup {}

impl Wakeup {
    /// Set in the address of a `ParkedThread`.
    const THREAD: usize = 1;

    #[inline]
    pub(super) fn new(goroutine: Runnable) -> Self {
        Self(goroutine.into_raw().cast())
    }

    #[inline]
    fn record(&self) -> Option<NonNull<Goroutine>> {
        (self.0.addr().get() & Self::THREAD == 0).then(|| self.0.cast())
    }

    /// Makes sure that the waiter will run, and must be followed by [`Wakeup::wake`]. Call it
    /// before handing the waiter anything. It fails if the waiter's runtime has been dropped, and
    /// the next waiter is then to be served instead.
    #[inline]
    #[must_use]
    pub fn claim(&self) -> bool {
        // SAFETY: the token is the `Runnable`, and the copy is gone before `self` can be used.
        self.record()
            .is_none_or(|raw| unsafe { Runnable::from_raw(raw) }.claim())
    }

    /// Resumes the waiter. A goroutine that is woken by one of its own runtime runs next on that
    /// P. Never parks. Release internal locks first.
    #[inline]
    pub fn wake(self) {
        match self.record() {
            // SAFETY: the token is the `Runnable`, and is used up here.
            Some(raw) => ready(unsafe { Runnable::from_raw(raw) }),
            None => self.wake_thread(),
        }
    }

    /// Claims the waiter and wakes it, for a waker that hands it nothing.
    #[inline]
    pub fn wake_unless_abandoned(self) {
        if self.claim() {
            self.wake();
        }
    }

    /// As [`Wakeup::wake`], and the waiter runs before the caller goes on. May park.
    pub fn wake_and_yield(self, site: Site) {
        let shares_proc = machine::with(|machine| {
            let (machine, waiter) = (machine?, self.record()?);
            // SAFETY: the token keeps the record alive.
            let is_ours = unsafe { waiter.as_ref() }.belongs_to(&machine.scheduler);
            Some(is_ours && machine.target_queue() == Queue::RunNext)
        });
        self.wake();
        if shares_proc == Some(true) && !std::thread::panicking() {
            yield_with(YieldCause::Handoff, site);
        }
    }

    /// Whether the waiter is a goroutine of a runtime that has been dropped. It claims nothing.
    pub(crate) fn has_lost_runtime(&self) -> bool {
        // SAFETY: the token keeps the record alive, and the copy only reads an atomic.
        self.record()
            .is_some_and(|raw| unsafe { Runnable::from_raw(raw) }.runtime().is_closing())
    }

    #[cold]
    fn wake_thread(self) {
        let parked = self.0.as_ptr().map_addr(|address| address & !Self::THREAD);
        let parked = parked.cast::<ParkedThread>();
        PARKED_THREADS.fetch_sub(1, SeqCst);
        // SAFETY: the thread stays in `park_thread` until the store, which is our last access.
        let thread = unsafe {
            let thread = (*parked).thread.clone();
            (*parked).woken.store(true, Release);
            thread
        };
        thread.unpark();
    }
}

impl fmt::Debug for Wakeup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wakeup").finish_non_exhaustive()
    }
}

/// Never inlined, because starting a thread uses std's thread-locals.
#[inline(never)]
fn ready(goroutine: Runnable) {
    machine::with(|machine| {
        match machine.filter(|machine| goroutine.belongs_to(&machine.scheduler)) {
            Some(machine) => {
                hook::emit_for(&machine.scheduler, &goroutine, |goroutine| {
                    EventKind::Ready {
                        goroutine,
                        queue: machine.target_queue(),
                    }
                });
                goroutine.mark_woken();
                machine.enqueue(goroutine);
            }
            None => ready_from_outside(goroutine),
        }
    });
}

#[cold]
fn ready_from_outside(goroutine: Runnable) {
    let scheduler = goroutine.runtime().arc();
    if process::is_inherited(scheduler.number) && std::thread::panicking() {
        return;
    }
    process::forbid_inherited(scheduler.number, "wake a goroutine");
    hook::emit_for(&scheduler, &goroutine, |goroutine| EventKind::Ready {
        goroutine,
        queue: Queue::Global,
    });
    goroutine.mark_woken();
    profiler::queueing(&goroutine);
    scheduler.inject(goroutine);
}
