//! Noticing Ps that are stuck while work waits for them.
//!
//! The switch path pays only for two counters. A P whose count of slices stands still has been
//! running one goroutine, or one chain through `runnext`, and is asked to yield. One whose count
//! of switches stands still too gets no further than its thread does, and is evicted.
//!
//! The kernel tells whether that thread is blocked or computing. Where it does not, a thread
//! whose processor time stands still is blocked, unless it may only be waiting for a core.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use gopark_trace::{EventKind, ProcId, Stall};

use super::TICK;
use super::absence::Absences;
use crate::ground::clock::Nanos;
use crate::ground::config::DEFAULT_TIME_SLICE;
use crate::ground::sys::{self, ThreadId, ThreadState};
use crate::sched::preempt::Flag;
use crate::sched::proc::{Counter, ProcView};
use crate::sched::{Scheduler, hook};
use crate::services::inspect::{LastSwitch, LastSwitches};

/// The time between rounds just after a blocked thread was relieved: more tend to follow.
const QUICK_TICK: Duration = Duration::from_micros(10);

pub(super) struct Retaker<'a> {
    watches: Vec<Watch>,
    /// Threads that run on without their P, in the order that they are looked at again.
    evicted: VecDeque<Evicted<'a>>,
    quick_until: Nanos,
    absences: Absences,
}

#[derive(Clone, Copy, PartialEq)]
enum Pace {
    /// A thread is relieved once it has been stuck from one round to the next.
    Usual,
    /// One has just blocked, so another that is asleep is relieved at first sight.
    Burst,
}

/// What the monitor remembers of a P.
#[derive(Clone, Default)]
struct Watch {
    holder: Option<ThreadId>,
    slices: u64,
    slice_seen_at: Nanos,
    /// The holder's processor time, early in the slice.
    slice_cpu_time: Option<Duration>,
    switches: u64,
    switch_seen_at: Nanos,
    asked_to_yield: bool,
    /// When its state was last judged, and its processor time then.
    sample: Option<(Nanos, Duration)>,
    standstill: Standstill,
}

/// Since when a thread has used next to no processor time, and how much it had used by then.
#[derive(Clone, Copy, Default)]
struct Standstill(Option<(Nanos, Duration)>);

impl Standstill {
    /// How long it has lasted, counted from the first call at the earliest.
    fn measure(&mut self, thread: ThreadId, now: Nanos) -> Option<Duration> {
        let used = sys::cpu_time(thread)?;
        self.0
            .take_if(|(_, before)| used.saturating_sub(*before) >= TICK);
        Some(now.since(self.0.get_or_insert((now, used)).0))
    }

    /// How long one must last to be more than a wait for a core behind `computing` threads.
    fn proof(computing: usize) -> Duration {
        DEFAULT_TIME_SLICE * (1 + computing / sys::cpu_count()) as u32
    }
}

/// Why a thread should be relieved.
#[derive(Clone, Copy)]
enum Finding {
    Known(Stall),
    /// The kernel would not say, and its processor time has stood still for this long.
    StoodStill(Duration),
}

struct Evicted<'a> {
    view: &'a ProcView,
    /// Which of the view's evictions this is: the same thread may be evicted with it again.
    number: u64,
    thread: ThreadId,
    stall: Stall,
    standstill: Standstill,
}

impl<'a> Retaker<'a> {
    pub(super) fn new(scheduler: &Scheduler) -> Self {
        Self {
            watches: vec![Watch::default(); scheduler.procs.len()],
            evicted: VecDeque::new(),
            quick_until: Nanos::ZERO,
            absences: Absences::default(),
        }
    }

    /// Returns when the next round is due.
    pub(super) fn round(&mut self, scheduler: &'a Scheduler, now: Nanos) -> Nanos {
        self.absences.round(scheduler, now);
        let pace = if now < self.quick_until {
            Pace::Burst
        } else {
            Pace::Usual
        };
        for id in scheduler.proc_ids() {
            let view = scheduler.view(id);
            let watch = &mut self.watches[id.index()];
            let Some((thread, finding)) = watch.examine(scheduler, id, view, now, pace) else {
                continue;
            };
            let standstill = watch.standstill;
            let stall = match finding {
                Finding::Known(stall) => stall,
                Finding::StoodStill(time) if time < Standstill::proof(self.computing(now)) => {
                    continue;
                }
                Finding::StoodStill(_) => Stall::Blocked,
            };
            let stuck = Evicted {
                view,
                number: view.evictions.load(Relaxed) + 1,
                thread,
                stall,
                standstill,
            };
            self.relieve(scheduler, id, stuck, now);
        }
        let mut published = LastSwitches::of(scheduler).0.lock();
        published.clear();
        published.extend(self.watches.iter().map(|watch| LastSwitch {
            holder: watch.holder,
            switches: watch.switches,
            seen_at: watch.switch_seen_at,
        }));
        drop(published);
        let slice = scheduler.config.time_slice.unwrap_or(TICK).max(QUICK_TICK);
        now.after(if now < self.quick_until {
            QUICK_TICK
        } else {
            TICK.min(slice)
        })
    }

    fn relieve(&mut self, scheduler: &Scheduler, id: ProcId, stuck: Evicted<'a>, now: Nanos) {
        let (config, closing, cause) = (&scheduler.config, scheduler.is_closing(), stuck.stall);
        if !closing
            && cause == Stall::Computing
            && self.computing(now) >= config.max_computing_threads
        {
            return;
        }
        let limit = if closing {
            usize::MAX
        } else {
            config.max_threads
        };
        if scheduler.procs.len() + scheduler.idle.counts().detached >= limit {
            return scheduler.tracer.warn_of_thread_limit(config.max_threads);
        }
        let announce = || {
            let last_switch = self.watches[id.index()].switch_seen_at;
            scheduler.threads.note_stall(stuck.thread, last_switch);
            hook::emit_on(scheduler, id, EventKind::Relieve { cause });
        };
        if scheduler.evict(id, stuck.view, limit, announce) {
            scheduler.count_without_proc(Counter::Handoffs);
            self.watches[id.index()] = Watch::default();
            // Not each time, as a burst may have thousands out.
            if self.evicted.len() == self.evicted.capacity() {
                self.evicted.retain(Evicted::is_still_out);
                self.evicted.reserve(self.evicted.len());
            }
            self.evicted.push_back(stuck);
            if cause == Stall::Blocked {
                self.quick_until = now.after(TICK);
            }
        }
    }

    /// How many evicted threads are computing. They may have blocked or woken since, so a few
    /// are looked at again each time.
    fn computing(&mut self, now: Nanos) -> usize {
        const RECHECKS: usize = 4;
        self.evicted.retain(Evicted::is_still_out);
        let computing = |all: &VecDeque<Evicted<'_>>| {
            all.iter()
                .filter(|evicted| evicted.stall == Stall::Computing)
                .count()
        };
        let proof = Standstill::proof(computing(&self.evicted));
        let count = RECHECKS.min(self.evicted.len());
        for evicted in self.evicted.iter_mut().take(count) {
            match sys::thread_state(evicted.thread) {
                Some(ThreadState::Sleeping) => evicted.stall = Stall::Blocked,
                Some(ThreadState::Running) => evicted.stall = Stall::Computing,
                Some(ThreadState::InKernel) => {}
                None => match evicted.standstill.measure(evicted.thread, now) {
                    Some(time) if time >= proof => evicted.stall = Stall::Blocked,
                    Some(Duration::ZERO) => evicted.stall = Stall::Computing,
                    _ => {}
                },
            }
        }
        self.evicted.rotate_left(count);
        computing(&self.evicted)
    }
}

impl Evicted<'_> {
    fn is_still_out(&self) -> bool {
        self.view.flags.has(Flag::Evicted)
            && self.view.holder() == Some(self.thread)
            && self.view.evictions.load(Relaxed) == self.number
    }
}

impl Watch {
    /// Ends the P's slice if it is over. Returns its thread if that should be relieved.
    fn examine(
        &mut self,
        scheduler: &Scheduler,
        id: ProcId,
        view: &ProcView,
        now: Nanos,
        pace: Pace,
    ) -> Option<(ThreadId, Finding)> {
        let (slices, switches) = (view.count(Counter::Slices), view.count(Counter::Switches));
        let holder = view.holder();
        if (holder, slices) != (self.holder, self.slices) {
            *self = Self {
                holder,
                slices,
                slice_seen_at: now,
                switches,
                switch_seen_at: now,
                ..Self::default()
            };
            let is_blocked = |&thread: &ThreadId| {
                pace == Pace::Burst
                    && !has_help(scheduler)
                    && work_waits(scheduler, id, view, now)
                    && sys::thread_state(thread) == Some(ThreadState::Sleeping)
            };
            return holder
                .filter(is_blocked)
                .zip(Some(Finding::Known(Stall::Blocked)));
        }
        let thread = holder?;
        if switches != self.switches {
            (self.switches, self.switch_seen_at) = (switches, now);
        }
        self.slice_cpu_time = self.slice_cpu_time.or_else(|| sys::cpu_time(thread));

        let closing = scheduler.is_closing();
        let slice = scheduler
            .config
            .time_slice
            .filter(|_| !closing)
            .unwrap_or(DEFAULT_TIME_SLICE);
        let stalled = now.since(self.switch_seen_at);
        let overdue = now.since(self.slice_seen_at) >= slice;
        if stalled.is_zero() && !overdue {
            return None;
        }
        let is_needed = closing || work_waits(scheduler, id, view, now);
        if !is_needed && !scheduler.awaited.includes(thread) {
            return None;
        }

        // Asked a round ago, and it has reached no checkpoint since.
        let ignored = self.asked_to_yield && view.flags.has(Flag::SliceOver);
        self.asked_to_yield = overdue && self.has_computed(thread, slice);
        if self.asked_to_yield {
            scheduler.idle.end_slice(view);
        }
        if stalled < QUICK_TICK || (has_help(scheduler) && !closing) || !is_needed {
            return None;
        }
        let finding = match self.state_of(thread, now) {
            Some(ThreadState::Sleeping) => Some(Finding::Known(Stall::Blocked)),
            Some(ThreadState::InKernel) => {
                (stalled >= DEFAULT_TIME_SLICE).then_some(Finding::Known(Stall::Blocked))
            }
            None if let Some(time) = self.standstill.measure(thread, now)
                && time.min(stalled) >= DEFAULT_TIME_SLICE =>
            {
                Some(Finding::StoodStill(time))
            }
            Some(ThreadState::Running) | None => {
                let sliced = scheduler.config.time_slice.is_some() || closing;
                (ignored && sliced).then_some(Finding::Known(Stall::Computing))
            }
        };
        Some(thread).zip(finding)
    }

    /// Asking the kernel takes a descriptor for an instant, so a thread that has plainly been
    /// running is not asked about.
    fn state_of(&mut self, thread: ThreadId, now: Nanos) -> Option<ThreadState> {
        let sample = sys::cpu_time(thread).map(|used| (now, used));
        match (std::mem::replace(&mut self.sample, sample), sample) {
            (Some((then, before)), Some((_, used)))
                if used.saturating_sub(before) > now.since(then) / 2 =>
            {
                Some(ThreadState::Running)
            }
            _ => sys::thread_state(thread),
        }
    }

    /// A thread that the kernel merely kept waiting for a core has not had its turn.
    fn has_computed(&self, thread: ThreadId, slice: Duration) -> bool {
        let times = self.slice_cpu_time.zip(sys::cpu_time(thread));
        times.is_none_or(|(before, now)| {
            now.saturating_sub(before) >= slice.min(DEFAULT_TIME_SLICE) / 10
        })
    }
}

/// A P that is idle or searching will take the work without a new thread.
fn has_help(scheduler: &Scheduler) -> bool {
    scheduler.idle.working() < scheduler.procs.len()
}

fn work_waits(scheduler: &Scheduler, id: ProcId, view: &ProcView, now: Nanos) -> bool {
    view.has_work()
        || !scheduler.global.is_empty()
        || scheduler.idle.is_proc_needed()
        || scheduler.procs[id.index()].timers.next() <= now
        || (scheduler.poller.is_active() && scheduler.poller.has_events(id))
}
