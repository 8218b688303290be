//! How long the waiters of each lock have waited since it last woke one.
//!
//! That sum is what an unlock is charged with. Charging it with the whole wait of the one goroutine
//! that it wakes would blame each quick holder in a queue for the slow one that caused the queue.

use std::collections::BTreeMap;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;

/// A prime, since keys are addresses.
const SHARDS: usize = 61;

/// Tells one queue of waiters from the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueueKey(pub u64);

/// It has an entry only for a queue that has waiters.
pub(super) struct Queues([CachePadded<Lock<BTreeMap<QueueKey, Queue>>>; SHARDS]);

#[derive(Default)]
struct Queue {
    waiters: u32,
    /// What they had waited by `updated`, and nobody has been charged with.
    uncharged: Duration,
    updated: Nanos,
}

impl Default for Queues {
    fn default() -> Self {
        Self(std::array::from_fn(|_| CachePadded::default()))
    }
}

impl Queues {
    pub(super) fn join(&self, key: QueueKey, now: Nanos) {
        let mut shard = self.shard(key).lock();
        let queue = shard.entry(key).or_default();
        queue.advance(now);
        queue.waiters += 1;
    }

    /// Once for each `join`. Returns what to charge the waker with.
    pub(super) fn leave(&self, key: QueueKey, now: Nanos) -> Duration {
        self.remove(key, now, std::mem::take)
    }

    /// In place of `leave`, for a waiter that gives up. Its wait is left for the next unlock that
    /// wakes another.
    pub(super) fn withdraw(&self, key: QueueKey, now: Nanos) {
        self.remove(key, now, |_| ());
    }

    fn remove<T>(&self, key: QueueKey, now: Nanos, charge: fn(&mut Duration) -> T) -> T {
        let mut shard = self.shard(key).lock();
        let queue = shard.get_mut(&key).expect("the waiter has joined");
        queue.advance(now);
        queue.waiters -= 1;
        let charge = charge(&mut queue.uncharged);
        if queue.waiters == 0 {
            shard.remove(&key);
        }
        charge
    }

    fn shard(&self, key: QueueKey) -> &Lock<BTreeMap<QueueKey, Queue>> {
        &self.0[(key.0 % SHARDS as u64) as usize]
    }
}

impl Queue {
    fn advance(&mut self, now: Nanos) {
        self.uncharged += now.since(self.updated) * self.waiters;
        self.updated = self.updated.max(now);
    }
}
