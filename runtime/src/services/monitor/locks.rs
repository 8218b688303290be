//! Warning of deadlocks among locks while the rest of the program runs.
//!
//! The monitor only asks whether one of its runtime's waits is old. The search, the subscriber and
//! stderr may each take long, so they get a thread, which ends with the search.

use std::collections::HashSet;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::subscriber::NoSubscriber;

use crate::ground::clock::Nanos;
use crate::ground::panic::contain_panic;
use crate::sched::{Scheduler, start_thread};
use crate::services::inspect::{Deadlock, DeadlockId, LockGraph, Outlook};
use crate::services::locks;

const PERIOD: Duration = Duration::from_millis(500);
/// No younger deadlock is warned of. If everything is asleep, that report comes first.
const PATIENCE: Duration = Duration::from_secs(1);
/// With very many waiters, searches take at most one part in this many of the time.
const SHARE: u32 = 50;

#[derive(Default)]
pub(super) struct LockWatch {
    /// `None` while the runtime has no wait to keep an eye on.
    due: Option<Nanos>,
    /// The deadlocks that have been warned of, and still exist.
    known: HashSet<DeadlockId>,
    /// It returns the new `known`, and how long it searched.
    search: Option<JoinHandle<(HashSet<DeadlockId>, Duration)>>,
}

impl LockWatch {
    /// Returns when it wants the next round. A wait can begin only while a P is busy, and the
    /// monitor makes one more round after that.
    pub(super) fn round(&mut self, scheduler: &Scheduler, now: Nanos) -> Nanos {
        if !scheduler.config.tracks_locks() {
            return Nanos::NEVER;
        }
        match self.due {
            None => self.due = locks::any_waits().then(|| now.after(PERIOD)),
            Some(due) if due <= now => self.due = self.look(scheduler).map(|rest| now.after(rest)),
            Some(_) => {}
        }
        self.due.unwrap_or(Nanos::NEVER)
    }

    /// Returns how soon to look again, if there is anything to look at.
    fn look(&mut self, scheduler: &Scheduler) -> Option<Duration> {
        if let Some(search) = self.search.take_if(|search| search.is_finished())
            && let Ok((known, took)) = search.join()
        {
            self.known = known;
            if took * SHARE > PERIOD {
                return Some(took * SHARE);
            }
        }
        // One search at a time, as stderr may be stuck.
        if locks::longest_wait(scheduler.number, PATIENCE)? >= PATIENCE && self.search.is_none() {
            let (scheduler, known) = (scheduler.arc(), self.known.clone());
            let builder = thread::Builder::new().name("gopark-locks".into());
            let started = start_thread(builder, move || search(&scheduler, &known));
            // If there is no thread to be had, the next look tries again.
            self.search = started.ok();
        }
        Some(PERIOD)
    }
}

fn search(scheduler: &Scheduler, known: &HashSet<DeadlockId>) -> (HashSet<DeadlockId>, Duration) {
    let start = Instant::now();
    let mut deadlocks = LockGraph::of(scheduler.number, Outlook::Running).deadlocks;
    let took = start.elapsed();
    deadlocks.retain(|deadlock| deadlock.age() >= PATIENCE);
    let is_new = |deadlock: &&Deadlock| !known.contains(&deadlock.id());
    for deadlock in deadlocks.iter().filter(is_new) {
        let report = deadlock.to_string();
        crate::ground::warn(format_args!("{}", report.trim_end()));
        contain_panic(|| publish(scheduler, report.trim_end(), deadlock.is_certain));
    }
    (deadlocks.iter().map(Deadlock::id).collect(), took)
}

fn publish(scheduler: &Scheduler, report: &str, is_certain: bool) {
    let subscription = scheduler.tracer.subscriptions().current();
    let _default = subscription.make_default();
    // With no subscriber, `tracing` could cache for all threads that nobody wants this event.
    if !tracing::dispatcher::get_default(|dispatch| dispatch.is::<NoSubscriber>()) {
        tracing::warn!(target: "gopark::monitor", is_certain, "{report}");
    }
}
