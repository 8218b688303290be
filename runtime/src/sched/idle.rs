//! Idle Ps and sleeping threads, and why no wake-up is lost.
//!
//! A thread that holds a P and is looking for work is *spinning*. Whoever makes work
//!
//! 1. publishes it, fences, and
//! 2. wakes a thread if a P is idle and nobody is spinning. That thread starts out spinning.
//!
//! A thread that stops spinning, or lets go of its P,
//!
//! 1. updates the counts, fences, and
//! 2. looks at every queue once more, and wakes a thread (perhaps itself) if there is work.
//!
//! Each side writes before it reads, so one of them sees the other. While one thread spins, making
//! work costs no system call.
//!
//! One sleeping thread is the *driver*: it sleeps only until the earliest timer of any P, and in
//! the poller. Timers meet it in the same way. The driver publishes "for ever", fences and reads
//! the timers; whoever sets a timer publishes it, fences and reads when the driver will wake.
//!
//! Waking a thread just to drive costs more than a light request does. So a thread that expects to
//! be back in a moment calls for a driver only if a timer is near, and so does whoever sets a timer
//! while a P is busy. The monitor, which is then awake, makes up for both within two rounds.

use std::collections::VecDeque;
use std::sync::Arc;

use super::mailbox::{Mail, Mailbox};
use super::preempt::Flag;
use super::proc::{Proc, ProcView};
use crate::ground::clock::Nanos;
use crate::ground::shim::{self, AtomicBool, AtomicU64, AtomicUsize, Lock, Ordering::*};

const NO_DRIVER: u64 = u64::MAX;

pub(crate) struct Idle {
    /// The length of `State::procs`.
    idle_procs: AtomicUsize,
    spinning: AtomicUsize,
    /// When the driver wakes by itself. Written under the lock.
    watch_until: AtomicU64,
    /// The monitor sleeps, and is to be woken by whoever takes an idle P. Set under the lock.
    monitor_asleep: AtomicBool,
    /// `State::needing_procs` is not empty.
    proc_needed: AtomicBool,
    procs: usize,
    state: Lock<State>,
}

#[derive(Default)]
#[expect(clippy::vec_box, reason = "a `Proc` changes hands as one pointer")]
struct State {
    procs: Vec<Box<Proc>>,
    /// Evicted `Proc`s that their threads have given back.
    spares: Vec<Box<Proc>>,
    /// The most recent last. The driver is not among them.
    sleepers: Vec<Arc<Mailbox>>,
    driver: Option<Arc<Mailbox>>,
    /// Former sleepers that get the next Ps. While there are any, no P is idle.
    needing_procs: VecDeque<Arc<Mailbox>>,
    /// Threads that run on without a P: evicted, or in `blocking`.
    detached: usize,
    /// Grows whenever a P leaves the idle list.
    activations: u64,
    stopped: bool,
}

/// What a thread gives up when it stops running goroutines.
pub(super) enum Holding {
    Proc(Box<Proc>),
    /// Its place among the detached threads, and the `Proc` that it was evicted with, emptied.
    Detached(Option<Box<Proc>>),
    Nothing,
}

/// What an idle P must not be left without a driver for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Watch {
    Everything,
    NearTimers,
}

/// A consistent look at the counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) busy_procs: usize,
    pub(crate) spinning: usize,
    pub(crate) sleeping: usize,
    pub(crate) detached: usize,
    pub(crate) activations: u64,
}

impl Idle {
    #[expect(clippy::vec_box, reason = "a `Proc` changes hands as one pointer")]
    pub(super) fn new(mut procs: Vec<Box<Proc>>) -> Self {
        procs.reverse();
        Self {
            idle_procs: AtomicUsize::new(procs.len()),
            spinning: AtomicUsize::new(0),
            watch_until: AtomicU64::new(NO_DRIVER),
            monitor_asleep: AtomicBool::new(false),
            proc_needed: AtomicBool::new(false),
            procs: procs.len(),
            state: Lock::new(State {
                procs,
                ..State::default()
            }),
        }
    }

    #[inline]
    pub(super) fn needs_waking(&self) -> bool {
        self.spinning.load(Relaxed) == 0 && self.idle_procs.load(Relaxed) != 0
    }

    /// How many Ps are neither idle nor looking for work.
    #[inline]
    pub(crate) fn working(&self) -> usize {
        let resting = self.idle_procs.load(Relaxed) + self.spinning.load(Relaxed);
        self.procs.saturating_sub(resting)
    }

    pub(super) fn has_driver(&self) -> bool {
        self.watch_until.load(Relaxed) != NO_DRIVER
    }

    pub(crate) fn counts(&self) -> Counts {
        let state = self.state.lock();
        Counts {
            busy_procs: self.procs - state.procs.len(),
            spinning: self.spinning.load(Relaxed),
            sleeping: state.sleepers.len() + usize::from(state.driver.is_some()),
            detached: state.detached,
            activations: state.activations,
        }
    }

    fn pop_proc(&self, state: &mut State) -> Option<Box<Proc>> {
        let proc = state.procs.pop_if(|_| !state.stopped)?;
        state.activations += 1;
        self.idle_procs.store(state.procs.len(), Relaxed);
        Some(proc)
    }

    fn push_proc(&self, state: &mut State, proc: Box<Proc>) {
        proc.view.set_holder(None);
        proc.view.flags.lower(Flag::SliceOver);
        if let Some(thread) = state.needing_procs.pop_front() {
            (self.proc_needed).store(!state.needing_procs.is_empty(), Relaxed);
            self.spinning.fetch_add(1, SeqCst);
            return thread.deliver(Mail::Spin(proc));
        }
        state.procs.push(proc);
        self.idle_procs.store(state.procs.len(), Relaxed);
    }

    fn pop_driver(&self, state: &mut State) -> Option<Arc<Mailbox>> {
        self.watch_until.store(NO_DRIVER, Relaxed);
        state.driver.take()
    }

    /// Sets an idle P spinning, unless one already is. Returns it if no thread was asleep: the
    /// caller must start one.
    pub(super) fn wake_one(&self) -> Option<Box<Proc>> {
        self.spinning.compare_exchange(0, 1, SeqCst, Relaxed).ok()?;
        self.wake_spinner()
    }

    /// As `wake_one`, whoever is spinning: that thread may be taking a nap.
    pub(super) fn wake_another(&self) -> Option<Box<Proc>> {
        self.spinning.fetch_add(1, SeqCst);
        self.wake_spinner()
    }

    fn wake_spinner(&self) -> Option<Box<Proc>> {
        let mut state = self.state.lock();
        let Some(proc) = self.pop_proc(&mut state) else {
            // Under the lock, so that a P which goes idle later finds nobody spinning.
            self.spinning.fetch_sub(1, SeqCst);
            return None;
        };
        let Some(sleeper) = state.sleepers.pop().or_else(|| self.pop_driver(&mut state)) else {
            return Some(proc);
        };
        drop(state);
        sleeper.deliver(Mail::Spin(proc));
        None
    }

    /// Wakes one particular thread, if it is a sleeper, with the next P that is or goes idle.
    pub(super) fn wake(&self, thread: &Arc<Mailbox>) {
        let is_it = |sleeper: &Arc<Mailbox>| Arc::ptr_eq(sleeper, thread);
        let mut state = self.state.lock();
        if state.driver.as_ref().is_some_and(is_it) {
            self.pop_driver(&mut state);
        } else if let Some(index) = state.sleepers.iter().rposition(is_it) {
            state.sleepers.remove(index);
        } else {
            return;
        }
        if let Some(proc) = self.pop_proc(&mut state) {
            self.spinning.fetch_add(1, SeqCst);
            drop(state);
            thread.deliver(Mail::Spin(proc));
        } else {
            state.needing_procs.push_back(Arc::clone(thread));
            self.proc_needed.store(true, Relaxed);
        }
    }

    /// Whether a thread has work that only it can do, and no P.
    #[inline]
    pub(crate) fn is_proc_needed(&self) -> bool {
        self.proc_needed.load(Relaxed)
    }

    /// More spinners than half the working Ps would only get in each other's way.
    pub(super) fn try_start_spinning(&self) -> bool {
        let spinning = self.spinning.load(Relaxed);
        let allowed = 2 * spinning <= self.working()
            && spinning < crate::ground::sys::cpu_count().div_ceil(2);
        if allowed {
            self.spinning.fetch_add(1, SeqCst);
        }
        allowed
    }

    /// To be followed by `Scheduler::recheck`.
    pub(super) fn stop_spinning(&self) {
        self.spinning.fetch_sub(1, SeqCst);
    }

    /// Gives up `holding`, and enlists `sleeper` for the next mail. To be followed by
    /// `Scheduler::recheck`. A `Proc` that turns out to be evicted comes back, and nothing is done.
    pub(super) fn leave(
        &self,
        holding: Holding,
        sleeper: Option<&Arc<Mailbox>>,
    ) -> Result<(), Box<Proc>> {
        let mut state = self.state.lock();
        match holding {
            Holding::Proc(proc) if proc.view.flags.has(Flag::Evicted) => return Err(proc),
            Holding::Proc(proc) => self.push_proc(&mut state, proc),
            Holding::Detached(spare) => {
                state.detached -= 1;
                if let Some(spare) = spare {
                    spare.view.set_holder(None);
                    spare.view.flags.lower(Flag::SliceOver);
                    spare.view.flags.lower(Flag::Evicted);
                    state.spares.push(spare);
                }
            }
            Holding::Nothing => {}
        }
        match sleeper.cloned() {
            Some(sleeper) if state.stopped => sleeper.deliver(Mail::Exit),
            Some(sleeper) if state.driver.is_none() && !state.procs.is_empty() => {
                state.driver = Some(sleeper);
                self.watch_until.store(Nanos::NEVER.to_bits(), Relaxed);
            }
            sleeper => state.sleepers.extend(sleeper),
        }
        Ok(())
    }

    /// If `me` is the driver, publishes and returns when it has to wake.
    pub(super) fn plan_watch(
        &self,
        me: &Arc<Mailbox>,
        next_timer: impl FnOnce() -> Nanos,
    ) -> Option<Nanos> {
        let state = self.state.lock();
        state
            .driver
            .as_ref()
            .filter(|driver| Arc::ptr_eq(driver, me))?;
        self.watch_until.store(Nanos::NEVER.to_bits(), Relaxed);
        shim::fence(SeqCst);
        let until = next_timer();
        self.watch_until.store(until.to_bits(), Relaxed);
        Some(until)
    }

    /// Has the driver plan again if it would sleep past `when`. Returns whether there is one.
    pub(super) fn advance_watch(&self, when: Nanos) -> bool {
        match self.watch_until.load(Relaxed) {
            NO_DRIVER => return false,
            until if until <= when.to_bits() => return true,
            _ => {}
        }
        let state = self.state.lock();
        let Some(driver) = state.driver.clone() else {
            return false;
        };
        self.watch_until.fetch_min(when.to_bits(), Relaxed);
        drop(state);
        driver.nudge();
        true
    }

    /// For a driver that woke to an event: a P to spin with. With none idle it becomes a plain
    /// sleeper, since busy Ps see to their own events.
    pub(super) fn end_watch(&self, me: &Arc<Mailbox>) -> Option<Box<Proc>> {
        let mut state = self.state.lock();
        state
            .driver
            .as_ref()
            .filter(|driver| Arc::ptr_eq(driver, me))?;
        let me = self.pop_driver(&mut state);
        let proc = self.pop_proc(&mut state);
        if proc.is_some() {
            self.spinning.fetch_add(1, SeqCst);
        } else {
            state.sleepers.extend(me);
        }
        proc
    }

    fn may_detach(&self, state: &State, thread_limit: usize) -> bool {
        self.procs + state.detached < thread_limit
    }

    /// Lets the caller run on without its P. The `Proc` comes back if it is evicted already, or
    /// if that would take one thread too many. To be followed by `Scheduler::recheck`.
    pub(super) fn detach(&self, proc: Box<Proc>, thread_limit: usize) -> Result<(), Box<Proc>> {
        let mut state = self.state.lock();
        if proc.view.flags.has(Flag::Evicted) || !self.may_detach(&state, thread_limit) {
            return Err(proc);
        }
        state.detached += 1;
        self.push_proc(&mut state, proc);
        Ok(())
    }

    /// Undoes `detach`, if a P is idle.
    pub(super) fn reattach(&self) -> Option<Box<Proc>> {
        let mut state = self.state.lock();
        self.pop_proc(&mut state).inspect(|_| state.detached -= 1)
    }

    /// Takes a P for a runtime that has no threads of its own.
    pub(crate) fn take_proc(&self) -> Option<Box<Proc>> {
        self.pop_proc(&mut self.state.lock())
    }

    /// Under the lock, so that no flag stays raised on an idle P.
    pub(crate) fn end_slice(&self, view: &ProcView) {
        let _state = self.state.lock();
        if view.holder().is_some() {
            view.flags.raise(Flag::SliceOver);
        }
    }

    /// Marks a held P as evicted, and returns a spare `Proc` if there is one.
    pub(super) fn evict(&self, view: &ProcView, thread_limit: usize) -> Option<Option<Box<Proc>>> {
        let mut state = self.state.lock();
        if view.holder().is_none() || !self.may_detach(&state, thread_limit) {
            return None;
        }
        state.detached += 1;
        view.evictions.fetch_add(1, Relaxed);
        view.flags.raise(Flag::Evicted);
        Some(state.spares.pop())
    }

    /// To be followed by `Scheduler::recheck`.
    pub(super) fn add_replacement(&self, proc: Box<Proc>) {
        self.push_proc(&mut self.state.lock(), proc);
    }

    /// Asks for the monitor to be woken when a P next gets busy, if none has since `activations`.
    pub(crate) fn let_monitor_sleep(&self, activations: u64) -> bool {
        let state = self.state.lock();
        let calm = state.procs.len() == self.procs && state.activations == activations;
        self.monitor_asleep.store(calm, Relaxed);
        calm
    }

    pub(super) fn take_monitor_request(&self) -> bool {
        self.monitor_asleep.load(Relaxed) && self.monitor_asleep.swap(false, Relaxed)
    }

    /// If no thread runs a goroutine, and no P has been busy since `activations`, tells all
    /// threads to exit and returns the `Proc`s.
    #[expect(clippy::vec_box, reason = "a `Proc` changes hands as one pointer")]
    pub(crate) fn try_stop(&self, activations: u64) -> Option<Vec<Box<Proc>>> {
        let mut state = self.state.lock();
        if state.procs.len() < self.procs || state.detached > 0 || state.activations != activations
        {
            return None;
        }
        state.stopped = true;
        for sleeper in self.pop_driver(&mut state).iter().chain(&state.sleepers) {
            sleeper.deliver(Mail::Exit);
        }
        state.sleepers.clear();
        Some(std::mem::take(&mut state.procs))
    }
}
