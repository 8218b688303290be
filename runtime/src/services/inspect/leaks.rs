//! Finding goroutines that nothing can wake.
//!
//! A channel counts its handles. If every one of them lies on the stack of a goroutine that is
//! stuck, nobody is left to use it. So this takes every parked goroutine to be stuck, and then
//! strikes out those that depend on something which is not. All must have stayed in one wait from
//! before their channels' handles were counted until afterwards, or two that take turns could pass.
//!
//! Where the handle that a goroutine waits through lies is known exactly. Its other handles can
//! only be searched for, and a stack also has stale copies. So only the stacks of goroutines that
//! are stuck already, or long in a wait for a lock, are searched, and what is found counts only if
//! it explains a channel's count exactly. Receivers may be an idle pool, whose clients are left with
//! such copies. So unless a send is blocked, the goroutine must also have captured the handle.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use gopark_trace::WaitReason;

use super::GoroutineInfo;
use super::deadlocks::{LockGraph, UNLIKELY_HANDOVER, reliable_holders};
use crate::ground::sys::words;
use crate::sched::Scheduler;
use crate::sched::goroutine::marks::{Mark, ScopedSpawns};
use crate::sched::goroutine::{GoroutineRef, ParkStamp};
use crate::services::chan::{self, Operand};
use crate::services::current::Id;

/// How long a chain of goroutines is followed that each hold a handle to the next one's channel.
const MOST_ROUNDS: usize = 32;

/// A goroutine that very likely nothing can wake: see [`Dump::leaks`](super::Dump::leaks).
///
/// It displays as the reason, and then the goroutine as in a dump.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Leak {
    /// The goroutine.
    pub goroutine: GoroutineInfo,
    /// Why nothing can wake it.
    pub reason: LeakReason,
}

/// Why nothing can wake a [`Leak`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LeakReason {
    /// Only goroutines that are stuck waiting on its channels have handles to them, or lend those.
    NoOtherHandle,
    /// The other handles to its channels seem to be with leaked goroutines, such as this one. That
    /// is told from their stacks, where a stale copy can pass for a handle.
    HandleWith(Id),
    /// It is in a select with no channel.
    EmptySelect,
    /// It joins this goroutine, which has leaked.
    Joins(Id),
    /// It waits at the end of a scope whose goroutines have leaked.
    Scope,
    /// It waits for a lock that this goroutine holds, which has leaked.
    LockHeldBy(Id),
    /// It is in a [`Deadlock`](super::Deadlock), or waits for a lock behind one.
    Deadlock,
}

impl fmt::Display for LeakReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoOtherHandle => f.write_str("nobody who can run has a handle to its channel"),
            Self::HandleWith(id) => write!(
                f,
                "its channel's other handles are probably all with leaked goroutines, such as {id}"
            ),
            Self::EmptySelect => f.write_str("its select has no channel"),
            Self::Joins(id) => write!(f, "it joins goroutine {id}, which has leaked"),
            Self::Scope => f.write_str("the goroutines of its scope have leaked"),
            Self::LockHeldBy(id) => {
                write!(f, "its lock is held by goroutine {id}, which has leaked")
            }
            Self::Deadlock => f.write_str("it is in a deadlock, or behind one"),
        }
    }
}

impl fmt::Display for Leak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "leak: {}\n{}", self.reason, self.goroutine)
    }
}

/// A goroutine that was parked when the dump came to it.
struct Parked {
    record: GoroutineRef,
    id: Id,
    stamp: ParkStamp,
    is_sending: bool,
    stack: Range<usize>,
    awaits: Awaited,
}

enum Awaited {
    Channels(Vec<Operand>),
    Nothing,
    /// The address of the record.
    Goroutine(usize),
    Scope,
    Lock,
}

#[derive(Default)]
struct Channel {
    /// The most that any of its waiters saw.
    handles: usize,
    has_sender: bool,
    /// Those that are waited through, each with the goroutine whose stack it is on, if any.
    known: HashMap<usize, Option<usize>>,
    /// Goroutines that do not wait on it, and whose stacks have its address.
    suspects: Vec<usize>,
}

impl Channel {
    fn is_explained(&self) -> bool {
        self.known.len() + self.suspects.len() == self.handles
            && self.known.values().all(Option::is_some)
    }
}

/// Collects the goroutines that may have leaked, as a dump walks past them.
pub(super) struct LeakFinder<'a> {
    scheduler: &'a Scheduler,
    parked: Vec<Parked>,
    /// A goroutine of a scope may still run, and use what it has borrowed.
    any_borrower_is_live: bool,
    /// As the walk began.
    scoped_spawns: u64,
}

fn scoped_spawns(scheduler: &Scheduler) -> u64 {
    let ScopedSpawns(count) = scheduler.extensions.get_or_default();
    count.load(Acquire)
}

impl<'a> LeakFinder<'a> {
    pub(super) fn new(scheduler: &'a Scheduler) -> Self {
        Self {
            scheduler,
            parked: Vec::new(),
            any_borrower_is_live: false,
            scoped_spawns: scoped_spawns(scheduler),
        }
    }

    pub(super) fn visit(&mut self, goroutine: &GoroutineRef) {
        let parked = self.examine(goroutine);
        self.any_borrower_is_live |= parked.is_none() && goroutine.marks.has(Mark::Borrows);
        self.parked.extend(parked);
    }

    fn examine(&self, goroutine: &GoroutineRef) -> Option<Parked> {
        use WaitReason::*;
        let (reason, stamp) = goroutine.stamp()?;
        let size = self.scheduler.config.stack_size;
        let is_lock = matches!(reason, MutexLock | RwMutexRead | RwMutexWrite);
        // As in Go, this is how a program leaves the rest to its other goroutines.
        let is_idle_main = reason == SelectNoCases && goroutine.name() == Some("main");
        let is_other = matches!(
            reason,
            ChanSend | ChanReceive | Select | SelectNoCases | Join | Scope
        );
        if !(is_lock || is_other) || is_idle_main {
            return None;
        }
        let (stack, awaits) = goroutine.examine(size, |park| {
            let awaits = match park.reason {
                ChanSend | ChanReceive | Select => Awaited::Channels(chan::operands(park)?),
                SelectNoCases => Awaited::Nothing,
                Join => Awaited::Goroutine(park.first_word_of_commit()?),
                Scope => Awaited::Scope,
                _ => Awaited::Lock,
            };
            Some((park.live_stack.clone(), awaits))
        })?;
        Some(Parked {
            record: goroutine.clone(),
            id: Id::of(goroutine, self.scheduler),
            stamp,
            is_sending: reason == ChanSend,
            stack,
            awaits,
        })
    }

    /// `locks` must have been read after the last visit.
    pub(super) fn finish(mut self, locks: &LockGraph) -> HashMap<Id, LeakReason> {
        self.parked.sort_unstable_by_key(|parked| parked.id);
        let mut channels = self.channels();
        // One may have been spawned behind the walk, by another that parked or ended ahead of it.
        self.any_borrower_is_live |= scoped_spawns(self.scheduler) != self.scoped_spawns;
        let has_stayed = |parked: &Parked| parked.record.is_still_parked(parked.stamp);
        let has_stayed = Vec::from_iter(self.parked.iter().map(has_stayed));

        let mut reasons = vec![None; self.parked.len()];
        let mut is_searched = vec![false; self.parked.len()];
        for _ in 0..MOST_ROUNDS {
            let found = self.stuck(&channels, locks, &has_stayed, &reasons);
            let mut has_news = false;
            for (reason, found) in reasons.iter_mut().zip(found) {
                has_news |= reason.is_none() && found.is_some();
                *reason = reason.or(found);
            }
            let is_due = |&index: &usize| {
                let lock = locks.position(self.parked[index].id);
                let is_old = lock.is_some_and(|at| locks.waits[at].waited >= UNLIKELY_HANDOVER);
                !is_searched[index] && (reasons[index].is_some() || is_old)
            };
            let due = Vec::from_iter((0..reasons.len()).filter(is_due));
            due.iter().for_each(|&index| is_searched[index] = true);
            if !self.search(&due, &mut channels) && !has_news {
                break;
            }
        }
        let ids = self.parked.iter().map(|parked| parked.id);
        (ids.zip(reasons))
            .filter_map(|(id, reason)| Some((id, reason?)))
            .collect()
    }

    fn position(&self, id: Id) -> Option<usize> {
        let found = self.parked.binary_search_by_key(&id, |parked| parked.id);
        found.ok()
    }

    fn lends(&self, index: usize) -> bool {
        self.parked[index].record.marks.has(Mark::Lends)
    }

    fn channels(&self) -> HashMap<usize, Channel> {
        let stack = |index: usize| &self.parked[index].stack;
        let mut lenders = Vec::from_iter((0..self.parked.len()).filter(|&at| self.lends(at)));
        lenders.sort_unstable_by_key(|&lender| stack(lender).end);
        let mut channels = HashMap::<usize, Channel>::new();
        for (index, parked) in self.parked.iter().enumerate() {
            for operand in parked.operands() {
                let after = lenders.partition_point(|&at| stack(at).end <= operand.handle);
                let mut owners = [index].into_iter().chain(lenders.get(after).copied());
                let owner = owners.find(|&owner| stack(owner).contains(&operand.handle));
                let channel = channels.entry(operand.channel).or_default();
                channel.has_sender |= parked.is_sending;
                channel.handles = channel.handles.max(operand.handles);
                let known = channel.known.entry(operand.handle).or_insert(owner);
                *known = known.and(owner);
            }
        }
        channels
    }

    /// Looks on these goroutines' stacks for the channels that have handles to be accounted for.
    /// Returns whether it found any.
    fn search(&self, goroutines: &[usize], channels: &mut HashMap<usize, Channel>) -> bool {
        let open = channels.iter().filter(|(_, open)| !open.is_explained());
        let mut open = Vec::from_iter(open.map(|(&address, _)| address));
        open.sort_unstable();
        let Some((&least, &most)) = open.first().zip(open.last()) else {
            return false;
        };
        let mut any = false;
        for &index in goroutines {
            let (parked, size) = (&self.parked[index], self.scheduler.config.stack_size);
            let found = parked.record.examine(size, |park| {
                // SAFETY: the goroutine stays parked meanwhile.
                let words = unsafe { words::find(park.live_stack.clone(), least..=most) };
                let addresses = words.map(|word| word.value);
                let found = addresses.filter(|address| open.binary_search(address).is_ok());
                (parked.record.is_still_parked(parked.stamp)).then(|| Vec::from_iter(found))
            });
            for address in found.into_iter().flatten() {
                let channel = channels.get_mut(&address).expect("it was among them");
                let is_counted = channel.suspects.last() == Some(&index)
                    || parked.operands().any(|operand| operand.channel == address)
                    || (self.lends(index) && channel.known.values().any(|&at| at == Some(index)));
                if !is_counted && (channel.has_sender || parked.record.payload_has(address)) {
                    channel.suspects.push(index);
                    any = true;
                }
            }
        }
        any
    }

    /// Why each goroutine is stuck, if it is. `earlier` is what the last round found.
    fn stuck(
        &self,
        channels: &HashMap<usize, Channel>,
        locks: &LockGraph,
        has_stayed: &[bool],
        earlier: &[Option<LeakReason>],
    ) -> Vec<Option<LeakReason>> {
        // The goroutines come first. Then one node for all that borrow, and one for each channel.
        let borrowers = self.parked.len();
        let mut graph = Dependencies::new(borrowers + 1 + channels.len());
        graph
            .live
            .extend(self.any_borrower_is_live.then_some(borrowers));
        let mut nodes = HashMap::new();
        for ((&address, channel), node) in channels.iter().zip(borrowers + 1..) {
            nodes.insert(address, node);
            graph.live.extend((!channel.is_explained()).then_some(node));
            for &owner in channel.known.values().flatten().chain(&channel.suspects) {
                graph.depend(node, owner);
                if self.lends(owner) {
                    graph.depend(node, borrowers);
                }
            }
        }
        let records = self.parked.iter().map(|parked| parked.record.address());
        let records = HashMap::<usize, usize>::from_iter(records.zip(0..));

        let mut reason_of = |index: usize, parked: &Parked| {
            if parked.record.marks.has(Mark::Borrows) {
                graph.depend(borrowers, index);
            }
            let (reason, cause) = match &parked.awaits {
                _ if !has_stayed[index] => return None,
                Awaited::Nothing => (LeakReason::EmptySelect, None),
                Awaited::Scope => (LeakReason::Scope, Some(borrowers)),
                Awaited::Goroutine(record) => {
                    let joined = *records.get(record)?;
                    (LeakReason::Joins(self.parked[joined].id), Some(joined))
                }
                Awaited::Lock => match locks.position(parked.id)? {
                    wait if locks.is_stuck[wait] => (LeakReason::Deadlock, None),
                    wait => {
                        let holders = reliable_holders(&locks.waits[wait]);
                        let holders = holders.filter_map(|id| self.position(id));
                        // A wait for itself that is no deadlock yet is none here either.
                        let holders = holders.filter(|&holder| holder != index);
                        let holder = holders.min_by_key(|&holder| earlier[holder].is_none())?;
                        (LeakReason::LockHeldBy(self.parked[holder].id), Some(holder))
                    }
                },
                Awaited::Channels(operands) => {
                    let mut reason = LeakReason::NoOtherHandle;
                    for Operand { channel, .. } in operands {
                        graph.depend(index, nodes[channel]);
                        if let Some(&suspect) = channels[channel].suspects.first() {
                            reason = LeakReason::HandleWith(self.parked[suspect].id);
                        }
                    }
                    (reason, None)
                }
            };
            cause.inspect(|&cause| graph.depend(index, cause));
            Some(reason)
        };
        let parked = self.parked.iter().enumerate();
        let reasons = Vec::from_iter(parked.map(|(index, parked)| reason_of(index, parked)));
        graph
            .live
            .extend((0..borrowers).filter(|&index| reasons[index].is_none()));
        let stuck = reasons.into_iter().zip(graph.liveness());
        Vec::from_iter(stuck.map(|(reason, is_live)| reason.filter(|_| !is_live)))
    }
}

impl Parked {
    fn operands(&self) -> impl Iterator<Item = &Operand> {
        match &self.awaits {
            Awaited::Channels(operands) => operands.iter(),
            _ => [].iter(),
        }
    }
}

/// Things that are live, or become so if any that they depend on is.
struct Dependencies {
    dependents: Vec<Vec<usize>>,
    live: Vec<usize>,
}

impl Dependencies {
    fn new(nodes: usize) -> Self {
        Self {
            dependents: vec![Vec::new(); nodes],
            live: Vec::new(),
        }
    }

    fn depend(&mut self, node: usize, on: usize) {
        self.dependents[on].push(node);
    }

    fn liveness(mut self) -> Vec<bool> {
        let mut is_live = vec![false; self.dependents.len()];
        while let Some(node) = self.live.pop() {
            is_live[node] = true;
            self.live.append(&mut self.dependents[node]);
        }
        is_live
    }
}
