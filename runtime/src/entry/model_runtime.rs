//! A runtime for the models: real workers and real goroutines, with no monitor and no poller.
//!
//! The monitor would in time make up for many a lost wake-up, and so hide it. A model plays the
//! monitor itself, at the moments that loom chooses.

use std::fmt;
use std::panic::Location;
use std::ptr::NonNull;
use std::sync::Arc;

use gopark_trace::ProcId;

use super::Runtime;
use crate::ground::shim::explorer::{end_stalls, settle, wind_down};
use crate::ground::stack::{GuardKind, mappings};
use crate::ground::sys::memory::page_size;
use crate::sched::Scheduler;
use crate::sched::goroutine::{Runnable, arena, trim};
use crate::sched::netpoll::Poller;
use crate::sched::proc::Counter;
use crate::services::monitor::shutdown;
use crate::services::spans;
use crate::services::spawn::{self, JoinHandle, Spawn};

/// So large that a slab has one stack, and an execution sets up no guards that it does not use.
const STACK_SIZE: usize = 16 << 20;

/// A runtime inside a model. Dropping it ends the exploration, and checks that every goroutine
/// ends and every P comes back.
pub struct ModelRuntime(Arc<Scheduler>);

impl ModelRuntime {
    /// A runtime whose Ps are all idle, and which has no thread yet.
    pub fn new(procs: usize) -> Self {
        Self::with_guards(procs, GuardKind::best())
    }

    /// One whose guards can be taken away.
    pub fn with_mprotect_guards(procs: usize) -> Self {
        mappings::set_limit(usize::MAX);
        Self::with_guards(procs, GuardKind::Protection)
    }

    /// The same, where one guard makes them scarce.
    pub fn with_scarce_guards(procs: usize) -> Self {
        mappings::set_limit(1);
        Self::with_guards(procs, GuardKind::Protection)
    }

    fn with_guards(procs: usize, guards: GuardKind) -> Self {
        let builder = Runtime::builder().procs(procs).stack_size(STACK_SIZE);
        let mut config = builder.check().expect("the settings are valid");
        config.guards = guards;
        let scheduler = Scheduler::new(config, Poller::default(), spans::new_observer);
        Self(scheduler.expect("no trace is asked for"))
    }

    /// Spawns from outside, as a `Handle` does.
    #[track_caller]
    pub fn spawn<T: Send + 'static>(
        &self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        spawn::spawn_outside(&self.0, Spawn::at(Location::caller()), f)
    }

    /// Takes the first P from its thread, as the monitor does. Returns whether a thread had it.
    pub fn evict(&self) -> bool {
        let view = self.0.view(ProcId::FIRST);
        self.0.evict(ProcId::FIRST, view, usize::MAX, || {})
    }

    /// Tells the first P that its time slice is over, as the monitor does.
    pub fn end_slice(&self) {
        self.0.idle.end_slice(self.0.view(ProcId::FIRST));
    }

    /// Drops the runtime as the monitor would, with a round at each moment that loom chooses.
    /// Calls `stopped` at once when no goroutine will run again.
    pub fn shut_down(self, stopped: impl FnOnce()) {
        // SAFETY: this moves the one field out of a value that is never dropped.
        let scheduler = unsafe { std::ptr::read(&std::mem::ManuallyDrop::new(self).0) };
        scheduler.start_closing();
        let procs = loop {
            let activations = scheduler.idle.counts().activations;
            if scheduler.idle.let_monitor_sleep(activations)
                && !scheduler.has_queued_work()
                && let Some(procs) = shutdown::try_stop(&scheduler, activations)
            {
                break procs;
            }
            settle();
        };
        wind_down();
        stopped();
        scheduler.join_threads();
        for mut proc in procs {
            proc.flush_caches(&scheduler);
        }
        // Every execution must start from the same arena.
        arena::for_each(&scheduler, |goroutine| {
            // SAFETY: it is abandoned, and the model is through with whatever it waited for.
            let abandoned = unsafe { Runnable::from_raw(NonNull::from(&**goroutine)) };
            assert!(abandoned.is_abandoned() && abandoned.release().is_none());
        });
        shutdown::finish(&scheduler);
        arena::trim();
    }

    /// Begins the drop, and abandons the parked goroutines at once, as the monitor does when a
    /// thread holds the drop up. To be followed by `shut_down`.
    pub fn abandon_parked(&self) {
        self.0.start_closing();
        shutdown::abandon_goroutines(&self.0);
        self.0.finish_closing();
    }

    /// Declares every thread that keeps a goroutine waiting to be away, as the monitor does.
    pub fn give_up_on_threads(&self) {
        self.0.awaited.review(&self.0, |_, _| true);
    }

    /// Takes every guard that it can, as a thread that is short of mappings does. Returns how many.
    pub fn disarm(&self) -> usize {
        let mut taken = 0;
        arena::for_each(&self.0, |goroutine| {
            taken += usize::from(goroutine.disarm())
        });
        taken
    }

    /// Makes a pass over its goroutines, which trims the stacks of those parked since the last.
    pub fn trim_stacks(&self) {
        arena::for_each(&self.0, |goroutine| _ = trim::visit([&**goroutine]));
    }

    /// Whether the goroutine's stack that the caller is on has a guard from `mprotect`.
    pub fn is_guarded() -> bool {
        let here = std::ptr::from_ref(&std::hint::black_box(0_u8)).addr();
        mappings::has_guard_in(here - STACK_SIZE - page_size()..here)
    }

    /// Runs `f` on the stack of each parked goroutine, as a dump with backtraces does.
    pub fn inspect(&self, mut f: impl FnMut()) {
        arena::for_each(&self.0, |goroutine| {
            goroutine.inspect(self.0.config.stack_size, |_| f());
        });
    }
}

impl Drop for ModelRuntime {
    fn drop(&mut self) {
        let scheduler = &self.0;
        wind_down();
        settle();
        let spinning = scheduler.idle.counts().spinning;
        assert_eq!(spinning, 0, "a thread at rest is counted as spinning");
        end_stalls();
        settle();
        let counts = scheduler.idle.counts();
        let procs = scheduler.idle.try_stop(counts.activations);
        let procs = procs.unwrap_or_else(|| panic!("a P or a thread is lost: {counts:?}"));
        scheduler.join_threads();
        for mut proc in procs {
            proc.flush_caches(scheduler);
        }
        assert_eq!(
            scheduler.short_of(Counter::Retired),
            0,
            "goroutines are left"
        );
        shutdown::finish(scheduler);
        // Every execution must start from the same arena.
        arena::trim();
    }
}

impl fmt::Debug for ModelRuntime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ModelRuntime").finish_non_exhaustive()
    }
}
