//! The items of a pool, and their ageing.
//!
//! A tick drops the victims and makes victims of all other items. One is scheduled only while
//! there are items, so a pool that has gone idle wakes its runtime twice and then no more.
//!
//! No item is left with no tick to come. A `put` stores its item and then reads `armed`; a tick
//! clears `armed` and then looks for items. A list's lock, or the fences around the private slots,
//! let at least one side see the other, and schedule the next tick.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;
use std::{mem, thread};

use crossbeam_utils::CachePadded;
use gopark_runtime::plumbing::shim::{AtomicBool, Lock, Ordering};
use gopark_runtime::plumbing::{
    Alarm, Scheduled, Site, Spawner, Trigger, nanotime, proc_key, schedule,
};

use super::list::{List, thread_index};
use super::private::PrivateSlots;
use crate::user_code::drop_each;

/// The documentation of `Pool` states this.
const AGEING_PERIOD: Duration = Duration::from_secs(1);

/// A power of two, and twice the threads that can run at once, so that few of them share a list.
static LISTS: LazyLock<usize> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    // A model must be the same on every machine.
    if cfg!(gopark_loom) {
        2
    } else {
        (2 * cores).next_power_of_two()
    }
});

pub(super) struct Inner<T> {
    private: PrivateSlots<T>,
    shared: Box<[CachePadded<List<T>>]>,
    /// Whether a tick is scheduled.
    armed: AtomicBool,
    /// Its lock is held while the others are drained, and taken before any other list's.
    victims: CachePadded<List<T>>,
    next_tick: Lock<Option<Scheduled>>,
}

impl<T> Inner<T> {
    #[cold]
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Inner {
            private: PrivateSlots::new(),
            shared: (0..*LISTS).map(|_| CachePadded::new(List::new())).collect(),
            armed: AtomicBool::new(false),
            victims: CachePadded::new(List::new()),
            next_tick: Lock::new(None),
        })
    }

    /// Takes every item, so that the pool's owner drops them and not a tick that is under way.
    ///
    /// # Safety
    /// Every `put` and `take` must have returned.
    pub(super) unsafe fn drain(&self) -> VecDeque<T> {
        self.victims.with(|victims| {
            self.drain_shared(victims);
            // SAFETY: no owner is left, and the victims' lock keeps a tick out.
            unsafe { self.private.drain(victims) };
            mem::take(victims)
        })
    }

    /// Makes victims of all items. Returns the earlier victims, and whether any item is left.
    fn age(&self) -> (VecDeque<T>, bool) {
        let _closed = self.private.close();
        self.victims.with(|victims| {
            let expired = mem::take(victims);
            self.drain_shared(victims);
            // SAFETY: the slots are closed, and the victims' lock keeps other drains out.
            let skipped = unsafe { self.private.drain(victims) };
            (expired, skipped || !victims.is_empty())
        })
    }

    fn drain_shared(&self, into: &mut VecDeque<T>) {
        for list in &self.shared {
            into.extend(list.with(mem::take));
        }
    }

    fn list(&self, index: usize) -> &List<T> {
        &self.shared[index & (self.shared.len() - 1)]
    }

    #[inline(never)]
    fn take_shared(&self) -> Option<T> {
        let local = proc_key().unwrap_or_else(thread_index);
        let mut others = (1..self.shared.len()).map(|step| self.list(local.wrapping_add(step)));
        (self.list(local).take_newest())
            .or_else(|| others.find_map(List::take_oldest))
            .or_else(|| self.victims.take_newest())
    }

    #[inline(never)]
    fn put_shared(&self, item: T) {
        let local = proc_key().unwrap_or_else(thread_index);
        self.list(local).with(|items| items.push_back(item));
    }
}

impl<T: Send + 'static> Inner<T> {
    #[inline]
    pub(super) fn take(self: &Arc<Self>, site: Site) -> Option<T> {
        let item = match self.private.take() {
            Some(item) => item,
            None => self.take_shared()?,
        };
        self.keep_ageing(site);
        Some(item)
    }

    #[inline]
    pub(super) fn put(self: &Arc<Self>, item: T, site: Site) {
        if let Err(item) = self.private.put(item) {
            self.put_shared(item);
        }
        self.keep_ageing(site);
    }

    #[inline]
    fn keep_ageing(self: &Arc<Self>, site: Site) {
        if !self.armed.load(Ordering::SeqCst) {
            self.arm(Spawner::current, site);
        }
    }

    #[cold]
    fn arm(self: &Arc<Self>, spawner: impl FnOnce() -> Spawner, site: Site) {
        if self.armed.swap(true, Ordering::SeqCst) {
            return;
        }
        let tick = Arc::new(Tick {
            pool: Arc::downgrade(self),
            spawner: spawner(),
            site,
            fired: AtomicBool::new(false),
        });
        let when = nanotime().after(AGEING_PERIOD);
        // Scheduling under the lock keeps this from overwriting the handle of a later tick.
        let mut next_tick = self.next_tick.lock();
        let _earlier = next_tick.replace(schedule(when, Trigger::Chore(tick.clone())));
        drop(next_tick);
    }
}

/// One ageing tick, on the runtime of the caller that found none scheduled.
struct Tick<T> {
    pool: Weak<Inner<T>>,
    spawner: Spawner,
    site: Site,
    /// `Relaxed`: only the drop reads it, which the tick's `Arc` orders after the ringing.
    fired: AtomicBool,
}

impl<T: Send + 'static> Alarm for Tick<T> {
    fn ring(&self) {
        self.fired.store(true, Ordering::Relaxed);
        let Some(pool) = self.pool.upgrade() else {
            return;
        };
        pool.armed.store(false, Ordering::SeqCst);
        let (expired, items_remain) = pool.age();
        if items_remain {
            pool.arm(|| self.spawner.clone(), self.site);
        }
        if mem::needs_drop::<T>() && !expired.is_empty() {
            // A user's `Drop` may park or panic, which a scheduler thread cannot.
            self.spawner.spawn(self.site, move || drop_each(expired));
        }
    }
}

impl<T> Drop for Tick<T> {
    /// A tick that goes down with its runtime leaves the next user to schedule another.
    fn drop(&mut self) {
        if !self.fired.load(Ordering::Relaxed)
            && let Some(pool) = self.pool.upgrade()
        {
            pool.armed.store(false, Ordering::SeqCst);
        }
    }
}
