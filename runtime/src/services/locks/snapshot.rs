//! Reading the tables while the program runs.
//!
//! It reads the waits, then the holds, then the waits again, and keeps those that are still there.
//! Each of them lasted through the whole of the second step. So if one's owner held a lock in that
//! step, it could not release it, and a cycle among them existed at one instant.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::holds::{self, Hold};
use super::owner::{OwnerId, OwnerState, Party};
use super::sites::{self, History};
use super::{Access, Claim, GUARD_OFFSET, Order, Releaser, waits};
use crate::ground::clock::Nanos;
use crate::sched::goroutine::marks::Mark;

/// What a lock's taker has done since, by which it could have passed the lock on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Custody {
    Kept,
    /// It has sent or spawned something with no room for a guard.
    Signalled,
    /// It has given away a value that may own a guard.
    Exposed,
    /// It has given the guard away, or locks from that site have been released by others.
    Passed,
}

#[derive(Debug)]
pub(crate) struct Held {
    pub(crate) holder: Party,
    pub(crate) claim: Claim,
    pub(crate) is_pending: bool,
    pub(crate) custody: Custody,
    pub(crate) history: History,
    order: Order,
}

#[derive(Clone, Debug)]
pub(crate) struct Waiting {
    /// No other wait has the same.
    pub(crate) number: u64,
    pub(crate) waiter: Party,
    pub(crate) claim: Claim,
    /// In real time.
    pub(crate) waited: Duration,
    /// All of the lock's, whether or not they are in this waiter's way.
    pub(crate) holds: Arc<[Held]>,
    order: Order,
}

impl Waiting {
    /// The holds that keep it waiting. Any one of them is enough.
    pub(crate) fn blockers(&self) -> impl Iterator<Item = &Held> {
        self.holds.iter().filter(|held| match self.claim.access {
            Access::Write => !held.is_pending,
            // A reader that came before the writer has been let in, and has only yet to run.
            Access::Read if held.is_pending => held.order < self.order,
            Access::Read => held.claim.access == Access::Write,
        })
    }
}

impl Held {
    fn of(hold: &Hold, state: OwnerState, runtime: u64) -> Self {
        let (holder, marks) = (hold.owner.party(state, runtime), hold.owner.marks());
        let (release, history) = (
            hold.claim.lock_type.releaser,
            sites::history(hold.claim.site),
        );
        let is_guard = release == Releaser::Guard;
        // A scoped goroutine can also leave a guard in a variable that it has borrowed.
        let has_returned = state == OwnerState::Ended
            && (marks.has(Mark::ReturnsOwner) || marks.has(Mark::Borrows));
        let is_in_result = || {
            let record = hold.owner.record().filter(|_| has_returned);
            record.is_some_and(|record| record.payload_has(hold.claim.lock + GUARD_OFFSET))
        };
        let custody = if release == Releaser::Taker || hold.is_pending {
            Custody::Kept
        } else if hold.is_passed
            || history == History::HandedOver
            || (is_guard && (marks.has(Mark::MovedGuard) || is_in_result()))
        {
            Custody::Passed
        } else if is_guard && (marks.has(Mark::MovedOwner) || has_returned) {
            Custody::Exposed
        } else if marks.has(Mark::Signalled) {
            Custody::Signalled
        } else {
            Custody::Kept
        };
        Self {
            holder,
            claim: hold.claim,
            is_pending: hold.is_pending,
            custody,
            history,
            order: hold.order,
        }
    }
}

/// Every wait for a lock in the process, by waiter, for a report on `runtime`. There are none
/// unless a goroutine of that runtime has one.
pub(crate) fn snapshot(runtime: u64) -> Vec<Waiting> {
    let waits = waits::all();
    if !waits.iter().any(|wait| wait.owner.id().belongs_to(runtime)) {
        return Vec::new();
    }
    let mut holds = HashMap::<usize, Arc<[Held]>>::new();
    for wait in &waits {
        holds.entry(wait.claim.lock).or_insert_with_key(|&lock| {
            let holds = holds::of(lock);
            let holds = holds
                .iter()
                .map(|(hold, state)| Held::of(hold, *state, runtime));
            // Such a writer is passed over when its turn comes.
            holds
                .filter(|held| !held.is_pending || held.holder.state != OwnerState::Abandoned)
                .collect()
        });
    }
    let now = Nanos::real_now();
    let waiting = waits.iter().filter_map(|wait| {
        let waiter = wait.owner.party(wait.owner.state(), runtime);
        let is_blocked = matches!(waiter.id, OwnerId::Thread(_))
            || matches!(waiter.state, OwnerState::Parked(..));
        (is_blocked && wait.is_listed()).then(|| Waiting {
            number: wait.number,
            waiter,
            claim: wait.claim,
            waited: now.since(wait.since),
            holds: Arc::clone(&holds[&wait.claim.lock]),
            order: wait.order,
        })
    });
    let mut waiting = Vec::from_iter(waiting);
    waiting.sort_unstable_by_key(|waiting| waiting.waiter.id);
    waiting
}
