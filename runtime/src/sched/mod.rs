//! The second floor: the scheduler. `docs/architecture.md` has the overview.
//!
//! A [`goroutine`] (G) runs on a worker thread, a [`machine`] (M), which must hold one of the
//! runtime's few [`proc`]s (P) to start it. [`worker`] is the loop that each thread runs,
//! [`search`] finds it work, and [`idle`] puts it to sleep and wakes it. A P also owns [`timers`]
//! and a share of [`netpoll`]. [`affinity`] decides whether a goroutine may change threads. Later
//! floors hear of all this only through the [`hook`].

pub(crate) mod affinity;
pub(crate) mod goroutine;
mod guards;
pub(crate) mod hook;
mod idle;
pub(crate) mod last_calls;
mod linger;
mod locked;
pub(crate) mod machine;
mod mailbox;
pub(crate) mod netpoll;
mod note;
mod overflow;
mod park;
pub(crate) mod preempt;
pub(crate) mod proc;
mod proc_key;
pub(crate) mod profiler;
mod run_queue;
mod search;
mod steal;
mod template;
mod threads;
pub(crate) mod timers;
pub(crate) mod worker;

use std::any::Any;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use gopark_trace::{Clock, ProcId, Tracer};

use crate::ground::clock::Nanos;
use crate::ground::config::Config;
use crate::ground::extensions::Extensions;
use crate::ground::shim::{self, AtomicBool, AtomicU64, AtomicUsize, Lock, Ordering::*};
use crate::ground::stack::StackPool;
use crate::ground::sys::process;
use affinity::Awaited;
use goroutine::Runnable;
use hook::Observer;
use locked::Refused;
use netpoll::Poller;
use note::Note;
use proc::{Counter, Proc, ProcSlot, ProcView};
use run_queue::GlobalQueue;
use template::Template;
use threads::Threads;

pub use guards::start_thread;
pub(crate) use idle::{Idle, Watch};
pub use machine::{Caller, caller, can_spin, proc_index, random};
pub(crate) use mailbox::Mailbox;
pub use park::{Wakeup, out_of_line, park};
pub(crate) use park::{as_if_parked, count_stranded_thread, parked_threads, yield_with};
pub use preempt::{
    any_requested, checkpoint, checkpoint_at, count_locks, switch_point, uninterrupted,
};
pub use proc_key::proc_key;
pub use template::on_clean_thread;
pub(crate) use threads::ThreadInfo;
pub use timers::nanotime;

/// The state of one runtime that all its threads share.
pub(crate) struct Scheduler {
    pub(crate) config: Config,
    /// Tells this runtime's goroutines from those of others in the process.
    pub(crate) number: u64,
    pub(crate) me: Weak<Scheduler>,
    /// The thread that built it.
    pub(crate) creator: std::thread::ThreadId,
    pub(crate) procs: Box<[ProcSlot]>,
    /// Every view that a slot has ever pointed to.
    views: Lock<Vec<Arc<ProcView>>>,
    pub(crate) global: GlobalQueue,
    pub(crate) awaited: Awaited,
    pub(crate) idle: CachePadded<Idle>,
    pub(crate) threads: Threads,
    refused: Refused,
    template: Template,
    pub(crate) poller: Poller,
    pub(crate) stacks: StackPool,
    /// Wakes the monitor.
    pub(crate) monitor: Note,
    pub(crate) tracer: Tracer,
    /// Makes the observer of each worker thread.
    new_observer: fn() -> Box<dyn Observer>,
    pub(crate) extensions: Extensions<dyn Any + Send + Sync>,
    started: Nanos,
    /// The time of the monitor's last round. Under `synctest`, the virtual time.
    clock: CachePadded<AtomicU64>,
    closing: AtomicBool,
    /// Spawns through a handle that are under way. A shutdown waits for them.
    admissions: CachePadded<AtomicUsize>,
    serials: AtomicU64,
    /// For threads that have no P to count on.
    counts_without_proc: [AtomicU64; Counter::COUNT],
}

impl Scheduler {
    pub(crate) fn new(
        config: Config,
        poller: Poller,
        new_observer: fn() -> Box<dyn Observer>,
    ) -> io::Result<Arc<Self>> {
        machine::leave_at_fork();
        let procs: Vec<Box<Proc>> = ProcId::all(config.procs).map(Proc::new).collect();
        let (number, started) = (process::new_runtime_number(), Nanos::real_now());
        let tracer = Tracer::new(config.trace.clone(), number, started.to_bits())?;
        Ok(Arc::new_cyclic(|me| Self {
            number,
            me: me.clone(),
            creator: std::thread::current().id(),
            procs: procs
                .iter()
                .map(|proc| ProcSlot::new(&proc.view, number))
                .collect(),
            views: Lock::new(procs.iter().map(|proc| Arc::clone(&proc.view)).collect()),
            global: GlobalQueue::default(),
            awaited: Awaited::default(),
            idle: CachePadded::new(Idle::new(procs)),
            threads: Threads::default(),
            refused: Refused::default(),
            template: Template::default(),
            poller,
            stacks: StackPool::new(config.stack_size, config.guards),
            monitor: Note::default(),
            tracer,
            new_observer,
            extensions: Extensions::default(),
            started,
            clock: CachePadded::new(AtomicU64::new(started.to_bits())),
            closing: AtomicBool::new(false),
            admissions: CachePadded::default(),
            serials: AtomicU64::new(1),
            counts_without_proc: Default::default(),
            config,
        }))
    }

    pub(crate) fn arc(&self) -> Arc<Self> {
        self.me
            .upgrade()
            .expect("a runtime outlives its goroutines")
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Once for each runtime, and to be followed by `finish_closing`.
    pub(crate) fn start_closing(&self) {
        preempt::REQUESTS.fetch_add(1, Relaxed);
        self.closing.store(true, SeqCst);
    }

    /// For when no goroutine will run again.
    pub(crate) fn finish_closing(&self) {
        if self.is_closing() {
            preempt::REQUESTS.fetch_sub(1, Relaxed);
        }
    }

    /// Begins a spawn from outside, unless the runtime is closing. Either this sees the flag, or
    /// `is_admitting` sees the count, so no closure is left in a queue that nobody drains.
    pub(crate) fn admit(&self) -> bool {
        self.admissions.fetch_add(1, SeqCst);
        let open = !self.closing.load(SeqCst) && !process::is_inherited(self.number);
        if !open {
            self.admitted();
        }
        open
    }

    pub(crate) fn admitted(&self) {
        self.admissions.fetch_sub(1, SeqCst);
    }

    pub(crate) fn is_admitting(&self) -> bool {
        self.admissions.load(SeqCst) > 0
    }

    /// The runtime's time, which is virtual under `synctest`.
    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        match self.config.trace.clock {
            Clock::Real => Nanos::real_now(),
            Clock::Virtual => self.coarse_now(),
        }
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.now().since(self.started)
    }

    #[inline]
    pub(crate) fn coarse_now(&self) -> Nanos {
        Nanos::from_bits(self.clock.load(Relaxed))
    }

    pub(crate) fn set_coarse_now(&self, now: Nanos) {
        self.clock.store(now.to_bits(), Relaxed);
    }

    /// Reserves `count` goroutine numbers.
    pub(crate) fn take_serials(&self, count: u64) -> std::ops::Range<u64> {
        let first = self.serials.fetch_add(count, Relaxed);
        first..first + count
    }

    /// The queue and counters that now stand for a P.
    #[inline]
    pub(crate) fn view(&self, proc: ProcId) -> &ProcView {
        // SAFETY: `views` keeps every view alive for as long as `self`.
        unsafe { &*self.procs[proc.index()].view.load(Acquire) }
    }

    pub(crate) fn proc_ids(&self) -> impl Iterator<Item = ProcId> + Clone + use<> {
        ProcId::all(self.procs.len())
    }

    pub(crate) fn count_without_proc(&self, counter: Counter) {
        self.counts_without_proc[counter as usize].fetch_add(1, Release);
    }

    pub(crate) fn total(&self, counter: Counter) -> u64 {
        let on_procs: u64 = self
            .views
            .lock()
            .iter()
            .map(|view| view.count(counter))
            .sum();
        on_procs + self.counts_without_proc[counter as usize].load(Acquire)
    }

    /// How many goroutines have been spawned and have not reached `milestone`.
    pub(crate) fn short_of(&self, milestone: Counter) -> usize {
        // In this order, a goroutine that is counted as past it is counted as spawned too.
        let past = self.total(milestone);
        self.total(Counter::Spawned).saturating_sub(past) as usize
    }

    pub(crate) fn next_timer(&self) -> Nanos {
        let next = self.procs.iter().map(|slot| slot.timers.next()).min();
        next.filter(|_| !self.is_closing()).unwrap_or(Nanos::NEVER)
    }

    /// Looks at the global queue first: a thread queues its own goroutine before it takes
    /// another from there, so one of the two is seen.
    pub(crate) fn has_queued_work(&self) -> bool {
        !self.global.is_empty() || self.proc_ids().any(|proc| self.view(proc).has_work())
    }

    /// For when every P is idle: whether a goroutine is yet to run. One that stops waiting for its
    /// thread goes to the global queue, so that comes second.
    pub(crate) fn has_runnable(&self) -> bool {
        self.awaited.any() || self.has_queued_work()
    }

    /// Queues a goroutine for any P. The caller must keep `self` alive by other means than that
    /// goroutine, which may end at once.
    pub(crate) fn inject(&self, goroutine: Runnable) {
        self.global.push(goroutine);
        shim::fence(SeqCst);
        self.notify();
    }

    /// Has an idle P look for work, unless one is looking already. The caller has published the
    /// work and passed a `SeqCst` fence: see [`idle`].
    #[inline]
    pub(crate) fn notify(&self) {
        if self.idle.needs_waking() {
            self.wake_proc(Idle::wake_one);
        }
    }

    #[cold]
    fn wake_proc(&self, wake: fn(&Idle) -> Option<Box<Proc>>) {
        if let Some(proc) = wake(&self.idle) {
            self.start_worker(proc);
        }
        self.wake_monitor();
    }

    /// Called after a P has left the idle list.
    pub(crate) fn wake_monitor(&self) {
        if self.idle.take_monitor_request() {
            self.set_coarse_now(Nanos::real_now());
            self.monitor.wake();
        }
    }

    /// The other half of `notify`, for a thread that has stopped spinning or let go of its P, and
    /// may have been counted on meanwhile.
    pub(crate) fn recheck(&self) {
        self.recheck_for(Watch::Everything);
    }

    fn recheck_for(&self, watch: Watch) {
        shim::fence(SeqCst);
        if self.idle.needs_waking() && (self.has_queued_work() || self.lacks_driver(watch)) {
            self.wake_proc(Idle::wake_one);
        }
    }

    /// Whether there is something to watch, and no sleeping thread that does.
    pub(crate) fn lacks_driver(&self, watch: Watch) -> bool {
        !self.idle.has_driver()
            && match (watch, self.next_timer()) {
                (Watch::Everything, timer) => timer != Nanos::NEVER || self.poller.is_active(),
                (Watch::NearTimers, timer) => self.is_near(timer),
            }
    }

    /// `recheck` for a P that has been let go of. If it had work, it gets a thread at once.
    fn hand_off(&self, had_work: bool) {
        if had_work {
            self.wake_proc(Idle::wake_another);
        }
        self.recheck();
    }

    /// Whether the monitor could be too late in finding a driver for a timer. A model has no monitor.
    fn is_near(&self, when: Nanos) -> bool {
        const NEAR: Duration = Duration::from_millis(5);
        when != Nanos::NEVER && (shim::IS_MODEL || when < self.coarse_now().after(NEAR))
    }

    /// Sees to it that an idle P, if there is one, is up by `when`. The caller may have no P, and the
    /// monitor sleeps while none is busy.
    pub(crate) fn keep_watch_from(&self, when: Nanos) {
        shim::fence(SeqCst);
        if !self.idle.advance_watch(when) && (self.is_near(when) || self.idle.working() == 0) {
            self.notify();
        }
    }

    /// Takes a P from the thread that holds it, and offers its work to another. `view` is how the
    /// monitor found it. Returns whether it did so, and calls `announce` before the P goes on.
    pub(crate) fn evict(
        &self,
        id: ProcId,
        view: &ProcView,
        thread_limit: usize,
        announce: impl FnOnce(),
    ) -> bool {
        let Some(spare) = self.idle.evict(view, thread_limit) else {
            return false;
        };
        announce();
        let mut replacement = spare.unwrap_or_else(|| {
            let proc = Proc::new(id);
            self.views.lock().push(Arc::clone(&proc.view));
            proc
        });
        replacement.take_over(id, view, &self.global);
        self.procs[id.index()]
            .view
            .store(Arc::as_ptr(&replacement.view).cast_mut(), Release);
        let had_work = replacement.has_work();
        self.idle.add_replacement(replacement);
        self.hand_off(had_work);
        true
    }
}
