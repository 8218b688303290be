//! Choosing the next goroutine for a P.
//!
//! A busy P takes `runnext`, then its own queue, and now and then *looks* further: at its timers,
//! its descriptors and the global queue. A P that has run dry tries those, and then the other Ps
//! ([`steal`](super::steal)).
//! Goroutines that wait for the P's thread take turns with the rest.

use std::time::Duration;

use gopark_trace::ProcId;

use super::goroutine::Runnable;
use super::idle::Watch;
use super::machine::Machine;
use super::netpoll::Delivery;
use super::preempt::Flag;
use super::proc::{Counter, Proc};
use super::steal::{Thief, Watched};
use super::timers::heap::Entry;
use crate::ground::clock::Nanos;
use crate::ground::{shim, sys};

/// Schedules between looks. Prime, so as not to fall in step with a program's own rhythm.
const LOOK_PERIOD: u32 = 61;
/// The least time between a busy P's polls, each of which is a system call.
const POLL_PERIOD: Duration = Duration::from_micros(50);
/// More than this at once wait their turn, as they are then the load themselves.
const MOST_AHEAD: usize = 32;
/// For this long after a goroutine was sent to a thread, another is likely.
const LATELY: Duration = Duration::from_millis(2);
const FIRST_NAP: Duration = Duration::from_micros(25);
const LONGEST_NAP: Duration = Duration::from_micros(200);

/// Which of the goroutines that are being woken go ahead of those in the queue.
#[derive(Clone, Copy, PartialEq)]
enum Ahead {
    Sleepers,
    /// Those that waited for descriptors too.
    All,
}

/// A thread's buffers for searching.
#[derive(Default)]
pub(super) struct Search {
    due: Vec<Entry>,
    deliveries: Vec<Delivery>,
    thief: Thief,
    /// The last goroutine came from the thread's own queue, so it is the P's turn.
    took_own: bool,
    /// The coarse time at which one last did.
    took_own_at: Nanos,
}

impl Search {
    /// `None` if there is no work, or the thread has lost its P or is to give it up.
    #[inline(always)]
    pub(super) fn next(&mut self, machine: &Machine) -> Option<Runnable> {
        let mut proc = machine.try_proc()?;
        if proc.until_look > 0
            && proc.looked_at == machine.scheduler.coarse_now()
            && !proc.view.flags.any()
            && !machine.must_notify.get()
            && !machine.mailbox.queue.has_news()
            && let Some(goroutine) = proc.pop()
        {
            proc.until_look -= 1;
            shim::fence_after_rmw();
            return Some(dispatch(machine, &mut proc, goroutine));
        }
        drop(proc);
        self.next_slowly(machine)
    }

    #[inline(never)]
    fn next_slowly(&mut self, machine: &Machine) -> Option<Runnable> {
        let scheduler = &*machine.scheduler;
        // A thread that has only just got the P has its turn first.
        if scheduler.idle.is_proc_needed()
            && !machine.spinning.get()
            && is_look_due(machine, &machine.proc())
        {
            return None;
        }
        let goroutine = (self.look(machine))
            .or_else(|| self.take_turns(machine))
            .or_else(|| self.find(machine))?;
        let must_notify = machine.must_notify.replace(false);
        if !self.stop_spinning(machine) {
            shim::fence(shim::Ordering::SeqCst);
            if must_notify && machine.proc().has_work() {
                scheduler.notify();
            }
        }
        Some(dispatch(machine, &mut machine.proc(), goroutine))
    }

    /// The look, if one is due. Returns a goroutine from the global queue.
    fn look(&mut self, machine: &Machine) -> Option<Runnable> {
        let scheduler = &*machine.scheduler;
        let mut proc = machine.proc();
        let slice_over = proc.view.flags.has(Flag::SliceOver);
        if !is_look_due(machine, &proc) || proc.view.flags.has(Flag::Evicted) {
            return None;
        }
        // In a burst of blocking calls, each look is a new thread's first.
        let is_first = proc.looked_at == Nanos::NEVER;
        let is_globals_turn = proc.until_look == 0 && !is_first;
        // The queue has hardly moved in a round of the monitor.
        let is_crawling = is_first || proc.until_look >= LOOK_PERIOD - 2;
        (proc.until_look, proc.looked_at) = (LOOK_PERIOD - 1, scheduler.coarse_now());
        if slice_over {
            proc.view.flags.lower(Flag::SliceOver);
            if let Some(heir) = proc.view.take_next() {
                proc.push_back(heir, &scheduler.global);
            }
        }
        if !proc.has_work() && scheduler.global.is_empty() {
            return None;
        }
        if !proc.has_overtaken() {
            self.take_due(machine, proc.id);
            if scheduler.poller.is_active()
                && let now = Nanos::real_now()
                && now.since(proc.polled_at) >= POLL_PERIOD
            {
                proc.polled_at = now;
                scheduler.poller.collect(proc.id, &mut self.deliveries);
            }
        }
        drop(proc);
        self.deliver(
            machine,
            if is_crawling {
                Ahead::All
            } else {
                Ahead::Sleepers
            },
        );
        if let Some(overdue) = scheduler.global.pop_overdue() {
            start_slice(&machine.proc());
            return Some(overdue);
        }
        let from_global = scheduler.global.pop()?;
        // It may be the one whose slice is over. And with goroutines that run for long, a look is due
        // every time, so it would always go ahead of the others.
        let others_wait = machine.proc().view.queued() > 0 || machine.mailbox.queue.has_news();
        if slice_over || (others_wait && !is_globals_turn) {
            machine.proc().push_back(from_global, &scheduler.global);
            machine.must_notify.set(true);
            return None;
        }
        start_slice(&machine.proc());
        Some(from_global)
    }

    /// Every other goroutine is one that waits for this thread, while there are any.
    fn take_turns(&mut self, machine: &Machine) -> Option<Runnable> {
        if std::mem::take(&mut self.took_own) || machine.proc().view.flags.has(Flag::Evicted) {
            return None;
        }
        self.take_own(machine)
    }

    fn take_own(&mut self, machine: &Machine) -> Option<Runnable> {
        let queue = &machine.mailbox.queue;
        let goroutine = queue.has_news().then(|| queue.pop())??;
        (self.took_own, self.took_own_at) = (true, machine.scheduler.coarse_now());
        start_slice(&machine.proc());
        Some(goroutine)
    }

    fn find(&mut self, machine: &Machine) -> Option<Runnable> {
        let scheduler = &*machine.scheduler;
        let (mut nap, mut watched) = (FIRST_NAP, Watched::Changed);
        loop {
            let mut proc = machine.proc();
            if proc.view.flags.has(Flag::Evicted) {
                return None;
            }
            if let Some(goroutine) = proc.pop() {
                return Some(goroutine);
            }
            proc.count(Counter::Slices);
            self.take_due(machine, proc.id);
            if self.due.is_empty() {
                if let Some(goroutine) = proc.take_global(&scheduler.global, scheduler.procs.len())
                {
                    machine.must_notify.set(true);
                    return Some(goroutine);
                }
                if scheduler.poller.is_active() && !matches!(watched, Watched::Polled) {
                    share_cpu(machine, &proc);
                    self.poll_all(machine, &proc);
                }
            }
            drop(proc);
            if self.deliver(machine, Ahead::Sleepers) {
                continue;
            }
            if let Some(goroutine) = self.take_own(machine) {
                return Some(goroutine);
            }

            self.thief.end_stint(machine);
            if scheduler.idle.is_proc_needed()
                || (!machine.spinning.get() && !scheduler.idle.try_start_spinning())
            {
                return None;
            }
            machine.spinning.set(true);
            machine.proc().view.set_cpu(None);
            watched = self.thief.watch_others(machine, &mut self.due);
            match watched {
                Watched::Stolen(goroutine) => return Some(goroutine),
                Watched::Changed => {}
                Watched::Quiet => return None,
                // Nobody would end the nap for the next goroutine that is sent to this thread.
                _ if scheduler.coarse_now().since(self.took_own_at) < LATELY => {}
                _ => {
                    let timer = scheduler.next_timer().timeout();
                    let length = timer.map_or(nap, |timer| timer.min(nap));
                    if matches!(watched, Watched::Lively) && scheduler.poller.is_active() {
                        scheduler.poller.collect_any(length, &mut self.deliveries);
                    } else {
                        shim::thread::sleep(length);
                    }
                    nap = LONGEST_NAP.min(2 * nap);
                }
            }
            self.deliver(machine, Ahead::Sleepers);
        }
    }

    /// Collects the P's own events, or if it has none, everyone's.
    fn poll_all(&mut self, machine: &Machine, proc: &Proc) {
        let (scheduler, deliveries) = (&*machine.scheduler, &mut self.deliveries);
        scheduler.poller.collect(proc.id, deliveries);
        if deliveries.is_empty() && scheduler.procs.len() > 1 {
            proc.count(Counter::Polls);
            scheduler.poller.collect_others(proc.id, deliveries);
        }
    }

    fn take_due(&mut self, machine: &Machine, proc: ProcId) {
        let timers = &machine.scheduler.procs[proc.index()].timers;
        if timers.next() != Nanos::NEVER && !machine.scheduler.is_closing() {
            timers.take_due(Nanos::real_now(), &mut self.due);
        }
    }

    /// Fires the timers and events that were collected. Returns whether there were any.
    fn deliver(&mut self, machine: &Machine, ahead: Ahead) -> bool {
        if self.due.is_empty() && self.deliveries.is_empty() {
            return false;
        }
        // An alarm may block, and others rely on a spinning thread to notice their work.
        self.stop_spinning(machine);
        let before_events = machine.proc().pushed();
        for (listener, readiness) in self.deliveries.drain(..) {
            listener.ready(readiness);
        }
        let before_timers = machine.proc().pushed();
        self.due.drain(..).for_each(Entry::fire);
        if ahead == Ahead::Sleepers || !let_ahead(machine, before_events) {
            let_ahead(machine, before_timers);
        }
        true
    }

    /// Returns whether the thread was spinning, in which case it has now passed a `SeqCst` fence.
    fn stop_spinning(&mut self, machine: &Machine) -> bool {
        let was_spinning = machine.spinning.replace(false);
        if was_spinning {
            machine.scheduler.idle.stop_spinning();
            (machine.scheduler).recheck_for(match self.thief.expects_brief_stint() {
                true => Watch::NearTimers,
                false => Watch::Everything,
            });
            self.thief.begin_stint(machine);
            if machine.scheduler.poller.is_active() {
                machine.proc().view.set_cpu(sys::current_cpu());
            }
        }
        was_spinning
    }
}

/// On a busy machine two workers can end up on one processor. The kernel then stops one in the
/// middle of a request for as long as the other finds work, which is milliseconds. So a thread that
/// has run dry lets the other finish, before it takes on more.
fn share_cpu(machine: &Machine, proc: &Proc) {
    let (scheduler, cpu) = (&*machine.scheduler, sys::current_cpu());
    let is_here = |id| id != proc.id && scheduler.view(id).cpu() == cpu;
    if cpu.is_some() && scheduler.proc_ids().any(is_here) {
        proc.view.set_cpu(None);
        shim::thread::yield_now();
    }
    proc.view.set_cpu(sys::current_cpu());
}

/// Puts the goroutines that were woken since the P had `pushed` so many, if they are few, ahead of the
/// earlier ones, each of which may use a whole slice or block its thread. So that those do not
/// starve, one runs before more are woken. Returns whether any moved.
fn let_ahead(machine: &Machine, pushed: u64) -> bool {
    let mut proc = machine.proc();
    let woken = (proc.pushed() - pushed) as usize;
    let earlier = proc.view.queued().saturating_sub(woken);
    let moves = (1..=MOST_AHEAD).contains(&woken) && earlier > 0;
    if moves {
        proc.overtake(earlier, woken, &machine.scheduler.global);
    }
    moves
}

/// Every so many schedules, and after each round of the monitor, as goroutines may run for long.
fn is_look_due(machine: &Machine, proc: &Proc) -> bool {
    proc.until_look == 0
        || proc.looked_at != machine.scheduler.coarse_now()
        || proc.view.flags.has(Flag::SliceOver)
}

/// For a goroutine from outside the P's queues. It must not renew the slice of a chain through
/// `runnext`, so beside one it shares that slice.
fn start_slice(proc: &Proc) {
    if !proc.view.has_next() {
        proc.count(Counter::Slices);
    }
}

/// The last step before a goroutine runs, after a `SeqCst` fence. What the scheduler queued since
/// an eviction must not be left behind a goroutine that never stops.
#[inline]
fn dispatch(machine: &Machine, proc: &mut Proc, goroutine: Runnable) -> Runnable {
    proc.count(Counter::Switches);
    if proc.view.flags.has(Flag::Evicted) {
        proc.flush_queue(&machine.scheduler);
    }
    goroutine
}
