//! What a P that has run dry takes from the others, and when.
//!
//! Moving a goroutine to another core costs more than a short wait, and goroutines that only talk
//! to each other are fastest on one. So unless a queue is long, a thief watches it for a while and
//! takes only what was left waiting all that time. How long it watches depends on the recent past:
//!
//! | The thief is | When | It takes what has waited |
//! | --- | --- | --- |
//! | Eager | For a moment after it has run, or seen, goroutines that work for microseconds at a time and do not get in each other's way | Longer than a waker needs to park |
//! | Patient | Otherwise | Longer than it takes to fill a channel's buffer |
//!
//! When the other Ps are getting through their work, the thief naps. It still counts as spinning,
//! so they make no system call to wake it.

use std::time::Duration;

use gopark_trace::{EventKind, ProcId};

use super::goroutine::Runnable;
use super::hook;
use super::machine::{self, Machine};
use super::proc::{Counter, ProcView};
use super::timers::heap::Entry;
use crate::ground::clock::Nanos;
use crate::ground::shim;

const PATIENCE: Duration = Duration::from_micros(10);
const EAGER_PATIENCE: Duration = Duration::from_nanos(400);
/// A run of this length is worth the move to another core.
const LONG_RUN: Duration = Duration::from_micros(3);
/// After this, waking the thread again would have been cheaper than spinning.
const LONGEST_EAGERNESS: Duration = Duration::from_micros(50);
/// A queue this long is robbed at once.
const LONG_QUEUE: usize = 16;
/// An event can wait this long for a thread better than it can for another to be woken.
const BRIEF: Duration = Duration::from_micros(200);
/// Ps that poll this often need no help with it.
const POLL_GAP: Duration = Duration::from_micros(40);

#[derive(Default)]
pub(super) struct Thief {
    samples: Vec<Sample>,
    stint: Option<Stint>,
    eager_until: Nanos,
    was_brief: bool,
    /// The end of the last watch, and how often the other Ps had polled by then.
    polls: (Nanos, u64),
}

/// The start of a thread's work between two spells of spinning.
struct Stint {
    start: Nanos,
    switches: u64,
    collisions: u64,
}

/// Another P at the start of a watch.
struct Sample {
    proc: ProcId,
    queued: usize,
    has_next: bool,
    slices: u64,
    switches: u64,
}

/// What came of watching the other Ps. Each of the last four outweighs those after it.
pub(super) enum Watched {
    Stolen(Runnable),
    /// Something has come up, here or there, so search again.
    Changed,
    /// They have little to do, and see to all descriptors in between.
    Polled,
    /// They have work, and are quick to get to it.
    Lively,
    Quiet,
}

impl Thief {
    pub(super) fn begin_stint(&mut self, machine: &Machine) {
        self.stint = Some(Stint {
            start: Nanos::real_now(),
            switches: machine.proc().view.count(Counter::Switches),
            collisions: shim::collisions(),
        });
    }

    pub(super) fn end_stint(&mut self, machine: &Machine) {
        let Some(stint) = self.stint.take() else {
            return;
        };
        let switches = machine.proc().view.count(Counter::Switches);
        let runs @ 1.. = switches.wrapping_sub(stint.switches) as u32 else {
            return;
        };
        let now = Nanos::real_now();
        let (length, collisions) = (
            now.since(stint.start),
            shim::collisions() - stint.collisions,
        );
        self.was_brief = length < BRIEF;
        // Two that arrive at one channel together collide once.
        let paid = length / runs >= LONG_RUN && collisions <= runs.into();
        self.eager_until = match paid && !shim::IS_MODEL {
            true => now.after(LONGEST_EAGERNESS.min(2 * length / runs)),
            false => Nanos::ZERO,
        };
    }

    /// Whether the thread will probably be back from its next stint in a moment.
    pub(super) fn expects_brief_stint(&self) -> bool {
        self.was_brief
    }

    /// Moves the other Ps' timers that are due to `due`.
    pub(super) fn watch_others(&mut self, machine: &Machine, due: &mut Vec<Entry>) -> Watched {
        let scheduler = &*machine.scheduler;
        let (me, count) = (machine.proc_id(), scheduler.procs.len());
        let start = Nanos::real_now();
        let first = machine::random() as usize % count;
        self.samples.clear();
        let all = scheduler.proc_ids().cycle().skip(first).take(count);
        for id in all.filter(|&id| id != me) {
            let view = scheduler.view(id);
            let sample = Sample::of(id, view);
            let is_open = sample.queued >= LONG_QUEUE || view.holder().is_none();
            if is_open && let Some(goroutine) = steal(machine, id, StealFrom::Any) {
                return Watched::Stolen(goroutine);
            }
            if !scheduler.is_closing() {
                scheduler.procs[id.index()].timers.take_due(start, due);
            }
            if !due.is_empty() {
                return Watched::Changed;
            }
            self.samples.push(sample);
        }
        if scheduler.idle.working() == 0 {
            return Watched::Quiet;
        }

        if start.since(self.polls.0) > 2 * BRIEF {
            self.polls = (start, self.count_polls(machine));
        }
        let is_eager = start < self.eager_until;
        let until = start.after(if is_eager { EAGER_PATIENCE } else { PATIENCE });
        while Nanos::real_now() < until {
            if !scheduler.global.is_empty() || machine.mailbox.queue.has_news() {
                return Watched::Changed;
            }
            (0..4).for_each(|_| shim::spin_loop());
        }
        match self.compare(machine, until, is_eager) {
            stolen @ Watched::Stolen(_) => stolen,
            _ if is_eager => Watched::Changed,
            verdict => verdict,
        }
    }

    /// Looks at the other Ps again, at the end of a watch.
    fn compare(&mut self, machine: &Machine, end: Nanos, is_eager: bool) -> Watched {
        const LONG_RUNS: u64 = (PATIENCE.as_nanos() / LONG_RUN.as_nanos()) as u64 - 1;
        let (mut lively, mut changed, mut has_queue) = (false, false, false);
        for before in &self.samples {
            let now = Sample::of(before.proc, machine.scheduler.view(before.proc));
            let slices = now.slices.wrapping_sub(before.slices);
            let switches = now.switches.wrapping_sub(before.switches);
            let from = if before.has_next && switches == 0 {
                Some(StealFrom::Any)
            } else {
                (slices < before.queued as u64).then_some(StealFrom::Queued)
            };
            if let Some(goroutine) = from.and_then(|from| steal(machine, before.proc, from)) {
                return Watched::Stolen(goroutine);
            }
            changed |= switches <= LONG_RUNS && (now.has_next || now.queued > 0);
            lively |= switches > 1;
            has_queue |= now.queued > 0;
        }
        let polls = self.count_polls(machine);
        let (then, before) = std::mem::replace(&mut self.polls, (end, polls));
        let polled = !has_queue && POLL_GAP * polls.wrapping_sub(before) as u32 > end.since(then);
        if changed && !is_eager && !shim::IS_MODEL {
            self.eager_until = end.after(PATIENCE);
        }
        match (changed, lively, polled) {
            (true, ..) => Watched::Changed,
            (.., true) => Watched::Polled,
            (_, true, _) => Watched::Lively,
            _ => Watched::Quiet,
        }
    }

    fn count_polls(&self, machine: &Machine) -> u64 {
        let polls = |sample: &Sample| machine.scheduler.view(sample.proc).count(Counter::Polls);
        self.samples.iter().map(polls).sum()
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
