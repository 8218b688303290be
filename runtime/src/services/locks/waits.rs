//! The table of waits for locks. Only a call that has failed to take its lock comes here.

use std::collections::HashMap;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::owner::{Owner, OwnerState};
use super::{Claim, Order, holds};
use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::ground::sys::process::PerProcess;

const SHARDS: usize = 31;

static TABLE: PerProcess<Table> = PerProcess::new(Table::default);

/// By the waits' numbers.
type Shard = Lock<HashMap<u64, Wait>>;

#[derive(Default)]
struct Table {
    shards: Box<[CachePadded<Shard>; SHARDS]>,
    begun: AtomicU64,
    /// Those of them that may have closed a cycle.
    closing: AtomicU64,
    count: AtomicUsize,
}

#[derive(Clone)]
pub(super) struct Wait {
    /// No other wait has the same.
    pub(super) number: u64,
    pub(super) claim: Claim,
    pub(super) owner: Owner,
    pub(super) order: Order,
    /// In real time, under `synctest` too.
    pub(super) since: Nanos,
}

/// By owner, since records are reused, and so a steady load keeps to shards that have their memory.
fn shard_of(owner: &Owner) -> usize {
    ptr::from_ref(owner.marks()).addr() / 64 % SHARDS
}

/// Ends its wait when it is dropped.
pub(super) struct Listed {
    shard: usize,
    number: u64,
}

impl Drop for Listed {
    fn drop(&mut self) {
        let wait = TABLE.shards[self.shard].lock().remove(&self.number);
        TABLE.count.fetch_sub(usize::from(wait.is_some()), Relaxed);
    }
}

/// Never inlined, because a new map's hasher is seeded from a thread-local.
#[inline(never)]
pub(super) fn begin(claim: &Claim, owner: Owner, order: Order) -> Listed {
    let (shard, number) = (shard_of(&owner), TABLE.begun.fetch_add(1, Relaxed));
    if owner.marks().holds_locks() && holds::any_holder_may_wait(claim.lock) {
        TABLE.closing.fetch_add(1, Relaxed);
    }
    let wait = Wait {
        number,
        claim: *claim,
        owner,
        order,
        since: Nanos::real_now(),
    };
    TABLE.count.fetch_add(1, Relaxed);
    TABLE.shards[shard].lock().insert(number, wait);
    Listed { shard, number }
}

impl Wait {
    pub(super) fn is_listed(&self) -> bool {
        let shard = TABLE.shards[shard_of(&self.owner)].lock();
        shard.contains_key(&self.number)
    }
}

/// Every wait in the process. Those of goroutines whose runtime was dropped end here.
pub(super) fn all() -> Vec<Wait> {
    let mut all = Vec::new();
    for shard in TABLE.shards.iter() {
        all.extend(shard.lock().values().cloned());
    }
    for abandoned in all.extract_if(.., |wait| wait.owner.state() == OwnerState::Abandoned) {
        let (shard, number) = (shard_of(&abandoned.owner), abandoned.number);
        drop(Listed { shard, number });
    }
    all
}

/// Whether anyone in the process waits for a lock.
pub(crate) fn any_waits() -> bool {
    TABLE.count.load(Relaxed) != 0
}

/// It changes whenever a wait begins that may close a cycle.
pub(crate) fn closing_waits() -> u64 {
    TABLE.closing.load(Relaxed)
}

/// How long the goroutines of a runtime have waited for locks, if any does. The search ends at the
/// first wait that is `long_enough`.
pub(crate) fn longest_wait(runtime: u64, long_enough: Duration) -> Option<Duration> {
    let (now, mut longest) = (Nanos::real_now(), None);
    for shard in TABLE.shards.iter() {
        for wait in shard.lock().values() {
            if wait.owner.id().belongs_to(runtime) {
                longest = longest.max(Some(now.since(wait.since)));
                if longest >= Some(long_enough) {
                    return longest;
                }
            }
        }
    }
    longest
}
