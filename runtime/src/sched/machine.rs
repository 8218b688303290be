//! The state of one worker thread: Go's M.
//!
//! A goroutine may resume on another thread, while the compiler takes a thread-local's address to
//! be fixed within a function. So the thread-local here is read only in a function that is never
//! inlined, and a `&Machine` is never kept across a switch.

use std::cell::{Cell, RefCell, RefMut};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use gopark_trace::{Clock, EventKind, ProcId, Queue, Site, Stall, YieldCause};

use super::goroutine::{Goroutine, Home, Runnable};
use super::hook::{self, Observer};
use super::idle::Holding;
use super::mailbox::Mailbox;
use super::preempt::Flag;
use super::proc::{Counter, Proc};
use super::profiler;
use super::timers::heap::{Entry, Key, Notice, TimerHeap};
use super::{Scheduler, Wakeup, timers, yield_with};
use crate::ground::clock::Nanos;
use crate::ground::shim;
use crate::ground::shim::Ordering::SeqCst;
use crate::ground::sys::{self, ThreadId};

pub(crate) struct Machine {
    pub(crate) scheduler: Arc<Scheduler>,
    /// The goroutine whose stack this thread is on.
    pub(super) current: Cell<Option<NonNull<Goroutine>>>,
    proc: RefCell<Option<Box<Proc>>>,
    /// The P that it holds, or last held.
    proc_id: Cell<ProcId>,
    /// The key of `proc`.
    pub(super) proc_key: Cell<Option<usize>>,
    pub(super) spinning: Cell<bool>,
    /// It gave its P away in `blocking`.
    detached: Cell<bool>,
    /// It has just sent its P to a locked goroutine's thread.
    pub(super) has_sent_proc: Cell<bool>,
    /// The scheduler queued goroutines, and has yet to ask for help with them.
    pub(super) must_notify: Cell<bool>,
    pub(crate) uninterrupted: Cell<bool>,
    /// How many reasons the current goroutine has to keep this thread: `lock_os_thread` guards,
    /// `ThreadPin`s, and being in a threaded runtime.
    pub(crate) thread_locks: Cell<usize>,
    /// The guards among those. Meanwhile the goroutine may have done anything to the thread.
    pub(super) user_locks: Cell<usize>,
    /// Goroutines that have started or arrived here, less those that have ended here.
    pub(super) arrivals: Cell<usize>,
    pub(crate) mailbox: Arc<Mailbox>,
    /// Its runtime has this one thread, and a virtual clock.
    pub(crate) is_simulated: bool,
    pub(crate) observer: Box<dyn Observer>,
    thread: ThreadId,
}

shim::per_thread! {
    static MACHINE: Cell<*const Machine> = const { Cell::new(ptr::null()) };
    /// The state of the thread's random numbers. Zero until it is seeded.
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

#[inline(never)]
fn current_machine() -> *const Machine {
    let machine = MACHINE.get();
    sys::tls::wipe_dead_frames();
    machine
}

/// The child of a goroutine that forks must not run the parent's other goroutines.
pub(super) fn leave_at_fork() {
    extern "C" fn become_plain_thread() {
        MACHINE.set(ptr::null());
    }
    static ONCE: std::sync::Once = std::sync::Once::new();
    // SAFETY: the handler only stores to a thread-local.
    unsafe { sys::process::on_fork(&ONCE, become_plain_thread) };
}

/// Calls `f` with this thread's machine, if it is a worker. `f` must not switch goroutines.
#[inline]
pub(crate) fn with<T>(f: impl FnOnce(Option<&Machine>) -> T) -> T {
    // SAFETY: `Machine::enter` sets the pointer only while it borrows the machine.
    f(unsafe { current_machine().as_ref() })
}

/// As [`with`], for an action that only a worker takes.
#[inline]
pub(crate) fn if_worker(f: impl FnOnce(&Machine)) {
    with(|machine| machine.map(f));
}

/// Calls `f` with the calling goroutine's record, if the caller is one. `f` may switch.
#[inline(always)]
pub(crate) fn with_goroutine<T>(f: impl FnOnce(Option<&Goroutine>) -> T) -> T {
    let record = with(|machine| machine?.current.get());
    // SAFETY: a goroutine's record outlives everything on its stack.
    f(record.map(|record| unsafe { record.as_ref() }))
}

impl Machine {
    pub(crate) fn new(
        scheduler: Arc<Scheduler>,
        mailbox: Arc<Mailbox>,
        observer: Box<dyn Observer>,
    ) -> Self {
        mailbox.queue.claim();
        Self {
            is_simulated: scheduler.config.trace.clock == Clock::Virtual,
            scheduler,
            current: Cell::new(None),
            proc: RefCell::new(None),
            proc_id: Cell::new(ProcId::FIRST),
            proc_key: Cell::new(None),
            spinning: Cell::new(false),
            detached: Cell::new(false),
            has_sent_proc: Cell::new(false),
            must_notify: Cell::new(false),
            uninterrupted: Cell::new(false),
            thread_locks: Cell::new(0),
            user_locks: Cell::new(0),
            arrivals: Cell::new(0),
            mailbox,
            observer,
            thread: sys::thread_id(),
        }
    }

    /// Makes this the calling thread's machine while `f` runs.
    pub(crate) fn enter<T>(&self, f: impl FnOnce() -> T) -> T {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                MACHINE.set(ptr::null());
            }
        }
        let _signal_stack = (!shim::IS_MODEL).then(super::overflow::catch_overflows);
        MACHINE.set(self);
        let _leave = Leave;
        f()
    }

    #[inline]
    pub(crate) fn serves(&self, runtime: &Scheduler) -> bool {
        ptr::eq(&*self.scheduler, runtime)
    }

    /// The goroutine that this thread is running.
    #[inline]
    pub(crate) fn current(&self) -> Option<&Goroutine> {
        // SAFETY: the scheduler holds the `Runnable` while the field is set.
        self.current.get().map(|record| unsafe { record.as_ref() })
    }

    /// Has the thread act as if it were between goroutines, until `take_up`.
    pub(crate) fn set_aside(&self) -> Option<NonNull<Goroutine>> {
        self.current.take()
    }

    /// # Safety
    /// The caller must be the goroutine that `set_aside` returned.
    pub(crate) unsafe fn take_up(&self, record: NonNull<Goroutine>) {
        self.current.set(Some(record));
    }

    /// The P that this thread holds, or last held.
    #[inline]
    pub(crate) fn proc_id(&self) -> ProcId {
        self.proc_id.get()
    }

    /// The `Proc`, which may be an evicted one. Let go of it before calling anything that wakes.
    #[inline]
    pub(crate) fn try_proc(&self) -> Option<RefMut<'_, Proc>> {
        RefMut::filter_map(self.proc.borrow_mut(), |proc| proc.as_deref_mut()).ok()
    }

    #[inline]
    pub(crate) fn proc(&self) -> RefMut<'_, Proc> {
        self.try_proc().expect("the thread holds a P")
    }

    pub(crate) fn install(&self, mut proc: Box<Proc>) {
        // Only a search that looks further ends the thread's spinning.
        proc.looked_at = Nanos::NEVER;
        // To the monitor, a new holder is progress.
        proc.count(Counter::Slices);
        proc.view.set_holder(Some(self.thread));
        self.proc_id.set(proc.id);
        self.hold(proc);
    }

    fn hold(&self, proc: Box<Proc>) {
        self.proc_key.set(Some(proc.key.number()));
        self.proc.replace(Some(proc));
    }

    pub(crate) fn uninstall(&self) -> Option<Box<Proc>> {
        self.proc_key.set(None);
        self.proc.take()
    }

    /// Makes this the thread that `goroutine` last ran on.
    #[inline]
    pub(super) fn adopt(&self, goroutine: &Runnable) {
        self.arrivals.update(|arrivals| arrivals + 1);
        // SAFETY: the runtime keeps the mailbox until every arrival has departed.
        unsafe { goroutine.set_home(Home::Last(NonNull::from(&*self.mailbox))) };
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter) {
        match self.try_proc() {
            Some(proc) => proc.count(counter),
            None => self.scheduler.count_without_proc(counter),
        }
    }

    /// The queue that `enqueue` would choose.
    pub(crate) fn target_queue(&self) -> Queue {
        match self
            .try_proc()
            .filter(|proc| !proc.view.flags.has(Flag::Evicted))
        {
            None => Queue::Global,
            Some(_) if self.current.get().is_some() => Queue::RunNext,
            Some(_) => Queue::Local,
        }
    }

    /// Makes a goroutine of this runtime runnable. One that a goroutine wakes or spawns runs next.
    /// Those that timers and the poller wake keep their order.
    #[inline]
    pub(crate) fn enqueue(&self, goroutine: Runnable) {
        profiler::queueing(&goroutine);
        let scheduler = &*self.scheduler;
        let Some(mut proc) = self
            .try_proc()
            .filter(|proc| !proc.view.flags.has(Flag::Evicted))
        else {
            return scheduler.inject(goroutine);
        };
        let by_goroutine = self.current.get().is_some();
        if by_goroutine {
            proc.push_next(goroutine, &scheduler.global);
        } else {
            proc.push_back(goroutine, &scheduler.global);
            shim::fence(SeqCst);
            self.must_notify.set(true);
        }
        if proc.view.flags.has(Flag::Evicted) {
            proc.flush_queue(scheduler);
        } else if by_goroutine {
            drop(proc);
            scheduler.notify();
        }
    }

    pub(crate) fn timers(&self) -> &Arc<TimerHeap> {
        &self.scheduler.procs[self.proc_id().index()].timers
    }

    pub(crate) fn add_timer(&self, when: Nanos, entry: Entry) -> Key {
        let (key, notice) = self.timers().add(when, entry);
        match notice {
            Notice::Nobody => {}
            Notice::Runtime => self.scheduler.keep_watch_from(when),
            Notice::Fallback => timers::adopt(self.timers()),
        }
        key
    }

    /// As `add_timer`, for a goroutine that has just parked. If that leaves the P with nothing to do,
    /// the thread begins to spin first, so that it need not wake another to watch the timer.
    ///
    /// Not if it may call a subscriber next. That may block, and others rely on a spinning thread.
    pub(crate) fn add_sleeper(&self, when: Nanos, wakeup: Wakeup) {
        if !self.is_simulated
            && !gopark_trace::has_subscriber()
            && self.try_proc().is_some_and(|proc| !proc.has_work())
            && !self.scheduler.idle.has_driver()
            && self.scheduler.idle.try_start_spinning()
        {
            self.spinning.set(true);
        }
        self.add_timer(when, Entry::Sleeper(wakeup));
    }

    /// Gives up the P, or the place among the detached threads, and enlists for mail if `sleep`.
    pub(super) fn leave(&self, sleep: bool) {
        let scheduler = &*self.scheduler;
        let had_work = self.try_proc().is_some_and(|proc| proc.has_work());
        let mut holding = match self.uninstall() {
            Some(proc) => Holding::Proc(proc),
            None if self.detached.replace(false) => Holding::Detached(None),
            None => Holding::Nothing,
        };
        while let Err(mut evicted) = scheduler
            .idle
            .leave(holding, sleep.then_some(&self.mailbox))
        {
            evicted.flush_queue(scheduler);
            evicted.flush_caches(scheduler);
            holding = Holding::Detached(Some(evicted));
        }
        if self.spinning.replace(false) {
            scheduler.idle.stop_spinning();
        }
        scheduler.hand_off(had_work);
        if scheduler.is_closing() {
            scheduler.monitor.wake();
        }
    }

    /// Gives the P away while the current goroutine runs on. Returns whether it did: it may have
    /// none, or be at the thread limit.
    pub(crate) fn detach(&self, thread_limit: usize) -> bool {
        let scheduler = &*self.scheduler;
        let Some(proc) = self.uninstall() else {
            return false;
        };
        let had_work = proc.has_work();
        match scheduler.idle.detach(proc, thread_limit) {
            Ok(()) => {
                self.detached.set(true);
                self.mailbox.set_unswitched_since(scheduler.coarse_now());
                scheduler.count_without_proc(Counter::Handoffs);
                hook::emit_on(
                    scheduler,
                    self.proc_id(),
                    EventKind::Relieve {
                        cause: Stall::Blocked,
                    },
                );
                scheduler.hand_off(had_work);
            }
            Err(proc) => {
                let evicted = proc.view.flags.has(Flag::Evicted);
                self.hold(proc);
                if !evicted {
                    scheduler.tracer.warn_of_thread_limit(thread_limit);
                }
            }
        }
        self.detached.get()
    }
}

/// Undoes [`Machine::detach`]: takes an idle P, or else queues for one. Goroutines that have
/// waited for the thread meanwhile go first. May park.
pub(crate) fn reattach(site: Site) {
    let may_go_on = with(|machine| {
        let Some(machine) = machine.filter(|machine| machine.detached.get()) else {
            return true;
        };
        let Some(proc) = machine.scheduler.idle.reattach() else {
            return false;
        };
        machine.detached.set(false);
        machine.install(proc);
        machine.scheduler.wake_monitor();
        !machine.mailbox.queue.has_news()
    });
    if !may_go_on {
        yield_with(YieldCause::Preempted, site);
    }
}

/// What kind of code is calling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// A plain thread, or a worker that is between goroutines.
    Thread,
    /// A goroutine of an ordinary runtime.
    Goroutine,
    /// A goroutine under `synctest`.
    Synctest,
}

/// What kind of code is calling.
#[inline]
pub fn caller() -> Caller {
    with(
        |machine| match machine.filter(|machine| machine.current.get().is_some()) {
            None => Caller::Thread,
            Some(machine) if machine.is_simulated => Caller::Synctest,
            Some(_) => Caller::Goroutine,
        },
    )
}

/// The number of the caller's P. A thread that has lost its P still gives that one's.
#[inline]
pub fn proc_index() -> Option<usize> {
    with(|machine| machine.map(|machine| machine.proc_id().index()))
}

/// Whether spinning for a lock can pay: its holder may be running on another core, and this P has
/// nothing better to do. Call it on finding the lock taken.
pub fn can_spin() -> bool {
    shim::count_collision();
    let worth_it = |machine: &Machine| {
        machine.scheduler.idle.working() > 1
            && machine.try_proc().is_none_or(|proc| !proc.has_work())
    };
    sys::cpu_count() > 1 && with(|machine| machine.is_none_or(worth_it))
}

/// A cheap random number. Under `synctest` it follows from the seed.
#[inline(never)]
pub fn random() -> u64 {
    let mut rng = fastrand::Rng::with_seed(match RANDOM.get() {
        0 => shim::fresh_seed(),
        state => state,
    });
    let number = rng.u64(..);
    RANDOM.set(rng.get_seed());
    number
}

/// Fixes what [`random`] returns on this thread from now on.
pub(crate) fn seed_random(seed: u64) {
    RANDOM.set(fastrand::Rng::with_seed(seed).u64(1..));
}
