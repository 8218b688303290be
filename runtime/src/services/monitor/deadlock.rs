//! Reporting a deadlock, and never a false one.
//!
//! Any thread of the process may yet send on a channel, so it is not enough that this runtime has
//! nothing to do. Every runtime must be at rest, with no goroutine asleep or waiting for a
//! descriptor. The kernel's count of threads must be made up of theirs, of plain threads that are
//! parked in gopark, and of the fallback timer thread. And no timer of any of them may be awaited.
//!
//! Without that count, or where the kernel may start a thread by itself, nothing is certain. A long
//! sleep is then only warned of, and the program goes on.
//!
//! This runs whenever a runtime goes idle, so all but the last step read only counts.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::reports::print_aside;
use crate::ground::clock::Nanos;
use crate::ground::panic::contain_panic;
use crate::ground::sys;
pub(super) use crate::sched::timers::runtimes::{register, unregister};
use crate::sched::timers::{fallback, heap, runtimes};
use crate::sched::{self, Scheduler};
use crate::services::inspect::{Dump, Outlook};
use crate::services::runs::Runs;

const FIRST_DELAY: Duration = Duration::from_millis(20);
const LONGEST_DELAY: Duration = Duration::from_secs(3);
/// How long a possible deadlock lasts before the first warning.
const PATIENCE: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(super) struct Detector {
    activations: u64,
    delay: Duration,
    due: Nanos,
    /// When the runtime fell asleep, unless this sleep has been warned of.
    asleep_since: Option<Nanos>,
    /// How long the last sleep that was warned of had lasted, and the thread that wrote that.
    warning: Option<(Duration, JoinHandle<()>)>,
}

enum Deadlock {
    Certain,
    /// Unless a thread that cannot be counted ends it.
    Possible,
}

impl Detector {
    /// For when every P is idle. Returns when it wants the next round.
    ///
    /// Nothing tells us when an unknown thread ends, or a timer is stopped or loses its waiter. So
    /// while only those could wake the runtime, we ask again at growing intervals.
    pub(super) fn round(&mut self, scheduler: &Scheduler, now: Nanos, activations: u64) -> Nanos {
        if !Runs::of(scheduler).any() {
            return Nanos::NEVER;
        }
        if activations != self.activations {
            (self.activations, self.delay) = (activations, FIRST_DELAY);
            (self.due, self.asleep_since) = (now.after(FIRST_DELAY), Some(now));
        } else if self.due <= now {
            if awaits_events(scheduler) {
                self.due = Nanos::NEVER;
                return self.due;
            }
            match find_deadlock() {
                Some(Deadlock::Certain) => {
                    let dump = Dump::with_outlook(scheduler, Outlook::Asleep);
                    let report = format!("all goroutines are asleep - deadlock!\n\n{dump}");
                    Runs::of(scheduler).end_in_deadlock(&report);
                }
                Some(Deadlock::Possible) => self.warn(scheduler, now),
                None => {}
            }
            self.delay = LONGEST_DELAY.min(4 * self.delay);
            self.due = now.after(self.delay);
        }
        self.due
    }

    /// A sleep that ended was no deadlock, so the next has to last much longer. Then a correct
    /// program gets few warnings, and a real deadlock always gets one.
    fn warn(&mut self, scheduler: &Scheduler, now: Nanos) {
        let Some(length) = self.asleep_since.map(|since| now.since(since)) else {
            return;
        };
        let is_due = match &self.warning {
            Some((last, writer)) => length >= 4 * *last && writer.is_finished(),
            None => length >= PATIENCE,
        };
        if is_due {
            self.asleep_since = None;
            let heading = format!(
                "possible deadlock: all goroutines have been asleep for {length:.1?}. Only a \
                 thread outside gopark could wake one, and this system does not tell whether \
                 there is any, so the program goes on"
            );
            self.warning = print_aside(scheduler, |_| heading).map(|writer| (length, writer));
        }
    }
}

/// Whether a goroutine of this runtime is in a wait that cannot end without the runtime stirring.
fn awaits_events(scheduler: &Scheduler) -> bool {
    scheduler.poller.has_waiters()
        || scheduler
            .procs
            .iter()
            .any(|slot| slot.timers.has_sleepers())
}

/// The threads that are known to be asleep, with stamps that change if any of them stirs.
#[derive(PartialEq)]
struct Quiescence {
    threads: usize,
    parked_threads: u64,
    fallback: u64,
    activations: Vec<(u64, u64)>,
}

fn quiescence() -> Option<Quiescence> {
    let (threads, parked_threads) = sched::parked_threads();
    let (has_fallback_thread, fallback) = fallback::at_rest()?;
    let mut quiet = Quiescence {
        threads: threads + usize::from(has_fallback_thread),
        parked_threads,
        fallback,
        activations: Vec::new(),
    };
    for scheduler in runtimes::all() {
        let counts = scheduler.idle.counts();
        if counts.busy_procs + counts.detached > 0
            || scheduler.is_closing()
            || scheduler.has_runnable()
            || awaits_events(&scheduler)
        {
            return None;
        }
        quiet.threads += 1 + scheduler.thread_count();
        quiet
            .activations
            .push((scheduler.number, counts.activations));
    }
    Some(quiet)
}

fn any_timer_is_awaited() -> bool {
    let mut heaps = fallback::heaps();
    for scheduler in runtimes::all() {
        heaps.extend(scheduler.procs.iter().map(|slot| Arc::clone(&slot.timers)));
    }
    // If a thread stirs meanwhile, we may be left to drop an alarm, and a user's values with it.
    let mut awaited = true;
    contain_panic(|| awaited = heap::any_awaited(&heaps));
    awaited
}

/// Equal stamps on both sides mean that no known thread ran while we looked.
fn find_deadlock() -> Option<Deadlock> {
    let before = quiescence()?;
    // In this order, since the thread that makes it true may end just before the count.
    let deadlock = match (sys::thread_count(), sys::kernel_may_start_threads()) {
        (Some(count), _) if count != before.threads => return None,
        (Some(_), false) => Deadlock::Certain,
        _ => Deadlock::Possible,
    };
    (!any_timer_is_awaited() && quiescence() == Some(before)).then_some(deadlock)
}
