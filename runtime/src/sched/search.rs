//! Choosing the next goroutine for a P.
//!
//! A busy P takes `runnext`, then its own queue, and now and then *looks* further: at its timers,
//! its descriptors and the global queue. A P that has run dry tries those, and then the other Ps.
//! Goroutines that wait for the P's thread take turns with the rest.
//!
//! A thief is patient. Moving a goroutine to another core costs more than a short wait, and two
//! goroutines that talk to each other are fastest on one. So unless a queue is long, the thief
//! watches it for a few microseconds and takes only what was left waiting all that time. When the
//! other Ps are getting through their work, the thief naps. It still counts as spinning, so they
//! make no system call to wake it.

use std::time::Duration;

use gopark_trace::{EventKind, ProcId};

use super::goroutine::Runnable;
use super::hook;
use super::machine::{self, Machine};
use super::netpoll::Delivery;
use super::preempt::Flag;
use super::proc::{Counter, Proc, ProcView};
use super::timers::heap::Entry;
use crate::ground::clock::Nanos;
use crate::ground::shim;

/// Schedules between looks. Prime, so as not to fall in step with a program's own rhythm.
const LOOK_PERIOD: u32 = 61;
/// The least time between a busy P's polls, each of which is a system call.
const POLL_PERIOD: Duration = Duration::from_micros(50);
const PATIENCE: Duration = Duration::from_micros(10);
/// A queue this long is robbed at once.
const LONG_QUEUE: usize = 16;
/// More than this at once wait their turn, as they are then the load themselves.
const MOST_SLEEPERS_AHEAD: usize = 32;
/// For this long after a goroutine was sent to a thread, another is likely.
const LATELY: Duration = Duration::from_millis(2);
const FIRST_NAP: Duration = Duration::from_micros(25);
const LONGEST_NAP: Duration = Duration::from_micros(200);

/// A thread's buffers for searching.
#[derive(Default)]
pub(super) struct Search {
    due: Vec<Entry>,
    deliveries: Vec<Delivery>,
    samples: Vec<Sample>,
    /// The last goroutine came from the thread's own queue, so it is the P's turn.
    took_own: bool,
    /// The coarse time at which one last did.
    took_own_at: Nanos,
}

/// Another P at the start of a thief's watch.
struct Sample {
    proc: ProcId,
    queued: usize,
    has_next: bool,
    slices: u64,
    switches: u64,
}

/// What came of watching the other Ps.
enum Watched {
    Stolen(Runnable),
    /// Something has come up, here or there, so search again.
    Changed,
    /// They have work, and are quick to get to it.
    Lively,
    Quiet,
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
        if !stop_spinning(machine) {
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
        let is_globals_turn = proc.until_look == 0;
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
        }
        if scheduler.poller.is_active() {
            let now = Nanos::real_now();
            if now.since(proc.polled_at) >= POLL_PERIOD {
                proc.polled_at = now;
                scheduler.poller.collect(proc.id, &mut self.deliveries);
            }
        }
        drop(proc);
        self.deliver(machine);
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
        let mut nap = FIRST_NAP;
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
                if scheduler.poller.is_active() {
                    scheduler.poller.collect(proc.id, &mut self.deliveries);
                }
            }
            drop(proc);
            if self.deliver(machine) {
                continue;
            }
            if let Some(goroutine) = self.take_own(machine) {
                return Some(goroutine);
            }

            if scheduler.idle.is_proc_needed()
                || (!machine.spinning.get() && !scheduler.idle.try_start_spinning())
            {
                return None;
            }
            machine.spinning.set(true);
            match self.watch_others(machine) {
                Watched::Stolen(goroutine) => return Some(goroutine),
                Watched::Changed => {}
                Watched::Quiet => return None,
                // Nobody would end the nap for the next goroutine that is sent to this thread.
                Watched::Lively if scheduler.coarse_now().since(self.took_own_at) < LATELY => {}
                Watched::Lively => {
                    self.nap(machine, nap);
                    nap = LONGEST_NAP.min(2 * nap);
                }
            }
            self.deliver(machine);
        }
    }

    fn take_due(&mut self, machine: &Machine, proc: ProcId) {
        let timers = &machine.scheduler.procs[proc.index()].timers;
        if timers.next() != Nanos::NEVER && !machine.scheduler.is_closing() {
            timers.take_due(Nanos::real_now(), &mut self.due);
        }
    }

    /// Fires the timers and events that were collected. Returns whether there were any.
    fn deliver(&mut self, machine: &Machine) -> bool {
        if self.due.is_empty() && self.deliveries.is_empty() {
            return false;
        }
        // An alarm may block, and others rely on a spinning thread to notice their work.
        stop_spinning(machine);
        for (listener, readiness) in self.deliveries.drain(..) {
            listener.ready(readiness);
        }
        let earlier = machine.proc().view.queued();
        self.due.drain(..).for_each(Entry::fire);
        if earlier > 0 {
            let_sleepers_ahead(machine, earlier);
        }
        true
    }

    fn watch_others(&mut self, machine: &Machine) -> Watched {
        let scheduler = &*machine.scheduler;
        let (me, count) = (machine.proc_id(), scheduler.procs.len());
        let start = Nanos::real_now();
        let first = machine::random() as usize % count;
        self.samples.clear();
        for id in scheduler
            .proc_ids()
            .cycle()
            .skip(first)
            .take(count)
            .filter(|&id| id != me)
        {
            let view = scheduler.view(id);
            let sample = Sample::of(id, view);
            let is_open = sample.queued >= LONG_QUEUE || view.holder().is_none();
            if is_open && let Some(goroutine) = steal(machine, id, StealFrom::Any) {
                return Watched::Stolen(goroutine);
            }
            if !scheduler.is_closing() {
                scheduler.procs[id.index()]
                    .timers
                    .take_due(start, &mut self.due);
            }
            if !self.due.is_empty() {
                return Watched::Changed;
            }
            self.samples.push(sample);
        }
        if scheduler.poller.is_active() && count > 1 {
            scheduler
                .poller
                .collect_any(Duration::ZERO, &mut self.deliveries);
            if !self.deliveries.is_empty() {
                return Watched::Changed;
            }
        }

        let until = start.after(PATIENCE);
        while Nanos::real_now() < until {
            if !scheduler.global.is_empty() || machine.mailbox.queue.has_news() {
                return Watched::Changed;
            }
            (0..8).for_each(|_| shim::spin_loop());
        }

        let mut verdict = Watched::Quiet;
        for before in &self.samples {
            let now = Sample::of(before.proc, scheduler.view(before.proc));
            let (slices, switches) = (
                now.slices.wrapping_sub(before.slices),
                now.switches.wrapping_sub(before.switches),
            );
            let from = if before.has_next && switches == 0 {
                Some(StealFrom::Any)
            } else {
                (slices < before.queued as u64).then_some(StealFrom::Queued)
            };
            if let Some(goroutine) = from.and_then(|from| steal(machine, before.proc, from)) {
                return Watched::Stolen(goroutine);
            }
            if switches > 1 {
                verdict = Watched::Lively;
            } else if (now.has_next || now.queued > 0) && matches!(verdict, Watched::Quiet) {
                verdict = Watched::Changed;
            }
        }
        verdict
    }

    fn nap(&mut self, machine: &Machine, longest: Duration) {
        let scheduler = &*machine.scheduler;
        let nap = scheduler
            .next_timer()
            .timeout()
            .map_or(longest, |timer| timer.min(longest));
        if scheduler.poller.is_active() {
            scheduler.poller.collect_any(nap, &mut self.deliveries);
        } else {
            shim::thread::sleep(nap);
        }
    }
}

impl Sample {
    fn of(proc: ProcId, view: &ProcView) -> Self {
        Self {
            proc,
            switches: view.count(Counter::Switches),
            slices: view.count(Counter::Slices),
            has_next: view.has_next(),
            queued: view.queued(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum StealFrom {
    Queued,
    /// `runnext` too, if the queue is empty.
    Any,
}

fn steal(machine: &Machine, victim: ProcId, from: StealFrom) -> Option<Runnable> {
    let view = machine.scheduler.view(victim);
    let stolen = machine.proc().steal_half(view);
    let (goroutine, count) = match stolen {
        None if from == StealFrom::Any => (view.take_next()?, 1),
        stolen => stolen?,
    };
    machine.count(Counter::Steals);
    hook::emit(&machine.scheduler, || EventKind::Steal { victim, count });
    Some(goroutine)
}

/// Puts the few goroutines that timers have just woken ahead of the `earlier` ones, each of which
/// may use a whole slice. So that those do not starve, one runs before the next timers fire.
fn let_sleepers_ahead(machine: &Machine, earlier: usize) {
    let mut proc = machine.proc();
    if let woken @ 1..=MOST_SLEEPERS_AHEAD = proc.view.queued().saturating_sub(earlier) {
        proc.overtake(earlier, woken, &machine.scheduler.global);
    }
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

/// Returns whether the thread was spinning, in which case it has now passed a `SeqCst` fence.
fn stop_spinning(machine: &Machine) -> bool {
    let was_spinning = machine.spinning.replace(false);
    if was_spinning {
        machine.scheduler.idle.stop_spinning();
        machine.scheduler.recheck();
    }
    was_spinning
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
