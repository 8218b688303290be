//! The timers of one P, in the order that they are due.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Unbounded};
use std::sync::{Arc, Weak};

use super::{Alarm, Trigger};
use crate::ground::clock::Nanos;
use crate::ground::shim::Ordering::Relaxed;
use crate::ground::shim::{AtomicU64, Lock};
use crate::sched::Wakeup;

/// Timers with equal deadlines fire in the order that they were set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub(super) when: Nanos,
    sequence: u64,
}

#[derive(Debug)]
pub(crate) enum Entry {
    Sleeper(Wakeup),
    Alarm(Trigger),
}

impl Entry {
    #[inline]
    pub(crate) fn fire(self) {
        match self {
            Self::Sleeper(wakeup) => wakeup.wake_unless_abandoned(),
            Self::Alarm(trigger) => trigger.ring(),
        }
    }

    fn is_sleeper(&self) -> bool {
        matches!(self, Self::Sleeper(_))
    }

    fn is_chore(&self) -> bool {
        matches!(self, Self::Alarm(Trigger::Chore(_)))
    }

    fn outlives_runtime(&self) -> bool {
        matches!(self, Self::Alarm(Trigger::Heard(_)))
    }
}

/// Who has to be told of a new timer.
pub(crate) enum Notice {
    Nobody,
    /// It is the earliest, so a sleeping thread of the runtime may have to wake sooner.
    Runtime,
    Fallback,
}

#[derive(Debug)]
pub(crate) struct TimerHeap {
    /// No timer is due before this. Removing one leaves it early, so that setting and cancelling
    /// timeouts in a loop does not wake a thread each time. Written under the lock.
    next: AtomicU64,
    timers: Lock<Timers>,
    /// The number of the runtime that it was made for.
    pub(super) runtime: Option<u64>,
}

#[derive(Debug, Default)]
struct Timers {
    queue: BTreeMap<Key, Entry>,
    sequence: u64,
    /// How many of the entries are sleepers, for as long as the runtime lasts.
    sleepers: usize,
    /// It belongs to no runtime, or no longer, so the fallback thread runs it.
    orphaned: bool,
}

impl TimerHeap {
    /// Bounds the time that the lock is held.
    const BATCH: usize = 64;

    pub(crate) fn new(runtime: Option<u64>) -> Self {
        Self {
            next: AtomicU64::new(Nanos::NEVER.to_bits()),
            timers: Lock::default(),
            runtime,
        }
    }

    #[inline]
    pub(crate) fn next(&self) -> Nanos {
        Nanos::from_bits(self.next.load(Relaxed))
    }

    pub(crate) fn add(&self, when: Nanos, entry: Entry) -> (Key, Notice) {
        let mut timers = self.timers.lock();
        timers.sequence += 1;
        let key = Key {
            when,
            sequence: timers.sequence,
        };
        timers.sleepers += usize::from(entry.is_sleeper());
        timers.queue.insert(key, entry);
        let earliest = when < self.next();
        if earliest {
            self.next.store(when.to_bits(), Relaxed);
        }
        let notice = match (timers.orphaned, earliest) {
            (true, _) => Notice::Fallback,
            (false, true) => Notice::Runtime,
            (false, false) => Notice::Nobody,
        };
        (key, notice)
    }

    /// Returns the entry, to be dropped with no lock held, and whether the fallback thread has
    /// just lost its last timer here.
    pub(super) fn remove(&self, key: Key) -> (Option<Entry>, bool) {
        let mut timers = self.timers.lock();
        let entry = timers.queue.remove(&key);
        (entry, timers.orphaned && timers.queue.is_empty())
    }

    /// Moves a batch of the timers that are due to `due`.
    pub(crate) fn take_due(&self, now: Nanos, due: &mut Vec<Entry>) {
        if self.next() > now {
            return;
        }
        let mut timers = self.timers.lock();
        let mut room = Self::BATCH;
        let next = loop {
            match timers.queue.first_entry() {
                Some(first) if first.key().when <= now && room > 0 => {
                    let entry = first.remove();
                    timers.sleepers -= usize::from(entry.is_sleeper());
                    due.push(entry);
                }
                Some(first) => break first.key().when,
                None => break Nanos::NEVER,
            }
            room -= 1;
        };
        self.next.store(next.to_bits(), Relaxed);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.timers.lock().queue.is_empty()
    }

    /// One that is never due counts too, as sleeping for ever is no deadlock.
    pub(crate) fn has_sleepers(&self) -> bool {
        self.timers.lock().sleepers > 0
    }

    /// Adds the alarms in the next batch after `cursor`, which it moves on, to `alarms`. Returns
    /// whether there was such a batch.
    fn next_alarms(
        &self,
        cursor: &mut Bound<Key>,
        alarms: &mut Vec<(Key, Weak<dyn Alarm>)>,
    ) -> bool {
        let (timers, start) = (self.timers.lock(), *cursor);
        for (&key, entry) in timers.queue.range((start, Unbounded)).take(Self::BATCH) {
            *cursor = Excluded(key);
            if let Entry::Alarm(trigger) = entry {
                alarms.extend(trigger.unless_chore().map(|alarm| (key, alarm)));
            }
        }
        *cursor != start
    }

    /// Whether there is a timer other than a chore, awaited or not.
    pub(crate) fn could_wake(&self) -> bool {
        !self.timers.lock().queue.values().all(Entry::is_chore)
    }

    /// When the last of those is due, of the ones that ever are.
    pub(crate) fn last(&self) -> Nanos {
        let timers = self.timers.lock();
        let mut latest_first = timers.queue.iter().rev();
        let last = latest_first.find(|(key, entry)| key.when < Nanos::NEVER && !entry.is_chore());
        last.map_or(Nanos::ZERO, |(key, _)| key.when)
    }

    /// Parts the heap from its runtime. Returns the timers that end with the runtime.
    pub(crate) fn orphan(&self) -> Vec<Entry> {
        let mut timers = self.timers.lock();
        timers.orphaned = true;
        let ending = timers
            .queue
            .extract_if(.., |_, entry| !entry.outlives_runtime());
        ending.map(|(_, entry)| entry).collect()
    }

    pub(crate) fn take_chores(&self) -> Vec<Entry> {
        let mut timers = self.timers.lock();
        let chores = timers.queue.extract_if(.., |_, entry| entry.is_chore());
        chores.map(|(_, entry)| entry).collect()
    }

    pub(crate) fn take_all(&self) -> Vec<Entry> {
        std::mem::take(&mut self.timers.lock().queue)
            .into_values()
            .collect()
    }
}

/// Whether any alarm in these heaps [is awaited](Alarm::is_awaited).
///
/// The early ones of all heaps are asked first. So a program that a ticker wakes often does not
/// pay each time for all its distant deadlines.
pub(crate) fn any_awaited(heaps: &[Arc<TimerHeap>]) -> bool {
    let mut cursors = Vec::from_iter(heaps.iter().map(|heap| (heap, Unbounded)));
    let mut alarms = Vec::new();
    while !cursors.is_empty() {
        cursors.retain_mut(|(heap, cursor)| heap.next_alarms(cursor, &mut alarms));
        alarms.sort_unstable_by_key(|&(key, _)| key);
        let mut alive = alarms.drain(..).filter_map(|(_, alarm)| alarm.upgrade());
        if alive.any(|alarm| alarm.is_awaited()) {
            return true;
        }
    }
    false
}
