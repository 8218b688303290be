//! The items of a pool, and their ageing.
//!
//! A tick drops the victims and makes victims of all other items. One is scheduled only while
//! there are items, so a pool that has gone idle wakes its runtime twice and then no more.
//!
//! No item is left with no tick to come. A `put` stores its item and then reads `armed`; a tick
//! clears `armed` and then looks for items. All four are `SeqCst` or under a list's lock, so at
//! least one side sees the other, and schedules the next tick.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;
use std::{mem, thread};

use crossbeam_utils::CachePadded;
use gopark_runtime::plumbing::shim::{AtomicBool, Lock, Ordering};
use gopark_runtime::plumbing::{Alarm, Nanos, Scheduled, Site, Spawner, Trigger, schedule};

use super::local::{List, Slot, home};

/// The documentation of `Pool` states this.
const AGEING_PERIOD: Duration = Duration::from_secs(1);

/// A power of two, and twice the threads that can run at once, so that one that moves finds room.
static LOCALS: LazyLock<usize> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    (2 * cores).next_power_of_two()
});

struct Local<T> {
    private: Slot<T>,
    shared: List<T>,
}

pub(super) struct Stock<T> {
    locals: Box<[CachePadded<Local<T>>]>,
    /// Whether a tick is scheduled.
    armed: AtomicBool,
    /// Its lock is held throughout a tick, and taken before any other list's.
    victims: CachePadded<List<T>>,
    next_tick: Lock<Option<Scheduled>>,
}

impl<T> Stock<T> {
    #[cold]
    pub(super) fn new() -> Arc<Self> {
        let local = |_| {
            CachePadded::new(Local {
                private: Slot::new(),
                shared: List::new(),
            })
        };
        Arc::new(Stock {
            locals: (0..*LOCALS).map(local).collect(),
            armed: AtomicBool::new(false),
            victims: CachePadded::new(List::new()),
            next_tick: Lock::new(None),
        })
    }

    /// Takes every item, so that the pool's owner drops them and not a tick that is under way.
    pub(super) fn drain(&self) -> VecDeque<T> {
        self.victims.with(|victims| {
            self.gather(victims);
            mem::take(victims)
        })
    }

    /// Moves the Ps' items to `into`. Returns whether a slot was passed over for being in use.
    fn gather(&self, into: &mut VecDeque<T>) -> bool {
        let mut passed_over = false;
        for local in &self.locals {
            into.extend(local.shared.with(mem::take));
            into.extend(local.private.take());
            passed_over |= !local.private.is_empty();
        }
        passed_over
    }

    #[inline]
    fn local(&self, index: usize) -> &Local<T> {
        &self.locals[index & (self.locals.len() - 1)]
    }

    fn take_elsewhere(&self, home: usize) -> Option<T> {
        let others = || (1..self.locals.len()).map(|step| self.local(home.wrapping_add(step)));
        let mut filled_slots = others().filter(|other| !other.private.is_empty());
        (self.local(home).shared.take_newest())
            .or_else(|| others().find_map(|other| other.shared.take_oldest()))
            .or_else(|| self.victims.take_newest())
            // Last, since that P is about to want it; but a goroutine that moved here may have
            // left it there.
            .or_else(|| filled_slots.find_map(|other| other.private.take()))
    }
}

impl<T: Send + 'static> Stock<T> {
    #[inline]
    pub(super) fn take(self: &Arc<Self>, site: Site) -> Option<T> {
        let home = home();
        let item = match self.local(home).private.take() {
            Some(item) => item,
            None => self.take_elsewhere(home)?,
        };
        self.keep_ageing(site);
        Some(item)
    }

    #[inline]
    pub(super) fn put(self: &Arc<Self>, item: T, site: Site) {
        let local = self.local(home());
        if let Err(item) = local.private.put(item) {
            local.shared.with(|items| items.push_back(item));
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
            stock: Arc::downgrade(self),
            spawner: spawner(),
            site,
            rang: AtomicBool::new(false),
        });
        let when = Nanos::now().after(AGEING_PERIOD);
        // Scheduling under the lock keeps this from overwriting the handle of a later tick.
        let mut next_tick = self.next_tick.lock();
        let _earlier = next_tick.replace(schedule(when, Trigger::Chore(tick.clone())));
        drop(next_tick);
    }
}

/// One ageing tick, on the runtime of the caller that found none scheduled.
struct Tick<T> {
    stock: Weak<Stock<T>>,
    spawner: Spawner,
    site: Site,
    rang: AtomicBool,
}

impl<T: Send + 'static> Alarm for Tick<T> {
    fn ring(&self) {
        self.rang.store(true, Ordering::Relaxed);
        let Some(stock) = self.stock.upgrade() else {
            return;
        };
        stock.armed.store(false, Ordering::SeqCst);
        let (expired, items_remain) = stock.victims.with(|victims| {
            let expired = mem::take(victims);
            let passed_over = stock.gather(victims);
            (expired, passed_over || !victims.is_empty())
        });
        if items_remain {
            stock.arm(|| self.spawner.clone(), self.site);
        }
        if mem::needs_drop::<T>() && !expired.is_empty() {
            // A user's `Drop` may park or panic, which a scheduler thread cannot.
            self.spawner.spawn(self.site, move || drop(expired));
        }
    }
}

impl<T> Drop for Tick<T> {
    /// A tick that goes down with its runtime leaves the next user to schedule another.
    fn drop(&mut self) {
        if !self.rang.load(Ordering::Relaxed)
            && let Some(stock) = self.stock.upgrade()
        {
            stock.armed.store(false, Ordering::SeqCst);
        }
    }
}
