//! Failing a bubble whose locks are deadlocked, while a ticker or the like keeps it going.
//!
//! Virtual time is cheap, so whatever doubt there is can be put to the test: the bubble runs on,
//! and whoever may have been handed a lock gets the time to release it. All counts here are of
//! the bubble's own steps, so a seed fails in the same place each time.

use std::collections::HashMap;

use crate::ground::clock::Nanos;
use crate::sched::Scheduler;
use crate::services::inspect::{Deadlock, DeadlockKind, LockGraph, Outlook};
use crate::services::locks;

/// How many jumps of the clock a wait for one's own guard must outlast. It is certain, unless the
/// guard has left through a lock or a channel of std's.
const OWN_GUARD_JUMPS: u64 = 1 << 10;
/// The same for a deadlock that is only possible.
const POSSIBLE_JUMPS: u64 = 1 << 17;
/// Suspects are looked at again after this many jumps.
const JUMPS_PER_LOOK: u64 = 1 << 8;
/// A goroutine that spins keeps the clock still, so there is also a look after this many turns.
const TURNS_PER_LOOK: u64 = 1 << 12;

#[derive(Default)]
pub(super) struct DeadlockWatch {
    jumps: u64,
    turns: u64,
    closing_waits: Option<u64>,
    /// By their oldest waits, with the jump at which each was first suspected, and when the last
    /// of the timers that were pending then is due.
    suspects: HashMap<u64, (u64, Nanos)>,
}

fn deadlocks(scheduler: &Scheduler, outlook: Outlook) -> Vec<Deadlock> {
    if !scheduler.config.tracks_locks() || !locks::any_waits() {
        return Vec::new();
    }
    LockGraph::of(scheduler.number, outlook).deadlocks
}

/// The deadlocks that are believed, for a test that has failed anyway.
pub(super) fn certain(scheduler: &Scheduler) -> impl Iterator<Item = Deadlock> {
    let all = deadlocks(scheduler, Outlook::Overdue).into_iter();
    all.filter(|deadlock| deadlock.is_certain)
}

fn has_certain_cycle(scheduler: &Scheduler) -> bool {
    let mut all = deadlocks(scheduler, Outlook::Running).into_iter();
    all.any(|deadlock| deadlock.is_certain && deadlock.kind != DeadlockKind::SelfDeadlock)
}

impl DeadlockWatch {
    /// For when a goroutine has had its turn. Returns whether the test has failed.
    pub(super) fn after_turn(&mut self, scheduler: &Scheduler) -> bool {
        self.turns += 1;
        self.turns.is_multiple_of(TURNS_PER_LOOK) && has_certain_cycle(scheduler)
    }

    /// For when the clock is about to jump. If the test has failed, returns how to report that.
    pub(super) fn before_jump(&mut self, scheduler: &Scheduler) -> Option<Outlook> {
        self.jumps += 1;
        // A look takes as long as there are waits, so most jumps must do without.
        let begun = Some(locks::closing_waits());
        if std::mem::replace(&mut self.closing_waits, begun) != begun
            && has_certain_cycle(scheduler)
        {
            return Some(Outlook::Running);
        }
        if !self.jumps.is_multiple_of(JUMPS_PER_LOOK) {
            return None;
        }
        let earlier = std::mem::take(&mut self.suspects);
        for deadlock in deadlocks(scheduler, Outlook::Overdue) {
            let wait = deadlock.oldest_wait();
            let first = || (self.jumps, scheduler.procs[0].timers.last());
            let (jump, due) = earlier.get(&wait).copied().unwrap_or_else(first);
            self.suspects.insert(wait, (jump, due));
            // Whoever waits for such a timer may have the lock. It may also be the test's own
            // timeout, so a deadlock that is certain waits for it only so long.
            let all_have_rung = scheduler.coarse_now() > due;
            let has_failed = match self.jumps - jump {
                _ if deadlock.kind == DeadlockKind::HolderBlocked => false,
                POSSIBLE_JUMPS.. => deadlock.is_certain || all_have_rung,
                OWN_GUARD_JUMPS.. => deadlock.is_certain && all_have_rung,
                _ => false,
            };
            if has_failed {
                return Some(Outlook::Overdue);
            }
        }
        None
    }
}
