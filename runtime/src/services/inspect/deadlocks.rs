//! Finding deadlocks among the waits for locks.
//!
//! Each waiter points at the holders that are in its way, and any one of them is enough to keep it
//! waiting. So every cycle is a deadlock, and so is every path to a holder that has ended, provided
//! that those who took the locks still have them. [`trust`] decides how far to rely on that.
//! A waiter that a context can cancel points at nobody, for as long as anything can run.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use gopark_trace::WaitReason;

use super::GoroutineInfo;
use super::locks::{has_ended, phrase};
use crate::services::current::Id;
use crate::services::locks::{
    self, Access, Custody, Held, History, OwnerId, OwnerState, Releaser, Waiting,
};

/// How long a wait must last before it counts, if the lock may have been handed on but is unlikely
/// to have been.
pub(super) const UNLIKELY_HANDOVER: Duration = Duration::from_secs(2);
/// The same, if correct programs often look like this for a while.
const LIKELY_HANDOVER: Duration = Duration::from_secs(10);
/// How many of the waits for one stuck holder are displayed.
const LISTED_WAITS: usize = 4;

/// Goroutines that wait for locks which will never be free: see [`Dump::deadlocks`].
///
/// It displays each wait, with the lock, its holder and where that took it.
///
/// [`Dump::deadlocks`]: super::Dump::deadlocks
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deadlock {
    /// The goroutines of the dump that are stuck in it. In a cycle each waits for the next, unless
    /// a plain thread or a goroutine of another runtime comes between them. Those that only wait
    /// behind it are [leaks](super::Dump::leaks).
    pub goroutines: Vec<GoroutineInfo>,
    /// What is wrong.
    pub kind: DeadlockKind,
    /// False if someone may yet unlock one of the locks: it is a raw lock, or its guard could have
    /// been given away. It then displays as a *possible* deadlock.
    pub is_certain: bool,
    /// Each with the position of the hold that it waits for.
    waits: Vec<(Waiting, usize)>,
    /// How many more wait behind it.
    behind: usize,
}

/// What is wrong in a [`Deadlock`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DeadlockKind {
    /// Each waits for a lock that the next holds.
    Cycle,
    /// One waits for a lock that it holds itself.
    SelfDeadlock,
    /// One that holds a read lock wants another, behind a writer that waits for the first.
    RecursiveRead,
    /// The lock's holder has ended.
    HolderEnded,
    /// The lock's holder waits for something else, such as a channel. This is a deadlock only in a
    /// report that nothing can run any more, and is never in a dump from a [`Handle`](crate::Handle).
    HolderBlocked,
}

/// What could yet unlock a lock on its taker's behalf.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// The program runs on.
    Running,
    /// Something might, but has had its time.
    Overdue,
    /// Nothing can run.
    Asleep,
}

/// How far a hold can be relied on to stay.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    Certain,
    /// In doubt, and so counted only when the wait has lasted this long.
    After(Duration),
    Never,
}

fn trust(waiter: OwnerId, held: &Held) -> Trust {
    let is_thread = held.holder.id.goroutine().is_none();
    // Taking a lock and then ending, or taking it again, is also how locks are handed over.
    let fits_handover = has_ended(held) || held.holder.id == waiter;
    match (held.claim.lock_type.releaser, held.custody) {
        (_, Custody::Passed) => Trust::Never,
        _ if held.is_pending => Trust::Certain,
        // It is about to be released on the goroutine's behalf.
        (Releaser::Taker, _) if has_ended(held) => Trust::Never,
        (Releaser::Taker, _) => Trust::Certain,
        (Releaser::Guard, Custody::Exposed) if has_ended(held) => Trust::After(LIKELY_HANDOVER),
        (Releaser::Guard, Custody::Exposed) => Trust::After(UNLIKELY_HANDOVER),
        // What leaves through std goes unseen, and threads use that most.
        (Releaser::Guard, _) if is_thread && fits_handover => Trust::After(UNLIKELY_HANDOVER),
        (Releaser::Guard, _) if has_ended(held) => Trust::After(Duration::ZERO),
        (Releaser::Guard, _) if fits_handover && held.history == History::Unknown => {
            Trust::After(Duration::ZERO)
        }
        (Releaser::Guard, _) => Trust::Certain,
        (Releaser::Anyone, _) if !fits_handover || held.history == History::ReleasedByTaker => {
            Trust::After(UNLIKELY_HANDOVER)
        }
        (Releaser::Anyone, Custody::Kept) => Trust::After(LIKELY_HANDOVER),
        (Releaser::Anyone, _) => Trust::After(Duration::MAX),
    }
}

/// A hold in a waiter's way.
#[derive(Clone, Copy)]
struct Edge {
    trust: Trust,
    /// Its position among the lock's holds.
    hold: usize,
    /// The holder's own wait. Without one, the holder will never go on.
    to: Option<usize>,
}

/// The waits for locks in the process, and what follows from them for one runtime.
#[derive(Default)]
pub(crate) struct LockGraph {
    pub(super) waits: Vec<Waiting>,
    /// For each wait, whether it is in a deadlock or behind one.
    pub(super) is_stuck: Vec<bool>,
    /// Their lists of goroutines are yet to be filled.
    pub(crate) deadlocks: Vec<Deadlock>,
}

/// The goroutines in a waiter's way that can be relied on to hold the lock until they run again.
pub(super) fn reliable_holders(waiting: &Waiting) -> impl Iterator<Item = Id> {
    let is_reliable = |held: &&Held| {
        !waiting.claim.may_give_up && trust(waiting.waiter.id, held) <= Trust::After(waiting.waited)
    };
    let holders = waiting.blockers().filter(is_reliable);
    holders.filter_map(|held| held.holder.id.goroutine())
}

impl LockGraph {
    /// It reads only the tables of locks, and walks no list of goroutines.
    pub(crate) fn of(runtime: u64, outlook: Outlook) -> Self {
        let waits = locks::snapshot(runtime);
        let edges = waits
            .iter()
            .map(|from| edges(from, &waits, runtime, outlook));
        let next = stuck_edges(edges.collect());
        let mut deadlocks = Vec::new();
        for (mut members, mut behind) in components(&waits, &next) {
            let is_ours = |&index: &usize| waits[index].waiter.id.belongs_to(runtime);
            let edge = |index: usize| next[index].expect("it is stuck");
            let step = |&index: &usize| (waits[index].clone(), edge(index).hold);
            let kind = match edge(members[0]).to {
                Some(_) => kind_of_cycle(&waits, &members),
                None if has_ended(&waits[members[0]].holds[edge(members[0]).hold]) => {
                    DeadlockKind::HolderEnded
                }
                None => DeadlockKind::HolderBlocked,
            };
            let is_within = |limit| members.iter().all(|&at| edge(at).trust <= limit);
            let is_certain = match (outlook, kind) {
                (Outlook::Asleep, _) => true,
                (_, DeadlockKind::HolderBlocked) => false,
                (Outlook::Overdue, DeadlockKind::SelfDeadlock) => {
                    is_within(Trust::After(Duration::ZERO))
                }
                _ => is_within(Trust::Certain),
            };
            if !members.iter().any(is_ours) {
                // It matters to this runtime only through those that wait behind it.
                members.extend(behind.extract_if(.., |index| is_ours(index)));
            }
            if members.iter().any(is_ours) {
                deadlocks.push(Deadlock {
                    goroutines: Vec::new(),
                    kind,
                    is_certain,
                    waits: members.iter().map(step).collect(),
                    behind: behind.len(),
                });
            }
        }
        Self {
            is_stuck: next.iter().map(Option::is_some).collect(),
            waits,
            deadlocks,
        }
    }

    pub(super) fn position(&self, goroutine: Id) -> Option<usize> {
        position(&self.waits, OwnerId::Goroutine(goroutine))
    }
}

fn position(waits: &[Waiting], owner: OwnerId) -> Option<usize> {
    let found = waits.binary_search_by_key(&owner, |waiting| waiting.waiter.id);
    found.ok()
}

/// The holds in a waiter's way that may stay for good, the surest first.
fn edges(from: &Waiting, waits: &[Waiting], runtime: u64, outlook: Outlook) -> Vec<Edge> {
    if from.claim.may_give_up && outlook != Outlook::Asleep {
        return Vec::new();
    }
    let edge = |held: &Held| {
        let (trust, to) = (trust(from.waiter.id, held), position(waits, held.holder.id));
        let is_blocked = outlook != Outlook::Running
            && held.holder.id.belongs_to(runtime)
            && matches!(held.holder.state, OwnerState::Parked(why, _) if why != WaitReason::Sleep);
        let lasted = match outlook {
            Outlook::Running => to.map_or(from.waited, |to| from.waited.min(waits[to].waited)),
            Outlook::Overdue | Outlook::Asleep => Duration::MAX,
        };
        let hold = from.holds.element_offset(held)?;
        (trust <= Trust::After(lasted) && (to.is_some() || has_ended(held) || is_blocked))
            .then_some(Edge { trust, hold, to })
    };
    let mut edges = Vec::from_iter(from.blockers().filter_map(edge));
    // A holder that is merely blocked explains least.
    let is_blocked = |edge: &Edge| edge.to.is_none() && !has_ended(&from.holds[edge.hold]);
    edges.sort_by_key(|edge| (is_blocked(edge), edge.trust));
    edges
}

/// For each waiter that is stuck, the first of its edges that keeps it so.
fn stuck_edges(edges: Vec<Vec<Edge>>) -> Vec<Option<Edge>> {
    let mut waiters = vec![Vec::new(); edges.len()];
    for (from, edges) in edges.iter().enumerate() {
        let holders = edges.iter().filter_map(|edge| edge.to);
        holders.for_each(|to| waiters[to].push(from));
    }
    let mut left = Vec::from_iter(edges.iter().map(Vec::len));
    let mut free = Vec::from_iter((0..edges.len()).filter(|&index| left[index] == 0));
    while let Some(holder) = free.pop() {
        for &waiter in &waiters[holder] {
            left[waiter] -= 1;
            free.extend((left[waiter] == 0).then_some(waiter));
        }
    }
    let stays = |edge: &Edge| edge.to.is_none_or(|to| left[to] > 0);
    let first = |edges: Vec<Edge>| edges.into_iter().find(stays);
    edges.into_iter().map(first).collect()
}

/// Sorts the stuck waiters by the cycle or hold that they lead to. Returns for each those that are
/// in that cycle or wait for that hold, and those behind them.
fn components(waits: &[Waiting], next: &[Option<Edge>]) -> Vec<(Vec<usize>, Vec<usize>)> {
    let mut components: Vec<(Vec<usize>, Vec<usize>)> = Vec::new();
    let mut by_hold = HashMap::new();
    let mut component_of = vec![None; next.len()];
    let mut is_seen = vec![false; next.len()];
    for start in (0..next.len()).filter(|&start| next[start].is_some()) {
        let (mut path, mut at) = (Vec::new(), start);
        let (component, members) = loop {
            if let Some(component) = component_of[at] {
                break (component, path.len());
            }
            if std::mem::replace(&mut is_seen[at], true) {
                let entry = path.iter().position(|&earlier| earlier == at);
                break (components.len(), entry.expect("it was seen on this path"));
            }
            path.push(at);
            let edge = next[at].expect("it is stuck");
            match edge.to {
                Some(to) => at = to,
                None => {
                    let known = by_hold.entry((waits[at].claim.lock, edge.hold));
                    break (*known.or_insert(components.len()), path.len() - 1);
                }
            }
        };
        components.resize(components.len().max(component + 1), Default::default());
        components[component].0.extend(&path[members..]);
        components[component].1.extend(&path[..members]);
        (path.iter()).for_each(|&index| component_of[index] = Some(component));
    }
    components
}

fn kind_of_cycle(waits: &[Waiting], members: &[usize]) -> DeadlockKind {
    match *members {
        [_] => DeadlockKind::SelfDeadlock,
        [one, other] if waits[one].claim.lock == waits[other].claim.lock => {
            DeadlockKind::RecursiveRead
        }
        _ => DeadlockKind::Cycle,
    }
}

/// Tells a deadlock from others, and stays the same while more goroutines get stuck behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum DeadlockId {
    /// By the oldest wait in it.
    Cycle(u64),
    Hold(usize, OwnerId),
}

impl Deadlock {
    pub(crate) fn id(&self) -> DeadlockId {
        let (first, hold) = &self.waits[0];
        match self.kind {
            DeadlockKind::HolderEnded | DeadlockKind::HolderBlocked => {
                DeadlockId::Hold(first.claim.lock, first.holds[*hold].holder.id)
            }
            _ => DeadlockId::Cycle(self.oldest_wait()),
        }
    }

    /// It changes only if the deadlock was none.
    pub(crate) fn oldest_wait(&self) -> u64 {
        let numbers = self.waits.iter().map(|(waiting, _)| waiting.number);
        numbers.min().expect("someone waits")
    }

    /// For how long it has existed, in real time.
    pub(crate) fn age(&self) -> Duration {
        let waited = self.waits.iter().map(|(waiting, _)| waiting.waited);
        match self.id() {
            DeadlockId::Cycle(_) => waited.min(),
            DeadlockId::Hold(..) => waited.max(),
        }
        .expect("someone waits")
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Id> {
        (self.waits.iter()).filter_map(|(waiting, _)| waiting.waiter.id.goroutine())
    }
}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let doubt = if self.is_certain { "" } else { "possible " };
        let what = match self.kind {
            DeadlockKind::Cycle => "a cycle of waits for locks",
            DeadlockKind::SelfDeadlock => "a wait for a lock that the waiter holds itself",
            DeadlockKind::RecursiveRead => "a recursive read lock behind a waiting writer",
            DeadlockKind::HolderEnded => "a wait for a lock whose holder has ended",
            DeadlockKind::HolderBlocked => "a wait for a lock whose holder is blocked",
        };
        writeln!(f, "{doubt}deadlock: {what}")?;
        let listed = match self.id() {
            DeadlockId::Cycle(_) => self.waits.len(),
            DeadlockId::Hold(..) => self.waits.len().min(LISTED_WAITS),
        };
        for (waiting, hold) in &self.waits[..listed] {
            let (claim, held) = (waiting.claim, &waiting.holds[*hold]);
            let verb = match claim.access {
                Access::Read => "to read",
                Access::Write => "for",
            };
            let (waiter, lock) = (&waiting.waiter.label, claim.lock_type.name());
            writeln!(f, "    {waiter} waits at {}", claim.site)?;
            writeln!(f, "        {verb} {lock} {:#x}", claim.lock)?;
            writeln!(f, "        {}", phrase(held))?;
            if let (DeadlockKind::HolderBlocked, OwnerState::Parked(reason, site)) =
                (self.kind, held.holder.state)
            {
                writeln!(f, "        and is blocked in {reason} at {site}")?;
            }
        }
        match self.behind + self.waits.len() - listed {
            0 => {}
            1 => writeln!(f, "    1 more waits behind it")?,
            more => writeln!(f, "    {more} more wait behind it")?,
        }
        if !self.is_certain {
            let is_raw =
                |(waiting, _): &(Waiting, _)| waiting.claim.lock_type.releaser == Releaser::Anyone;
            let unless = match self.kind {
                DeadlockKind::HolderBlocked => "the holder would have been woken in time",
                _ if self.waits.iter().any(is_raw) => "someone else is yet to unlock a raw lock",
                _ => "a guard was given away, and is yet to be dropped",
            };
            writeln!(f, "    It is none if {unless}.")?;
        }
        Ok(())
    }
}
