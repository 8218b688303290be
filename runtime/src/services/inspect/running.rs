//! What a dump says of a goroutine that is on a thread.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::ground::sys::{self, ThreadId, ThreadState};
use crate::sched::goroutine::Goroutine;
use crate::sched::proc::Counter;
use crate::sched::{Scheduler, ThreadInfo};

/// A running goroutine's thread, and what that is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RunInfo {
    /// What the thread was doing as the dump was taken. `None` if the system tells neither its
    /// state nor its processor time.
    pub activity: Option<Activity>,
    /// How long it has run without parking or yielding, or has been in [`blocking`](crate::blocking),
    /// to about a millisecond. `None` under `synctest`, where no time passes meanwhile.
    pub duration: Option<Duration>,
    /// The kernel's id of the thread, as `top -H`, `perf` and debuggers show it. Only on Linux,
    /// macOS and FreeBSD.
    pub thread_id: Option<u32>,
    /// The thread's name.
    pub thread_name: String,
    /// False if its P has gone on under another thread.
    pub has_proc: bool,
}

/// What the thread of a running goroutine is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Activity {
    /// It is on a processor, or waits for one.
    Computing,
    /// It sleeps in the kernel: in a system call, or on a lock that is not gopark's.
    Blocked,
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Computing => "computing",
            Self::Blocked => "blocked",
        })
    }
}

/// When the monitor first saw each P in the state that it last saw it in. A switch keeps no time.
#[derive(Default)]
pub(crate) struct LastSwitches(pub(crate) Lock<Vec<LastSwitch>>);

#[derive(Clone, Copy)]
pub(crate) struct LastSwitch {
    pub(crate) holder: Option<ThreadId>,
    pub(crate) switches: u64,
    pub(crate) seen_at: Nanos,
}

impl LastSwitches {
    pub(crate) fn of(scheduler: &Scheduler) -> &Self {
        scheduler.extensions.get_or_default()
    }
}

/// A runtime's threads, for one dump.
pub(super) struct Threads<'a> {
    scheduler: &'a Scheduler,
    /// By the addresses of their mailboxes.
    known: HashMap<usize, ThreadInfo>,
    /// Their processor times, and when those were read.
    samples: Option<(HashMap<ThreadId, Duration>, Instant)>,
}

impl<'a> Threads<'a> {
    pub(super) fn of(scheduler: &'a Scheduler) -> Self {
        Self {
            scheduler,
            known: HashMap::new(),
            samples: None,
        }
    }

    /// `None` if the goroutine has moved on.
    pub(super) fn running(&mut self, goroutine: &Goroutine) -> Option<RunInfo> {
        let (scheduler, home) = (self.scheduler, goroutine.home_address());
        if !self.known.contains_key(&home) {
            self.known = scheduler.threads.by_mailbox();
        }
        let thread = self.known.get(&home)?;
        let is_held = |&proc: &_| scheduler.view(proc).holder() == Some(thread.id);
        let proc = scheduler.proc_ids().find(is_held);
        let now = Nanos::real_now();
        let since = proc.map_or(thread.mailbox.unswitched_since(), |proc| {
            let current = (
                Some(thread.id),
                scheduler.view(proc).count(Counter::Switches),
            );
            let last = LastSwitches::of(scheduler)
                .0
                .lock()
                .get(proc.index())
                .copied();
            last.filter(|last| (last.holder, last.switches) == current)
                .map_or(now, |last| last.seen_at)
        });
        let is_real = scheduler.config.trace.clock == gopark_trace::Clock::Real;
        let (id, thread_name) = (thread.id, thread.name.clone());
        Some(RunInfo {
            activity: self.activity(id),
            duration: is_real.then(|| now.since(since)),
            thread_id: sys::kernel_thread_id(id),
            thread_name,
            has_proc: proc.is_some(),
        })
    }

    fn activity(&mut self, thread: ThreadId) -> Option<Activity> {
        match sys::thread_state(thread) {
            Some(ThreadState::Running) => Some(Activity::Computing),
            Some(ThreadState::Sleeping | ThreadState::InKernel) => Some(Activity::Blocked),
            None if thread == sys::thread_id() => Some(Activity::Computing),
            None => self.watch(thread),
        }
    }

    /// A thread whose processor time stands still is blocked. All are watched over the same span,
    /// so a dump takes only that much longer.
    fn watch(&mut self, thread: ThreadId) -> Option<Activity> {
        const SPAN: Duration = Duration::from_millis(10);
        let (times, start) = self.samples.get_or_insert_with(|| {
            let sample = |thread: &ThreadInfo| Some((thread.id, sys::cpu_time(thread.id)?));
            let times = self.known.values().filter_map(sample).collect();
            (times, Instant::now())
        });
        // One that has started since then has been running.
        let before = times.get(&thread).copied();
        loop {
            let is_over = start.elapsed() >= SPAN;
            if Some(sys::cpu_time(thread)?) > before {
                return Some(Activity::Computing);
            } else if is_over {
                return Some(Activity::Blocked);
            }
            std::thread::sleep(SPAN / 20);
        }
    }
}
