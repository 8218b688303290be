//! The locking algorithm: barging for speed, and handoff for fairness once a waiter has starved.
//!
//! | Bits | Meaning |
//! | --- | --- |
//! | `LOCKED` | Someone holds the mutex. |
//! | `WOKEN` | One contender is awake and will look at the state again, so an unlock need not wake another. That contender clears it. |
//! | `STARVING` | The mutex is reserved for the waiter that an unlock wakes. Newcomers neither spin nor barge. |
//! | the rest | Waiters for whom no semaphore unit has been released yet. |
//!
//! No wake-up is lost, because a contender counts itself in the same step in which it sees the
//! mutex unavailable, and an unlock takes a waiter off the count in the same step in which it
//! unlocks, unless `WOKEN` promises that someone else will take the mutex or find it held.
//!
//! That one step is also an unlock's last use of the state, so the next holder may free the mutex.
//!
//! A waiter that is interrupted takes one off the count, and ends `STARVING` if that leaves nobody
//! to hand the mutex to. If the count is zero, an unlock has chosen this waiter, which then owns
//! `WOKEN`. It takes its turn like any other: it gets the mutex, or counts itself again and leaves.
//!
//! Each call has a cold twin for when a checkpoint has anything to do, and only that tracks holders.

use std::cell::Cell;
use std::fmt;
use std::panic::Location;
use std::time::Duration;

use gopark_runtime::plumbing::locks::{self, Access, Attempt, Claim, LockType};
use gopark_runtime::plumbing::shim::Ordering::{Acquire, Relaxed, Release};
use gopark_runtime::plumbing::shim::{AtomicU32, spin_loop, spin_rounds};
use gopark_runtime::plumbing::trace::{SyncEvent, sync_event};
use gopark_runtime::plumbing::{
    Call, Nanos, Site, WaitReason, any_requested, can_spin, checkpoint_at, count_locks, nanotime,
    switch_point,
};
use gopark_sema::plumbing::{Abandoned, CountedSema, Interrupt, Interrupted, Place, Wait};

const LOCKED: u32 = 1;
const WOKEN: u32 = 1 << 1;
const STARVING: u32 = 1 << 2;
const WAITER: u32 = 1 << 3;

const STARVATION_THRESHOLD: Duration = Duration::from_millis(1);
const SPIN_ROUNDS: u32 = spin_rounds(4);
const PAUSES_PER_ROUND: u32 = 30;

/// Go's `sync.Mutex` as it is: no data and no guard, and any goroutine or thread may unlock it.
///
/// Prefer [`Mutex`](crate::Mutex), which has the same fairness, unless the code that you port
/// locks in one place and unlocks in another.
///
/// ```
/// use gopark::{go, sync::RawMutex};
///
/// static BATON: RawMutex = RawMutex::new();
///
/// gopark::synctest::run(|| {
///     BATON.lock();
///     go!(|| BATON.unlock());
///     BATON.lock(); // Waits for the other goroutine.
///     BATON.unlock();
/// });
/// ```
#[derive(Default)]
pub struct RawMutex {
    state: AtomicU32,
    sema: CountedSema,
}

/// What an unlock still has to do after it has changed the state.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum Successor {
    None,
    Wake,
    HandOff,
}

/// What an unlock does with its processor when it hands the mutex to a starving waiter.
#[derive(Clone, Copy)]
pub(crate) enum Processor {
    Yield(Site),
    /// For a caller that must not park, or is about to.
    Keep,
}

impl RawMutex {
    pub(crate) const TYPE: &LockType = &LockType::raw("RawMutex");

    /// An unlocked mutex. Never parks.
    pub const fn new() -> Self {
        Self {
            state: AtomicU32::new(0),
            sema: CountedSema::new(),
        }
    }

    /// Waits for the mutex and locks it. It is not reentrant. May park.
    #[inline]
    #[track_caller]
    pub fn lock(&self) {
        self.lock_at(Self::TYPE, Location::caller());
    }

    #[inline]
    pub(crate) fn lock_at(&self, lock_type: &'static LockType, site: Site) {
        if any_requested() {
            return self.lock_tracked(lock_type, site);
        }
        self.acquire(WaitReason::MutexLock, site);
    }

    #[cold]
    #[inline(never)]
    fn lock_tracked(&self, lock_type: &'static LockType, site: Site) {
        checkpoint_at(Call::Lock, site);
        let locked = self.lock_or(None, lock_type, site);
        debug_assert!(locked.is_ok());
    }

    /// Locks with no checkpoint, unless `interrupt` ends the wait.
    #[inline]
    pub(super) fn lock_or(
        &self,
        interrupt: Option<&Interrupt>,
        lock_type: &'static LockType,
        site: Site,
    ) -> Result<(), Interrupted> {
        let mut claim = self.claim(lock_type, site);
        claim.may_give_up = interrupt.is_some();
        claim.take(
            || exclusive(self.try_acquire()),
            || self.acquire_or(interrupt, WaitReason::MutexLock, site),
        )
    }

    fn claim(&self, lock_type: &'static LockType, site: Site) -> Claim {
        Claim {
            lock: self.address(),
            lock_type,
            access: Access::Write,
            site,
            may_give_up: false,
        }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Locks the mutex if it is free and not reserved for a starving waiter. Never parks.
    #[inline]
    #[track_caller]
    #[must_use]
    pub fn try_lock(&self) -> bool {
        self.try_lock_as(Self::TYPE)
    }

    #[inline]
    #[track_caller]
    pub(crate) fn try_lock_as(&self, lock_type: &'static LockType) -> bool {
        if any_requested() {
            let claim = self.claim(lock_type, Location::caller());
            return try_tracked(claim, || exclusive(self.try_acquire()));
        }
        self.try_acquire()
    }

    /// Unlocks the mutex. May park: a starving waiter is given the processor.
    ///
    /// # Panics
    ///
    /// If the mutex is not locked. It stays usable.
    #[inline]
    #[track_caller]
    pub fn unlock(&self) {
        if any_requested() {
            return self.unlock_tracked();
        }
        self.leave(Processor::Yield(Location::caller()));
    }

    #[cold]
    #[inline(never)]
    #[track_caller]
    fn unlock_tracked(&self) {
        locks::release(self.address(), Access::Write);
        self.leave(Processor::Yield(Location::caller()));
        checkpoint_at(Call::Unlock, Location::caller());
    }

    /// Unlocks with no checkpoint. Never parks.
    #[inline]
    #[track_caller]
    pub(crate) fn unlock_in_place(&self) {
        if any_requested() {
            locks::release(self.address(), Access::Write);
        }
        self.leave(Processor::Keep);
    }

    #[inline]
    #[track_caller]
    pub(crate) fn leave(&self, processor: Processor) {
        self.wake(self.release(), processor);
    }

    #[inline]
    pub(crate) fn acquire(&self, reason: WaitReason, site: Site) {
        let state = self.state.load(Relaxed);
        if !(is_open(state) && self.replace_acquiring(state, state | LOCKED)) {
            self.acquire_slow(reason, site);
        }
    }

    #[inline]
    pub(crate) fn try_acquire(&self) -> bool {
        let lock = |state| is_open(state).then_some(state | LOCKED);
        self.state.fetch_update(Acquire, Relaxed, lock).is_ok()
    }

    #[inline]
    fn replace_acquiring(&self, old: u32, new: u32) -> bool {
        let exchanged = self.state.compare_exchange(old, new, Acquire, Relaxed);
        exchanged.is_ok()
    }

    #[cold]
    fn acquire_slow(&self, reason: WaitReason, site: Site) {
        let acquired = self.acquire_or(None, reason, site);
        debug_assert!(acquired.is_ok());
    }

    #[inline(always)]
    pub(crate) fn acquire_or(
        &self,
        interrupt: Option<&Interrupt>,
        reason: WaitReason,
        site: Site,
    ) -> Result<(), Interrupted> {
        // `Some` once the caller has waited, and has therefore been woken by an unlock.
        let mut queued_at: Option<Nanos> = None;
        let mut owns_woken = false;
        let mut spins = 0;
        loop {
            let old = self.state.load(Relaxed);
            if old & (LOCKED | STARVING) == LOCKED && spins < SPIN_ROUNDS && can_spin() {
                owns_woken = owns_woken
                    || (needs_successor(old) && self.replace_acquiring(old, old | WOKEN));
                (0..PAUSES_PER_ROUND).for_each(|_| spin_loop());
                spins += 1;
                continue;
            }

            let has_starved =
                || queued_at.is_some_and(|since| nanotime().since(since) > STARVATION_THRESHOLD);
            let takes_it = old & LOCKED == 0 && (old & STARVING == 0 || queued_at.is_some());
            let mut new = if owns_woken { old & !WOKEN } else { old };
            if takes_it {
                new |= LOCKED;
                // Handoff is slow, so it ends with the last waiter, or the first that is not old.
                if old & STARVING != 0 && (old < WAITER || !has_starved()) {
                    new &= !STARVING;
                }
            } else {
                new += WAITER;
                if has_starved() {
                    new |= STARVING;
                }
            }
            if !self.replace_acquiring(old, new) {
                continue;
            }
            self.trace_mode_change(old, new);
            if takes_it {
                count_locks(Call::Granted);
                return Ok(());
            }

            // A waiter that was woken and lost the race keeps its place at the head.
            let place = queued_at.map_or(Place::Back, |_| Place::Front);
            queued_at.get_or_insert_with(nanotime);
            let wait = Wait {
                reason,
                site,
                place,
            };
            // What the state was, if this waiter has left it.
            let left = Cell::new(0);
            let withdraw = || {
                let withdrawn = self.state.fetch_update(Relaxed, Relaxed, without_waiter);
                withdrawn.map(|old| left.set(old)).is_ok()
            };
            if let Err(interrupted) = self.sema.acquire_or(wait, interrupt, withdraw) {
                without_waiter(left.get()).inspect(|&new| self.trace_mode_change(left.get(), new));
                return Err(interrupted);
            }
            (owns_woken, spins) = (true, 0);
        }
    }

    /// The first half of an unlock. The caller must pass the result to [`Self::wake`].
    #[inline]
    #[track_caller]
    pub(crate) fn release(&self) -> Successor {
        let old = self.state.load(Relaxed);
        if old & LOCKED != 0
            && !needs_successor(old)
            && (self.state)
                .compare_exchange(old, old - LOCKED, Release, Relaxed)
                .is_ok()
        {
            return Successor::None;
        }
        self.release_slow()
    }

    #[cold]
    #[track_caller]
    fn release_slow(&self) -> Successor {
        let unlock = |old| (old & LOCKED != 0).then(|| choose_successor(old - LOCKED).0);
        match self.state.fetch_update(Release, Relaxed, unlock) {
            Ok(old) => choose_successor(old - LOCKED).1,
            Err(_) => panic!("sync: unlock of unlocked mutex; each unlock needs its own lock"),
        }
    }

    /// The second half of an unlock. A successor is still inside `lock`, so the mutex is alive.
    #[inline]
    pub(crate) fn wake(&self, successor: Successor, processor: Processor) {
        if successor != Successor::None {
            self.wake_slow(successor, processor);
        }
    }

    #[cold]
    fn wake_slow(&self, mut successor: Successor, processor: Processor) {
        loop {
            let abandoned = match (successor, processor) {
                (Successor::None, _) => return,
                (Successor::HandOff, Processor::Yield(site)) => self.sema.hand_off(site),
                _ => self.sema.release(1),
            };
            if abandoned == Abandoned(0) {
                return;
            }
            successor = self.pass_turn();
        }
    }

    /// Acts for a woken waiter that will never run: gives up `WOKEN`, and chooses the next waiter.
    fn pass_turn(&self) -> Successor {
        let pass = |old: u32| match old & !WOKEN {
            state if state < WAITER => (state & !STARVING, Successor::None),
            state if state & LOCKED != 0 => (state, Successor::None),
            state => choose_successor(state),
        };
        let update = |old| Some(pass(old).0);
        let (Ok(old) | Err(old)) = self.state.fetch_update(Relaxed, Relaxed, update);
        let (new, successor) = pass(old);
        self.trace_mode_change(old, new);
        successor
    }

    fn trace_mode_change(&self, old: u32, new: u32) {
        let addr = self.address();
        match (old & STARVING, new & STARVING) {
            (0, STARVING) => sync_event(SyncEvent::StarvationEnter { addr }),
            (STARVING, 0) => sync_event(SyncEvent::StarvationExit { addr }),
            _ => {}
        }
    }
}

/// The cold side of a `try_` call.
#[cold]
#[inline(never)]
#[track_caller]
pub(crate) fn try_tracked(claim: Claim, attempt: impl FnOnce() -> Attempt) -> bool {
    switch_point();
    counted(claim.try_take(attempt))
}

/// Passes on whether a `try_` call took its lock, and tells a dropped runtime if so.
#[inline]
pub(crate) fn counted(locked: bool) -> bool {
    if locked {
        count_locks(Call::Lock);
    }
    locked
}

/// The outcome of an attempt that shares the lock with nobody.
pub(crate) fn exclusive(locked: bool) -> Attempt {
    if locked {
        Attempt::Alone
    } else {
        Attempt::Failed
    }
}

/// Whether a newcomer may take the mutex.
#[inline]
fn is_open(state: u32) -> bool {
    state & (LOCKED | STARVING) == 0
}

/// Whether an unlock must wake someone. Always so for a starving mutex that is locked: whoever set
/// or kept `STARVING` cleared `WOKEN` and left a waiter, and nobody spins meanwhile.
#[inline]
fn needs_successor(state: u32) -> bool {
    state >= WAITER && state & WOKEN == 0
}

/// The state that a waiter which gives up leaves behind, if it is still counted.
fn without_waiter(state: u32) -> Option<u32> {
    let state = state.checked_sub(WAITER)?;
    let has_successor = state >= WAITER || state & WOKEN != 0;
    Some(if has_successor {
        state
    } else {
        state & !STARVING
    })
}

/// Takes the next waiter, if one is needed, off an unlocked state.
fn choose_successor(state: u32) -> (u32, Successor) {
    if !needs_successor(state) {
        (state, Successor::None)
    } else if state & STARVING == 0 {
        (state - WAITER + WOKEN, Successor::Wake)
    } else {
        (state - WAITER + WOKEN, Successor::HandOff)
    }
}

/// Shows a snapshot of the state, which may be stale at once.
impl fmt::Debug for RawMutex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.load(Relaxed);
        f.debug_struct("RawMutex")
            .field("locked", &(state & LOCKED != 0))
            .field("starving", &(state & STARVING != 0))
            .field("waiters", &(state / WAITER))
            .finish()
    }
}
