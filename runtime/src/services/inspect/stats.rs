//! A runtime's counters.

use std::fmt;
use std::time::Duration;

use crate::sched::Scheduler;
use crate::sched::proc::Counter;

/// A runtime's counters. They are read one after another, while it runs on.
///
/// It displays as the line that `GOPARK_SCHEDTRACE` prints.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The time since it was built.
    pub uptime: Duration,
    /// How many Ps it has.
    pub procs: usize,
    /// Ps that no thread holds.
    pub idle_procs: usize,
    /// Worker threads, whatever they are doing.
    pub threads: usize,
    /// Workers that are looking for work.
    pub spinning_threads: usize,
    /// Workers that are asleep for want of work.
    pub idle_threads: usize,
    /// Workers that run a goroutine with no P: in `blocking`, or relieved by the monitor.
    pub detached_threads: usize,
    /// Goroutines that have been spawned and have not ended.
    pub goroutines: usize,
    /// The length of the global run queue.
    pub global_queue: usize,
    /// The length of each P's run queue, with `runnext`.
    pub local_queues: Vec<usize>,
    /// Goroutines spawned so far.
    pub spawned: u64,
    /// Times that a goroutine was started or resumed.
    pub switches: u64,
    /// Times that a P took goroutines from another.
    pub steals: u64,
    /// Times that a goroutine was made to yield.
    pub preemptions: u64,
    /// Times that a P went on without its thread.
    pub handoffs: u64,
    /// Times that a goroutine resumed on another thread.
    pub migrations: u64,
    /// Times that one could not, as its stack referred to its thread's thread-locals.
    pub thread_waits: u64,
    /// Times that such a one migrated after all, with those words rewritten, as its thread stayed
    /// away.
    pub forced_migrations: u64,
    /// How many stacks the process can have, if anything but memory limits that. Nothing does, so
    /// it is always `None`.
    pub stack_limit: Option<usize>,
}

impl Stats {
    pub(crate) fn of(scheduler: &Scheduler) -> Self {
        let counts = scheduler.idle.counts();
        let views = scheduler.proc_ids().map(|id| scheduler.view(id));
        let thread_waits = scheduler.total(Counter::ThreadWaits);
        Self {
            uptime: scheduler.uptime(),
            procs: scheduler.procs.len(),
            idle_procs: scheduler.procs.len() - counts.busy_procs,
            threads: scheduler.threads.count(),
            spinning_threads: counts.spinning,
            idle_threads: counts.sleeping,
            detached_threads: counts.detached,
            goroutines: scheduler.short_of(Counter::Finished),
            global_queue: scheduler.global.len(),
            local_queues: views
                .map(|view| view.queued() + usize::from(view.has_next()))
                .collect(),
            spawned: scheduler.total(Counter::Spawned),
            switches: (scheduler.total(Counter::Switches)).saturating_sub(thread_waits),
            steals: scheduler.total(Counter::Steals),
            preemptions: scheduler.total(Counter::Preemptions),
            handoffs: scheduler.total(Counter::Handoffs),
            migrations: scheduler.total(Counter::Migrations),
            thread_waits,
            forced_migrations: scheduler.total(Counter::ForcedMigrations),
            stack_limit: None,
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "SCHED {}ms: procs={} idleprocs={}",
            self.uptime.as_millis(),
            self.procs,
            self.idle_procs
        )?;
        write!(
            f,
            " threads={} spinningthreads={} idlethreads={} detachedthreads={}",
            self.threads, self.spinning_threads, self.idle_threads, self.detached_threads
        )?;
        write!(f, " runqueue={} [", self.global_queue)?;
        self.local_queues
            .iter()
            .try_for_each(|length| write!(f, " {length}"))?;
        write!(
            f,
            " ] goroutines={} spawned={} switches={} steals={} preemptions={} handoffs={}",
            self.goroutines,
            self.spawned,
            self.switches,
            self.steals,
            self.preemptions,
            self.handoffs
        )?;
        write!(
            f,
            " migrations={} threadwaits={} forcedmigrations={}",
            self.migrations, self.thread_waits, self.forced_migrations
        )
    }
}
