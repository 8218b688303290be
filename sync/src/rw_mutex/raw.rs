//! The reader-writer algorithm, in which readers and writers take turns.
//!
//! Writers queue on a mutex. The one that holds it *announces* itself by making `readers` negative,
//! which sends later readers to `reader_sema`. The readers that were already in become `departing`,
//! and the last of them to leave releases `writer_sema`. When the writer leaves, it makes `readers`
//! positive again and releases one unit for each reader that arrived meanwhile. Each side learns
//! whom it must wake from the very step that changes the state, so no wake-up is lost.
//!
//! The writer withdraws its announcement *after* it has unlocked the writers' mutex. Nobody can get
//! in before that last step, so whoever gets in may free the lock.
//!
//! [`withdraw`] has the steps of a waiter that gives up.
//!
//! Each call has a cold twin for when a checkpoint has anything to do, and only that tracks holders.

mod withdraw;

use std::cell::Cell;
use std::fmt;
use std::panic::Location;

use gopark_runtime::plumbing::locks::{self, Access, Attempt, Claim, LockType};
use gopark_runtime::plumbing::shim::Ordering::{AcqRel, Acquire, Relaxed, Release};
use gopark_runtime::plumbing::shim::{AtomicI32, fence, spin_loop, spin_rounds, thread};
use gopark_runtime::plumbing::{Call, Site, WaitReason, any_requested, checkpoint_at, count_locks};
use gopark_sema::plumbing::{Abandoned, CountedSema, Interrupt, Interrupted, Wait};

use crate::mutex::{Processor, RawMutex, exclusive, try_tracked};

/// What a writer subtracts from `readers`.
const WRITER: i32 = 1 << 30;
/// Far enough below `WRITER` that racing readers cannot reach it before one of them has noticed.
const MAX_READERS: i32 = WRITER / 2;

const SPINS_BEFORE_YIELDING: u32 = spin_rounds(64);

/// Go's `sync.RWMutex` as it is: no data and no guards, and any goroutine or thread may unlock it.
///
/// Prefer [`RwMutex`](crate::RwMutex), which has the same fairness, unless the code that you port
/// locks in one place and unlocks in another.
///
/// ```
/// let lock = gopark::sync::RawRwMutex::new();
/// lock.read_lock();
/// assert!(!lock.try_lock());
/// lock.read_unlock();
/// lock.lock();
/// assert!(!lock.try_read_lock());
/// lock.unlock();
/// ```
#[derive(Default)]
pub struct RawRwMutex {
    writers: RawMutex,
    /// Readers that hold the lock or wait for it, less `WRITER` while a writer is announced.
    readers: AtomicI32,
    /// Readers that the announced writer waits for. Zero unless a writer waits or is about to.
    departing: AtomicI32,
    reader_sema: CountedSema,
    writer_sema: CountedSema,
}

impl RawRwMutex {
    pub(crate) const TYPE: &LockType = &LockType::raw("RawRwMutex");

    /// An unlocked lock. Never parks.
    pub const fn new() -> Self {
        Self {
            writers: RawMutex::new(),
            readers: AtomicI32::new(0),
            departing: AtomicI32::new(0),
            reader_sema: CountedSema::new(),
            writer_sema: CountedSema::new(),
        }
    }

    /// Locks for reading, after any writer that holds the lock or waits for it. May park.
    ///
    /// # Panics
    ///
    /// If 2<sup>29</sup> read locks are held already.
    #[inline]
    #[track_caller]
    pub fn read_lock(&self) {
        self.read_lock_at(Self::TYPE, Location::caller());
    }

    #[inline]
    #[track_caller]
    pub(crate) fn read_lock_at(&self, lock_type: &'static LockType, site: Site) {
        if any_requested() {
            return self.read_lock_tracked(lock_type, site);
        }
        let before = self.readers.fetch_add(1, Acquire);
        if !(0..MAX_READERS).contains(&before) {
            self.read_lock_slow(before, site);
        }
    }

    #[cold]
    #[inline(never)]
    #[track_caller]
    fn read_lock_tracked(&self, lock_type: &'static LockType, site: Site) {
        checkpoint_at(Call::Lock, site);
        let locked = self.read_lock_or(None, lock_type, site);
        debug_assert!(locked.is_ok());
    }

    /// Locks for reading with no checkpoint, unless `interrupt` ends the wait.
    #[inline]
    #[track_caller]
    pub(super) fn read_lock_or(
        &self,
        interrupt: Option<&Interrupt>,
        lock_type: &'static LockType,
        site: Site,
    ) -> Result<(), Interrupted> {
        if interrupt.is_some() {
            self.reader_sema.expect_withdrawals();
            // Shows that to any writer that sees this reader counted.
            fence(Release);
        }
        let before = Cell::new(0);
        let attempt = || {
            before.set(self.readers.fetch_add(1, Acquire));
            shared(Some(before.get()))
        };
        let mut claim = self.claim(lock_type, Access::Read, site);
        claim.may_give_up = interrupt.is_some();
        claim.take(attempt, || {
            self.wait_for_writer(interrupt, before.get(), site)
        })
    }

    fn claim(&self, lock_type: &'static LockType, access: Access, site: Site) -> Claim {
        Claim {
            lock: self.address(),
            lock_type,
            access,
            site,
            may_give_up: false,
        }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Unlocks with no checkpoint. Never parks.
    #[inline]
    #[track_caller]
    pub(crate) fn unlock_in_place(&self, access: Access) {
        if any_requested() {
            locks::release(self.address(), access);
        }
        match access {
            Access::Read => self.leave_as_reader_checked(),
            Access::Write => self.leave_as_writer_checked(Processor::Keep),
        }
    }

    #[cold]
    #[track_caller]
    fn read_lock_slow(&self, before: i32, site: Site) {
        let locked = self.wait_for_writer(None, before, site);
        debug_assert!(locked.is_ok());
    }

    #[inline(always)]
    #[track_caller]
    fn wait_for_writer(
        &self,
        interrupt: Option<&Interrupt>,
        before: i32,
        site: Site,
    ) -> Result<(), Interrupted> {
        if before >= MAX_READERS {
            self.leave_as_reader();
            panic!("sync: too many readers of an RWMutex; look for read locks that are leaked");
        }
        let wait = Wait::fifo(WaitReason::RwMutexRead, site);
        (self.reader_sema).acquire_or(wait, interrupt, || self.withdraw_reader())?;
        count_locks(Call::Granted);
        Ok(())
    }

    /// Locks for reading unless a writer holds the lock or waits for it. Never parks.
    #[inline]
    #[track_caller]
    #[must_use]
    pub fn try_read_lock(&self) -> bool {
        self.try_read_lock_as(Self::TYPE)
    }

    #[inline]
    #[track_caller]
    pub(super) fn try_read_lock_as(&self, lock_type: &'static LockType) -> bool {
        if any_requested() {
            let claim = self.claim(lock_type, Access::Read, Location::caller());
            return try_tracked(claim, || shared(self.try_enter_as_reader()));
        }
        self.try_enter_as_reader().is_some()
    }

    /// Returns how many readers there were before.
    #[inline]
    pub(super) fn try_enter_as_reader(&self) -> Option<i32> {
        let enter = |readers| (0..MAX_READERS).contains(&readers).then(|| readers + 1);
        self.readers.fetch_update(Acquire, Relaxed, enter).ok()
    }

    /// Gives up one read lock. May park.
    ///
    /// # Panics
    ///
    /// If no reader holds the lock or waits for it. The lock stays usable.
    #[inline]
    #[track_caller]
    pub fn read_unlock(&self) {
        if any_requested() {
            return self.read_unlock_tracked();
        }
        self.leave_as_reader_checked();
    }

    #[cold]
    #[inline(never)]
    #[track_caller]
    fn read_unlock_tracked(&self) {
        self.unlock_in_place(Access::Read);
        checkpoint_at(Call::Unlock, Location::caller());
    }

    #[inline]
    #[track_caller]
    fn leave_as_reader_checked(&self) {
        let leave = |readers| (readers != 0 && readers != -WRITER).then(|| readers - 1);
        match self.readers.fetch_update(Release, Relaxed, leave) {
            Ok(0..) => {}
            Ok(_) => self.depart(),
            Err(_) => {
                panic!(
                    "sync: RUnlock of unlocked RWMutex; each read_unlock needs its own read_lock"
                )
            }
        }
    }

    /// [`Self::read_unlock`] for a caller that is known to hold a read lock.
    #[inline]
    pub(crate) fn read_unlock_held(&self) {
        if any_requested() {
            return self.read_unlock_tracked();
        }
        self.leave_as_reader();
    }

    #[inline]
    pub(super) fn leave_as_reader(&self) {
        if self.readers.fetch_sub(1, Release) < 0 {
            self.depart();
        }
    }

    #[cold]
    fn depart(&self) {
        // Pairs with the announcement, which the caller has seen, and so shows `departing` as set.
        fence(Acquire);
        let leave = |departing| (departing > 0).then(|| departing - 1);
        // AcqRel: the last to leave passes every reader's accesses on to the writer.
        match self.departing.fetch_update(AcqRel, Acquire, leave) {
            Ok(1) if self.writer_sema.release(1) != Abandoned(0) => {
                self.leave_as_writer(Processor::Keep);
            }
            Ok(_) => {}
            // The writer has given up meanwhile, and left one reader for the caller to let in.
            Err(_) => self.admit_readers(1),
        }
    }

    /// Locks for writing. While the caller waits, so do new readers. May park.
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
        self.writers.acquire(WaitReason::RwMutexWrite, site);
        if !self.announce_to_no_readers() {
            self.lock_slow(site);
        }
    }

    #[cold]
    fn lock_slow(&self, site: Site) {
        let locked = self.wait_for_readers(None, site, None);
        debug_assert!(locked.is_ok());
    }

    #[cold]
    #[inline(never)]
    fn lock_tracked(&self, lock_type: &'static LockType, site: Site) {
        checkpoint_at(Call::Lock, site);
        let locked = self.lock_or(None, lock_type, site);
        debug_assert!(locked.is_ok());
    }

    /// Locks for writing with no checkpoint, unless `interrupt` ends the wait.
    #[inline]
    pub(super) fn lock_or(
        &self,
        interrupt: Option<&Interrupt>,
        lock_type: &'static LockType,
        site: Site,
    ) -> Result<(), Interrupted> {
        let is_first_writer = Cell::new(false);
        let attempt = || {
            is_first_writer.set(self.writers.try_acquire());
            exclusive(is_first_writer.get() && self.announce_to_no_readers())
        };
        let mut claim = self.claim(lock_type, Access::Write, site);
        claim.may_give_up = interrupt.is_some();
        claim.take(attempt, || {
            if !is_first_writer.get() {
                (self.writers).acquire_or(interrupt, WaitReason::RwMutexWrite, site)?;
            }
            self.wait_for_readers(interrupt, site, Some(&claim))
        })
    }

    #[inline]
    fn announce_to_no_readers(&self) -> bool {
        let announced = self.readers.compare_exchange(0, -WRITER, Acquire, Relaxed);
        announced.is_ok()
    }

    #[inline(always)]
    fn wait_for_readers(
        &self,
        interrupt: Option<&Interrupt>,
        site: Site,
        claim: Option<&Claim>,
    ) -> Result<(), Interrupted> {
        // The last writer may be between its two adjacent steps, where it cannot park.
        let mut spins = 0;
        // Acquire: shows whether a reader that it held back may withdraw.
        while self.readers.load(Acquire) < 0 {
            if spins < SPINS_BEFORE_YIELDING {
                spins += 1;
            } else {
                thread::yield_now();
            }
            spin_loop();
        }
        // Readers may depart before they have been added, and must not bring it to zero.
        self.departing.store(WRITER, Relaxed);
        let announce =
            || (self.reader_sema).between_withdrawals(|| self.readers.fetch_sub(WRITER, AcqRel));
        let inside = claim.map_or_else(announce, |claim| claim.hold_back_readers(announce));
        if self.departing.fetch_add(inside - WRITER, AcqRel) != WRITER - inside {
            let wait = Wait::fifo(WaitReason::RwMutexWrite, site);
            let woken = (self.writer_sema).acquire_or(wait, interrupt, || self.stop_waiting());
            woken.inspect_err(|_| self.withdraw_writer(claim))?;
            count_locks(Call::Granted);
        }
        Ok(())
    }

    /// Locks for writing if nobody holds the lock. Never parks.
    #[inline]
    #[track_caller]
    #[must_use]
    pub fn try_lock(&self) -> bool {
        self.try_lock_as(Self::TYPE)
    }

    #[inline]
    #[track_caller]
    pub(super) fn try_lock_as(&self, lock_type: &'static LockType) -> bool {
        let is_first_writer = Cell::new(false);
        let attempt = || {
            is_first_writer.set(self.readers.load(Relaxed) == 0 && self.writers.try_acquire());
            is_first_writer.get() && self.announce_to_no_readers()
        };
        let locked = if any_requested() {
            let claim = self.claim(lock_type, Access::Write, Location::caller());
            try_tracked(claim, || exclusive(attempt()))
        } else {
            attempt()
        };
        if is_first_writer.get() && !locked {
            self.writers.leave(Processor::Keep);
        }
        locked
    }

    /// Gives up the write lock. Readers that wait go ahead of the next writer. May park.
    ///
    /// # Panics
    ///
    /// If no writer holds the lock. It stays usable.
    #[inline]
    #[track_caller]
    pub fn unlock(&self) {
        if any_requested() {
            return self.unlock_tracked();
        }
        self.leave_as_writer_checked(Processor::Yield(Location::caller()));
    }

    #[cold]
    #[inline(never)]
    #[track_caller]
    fn unlock_tracked(&self) {
        locks::release(self.address(), Access::Write);
        self.leave_as_writer_checked(Processor::Yield(Location::caller()));
        checkpoint_at(Call::Unlock, Location::caller());
    }

    #[inline]
    #[track_caller]
    fn leave_as_writer_checked(&self, processor: Processor) {
        assert!(
            self.readers.load(Relaxed) < 0 && self.departing.load(Relaxed) == 0,
            "sync: Unlock of unlocked RWMutex; each unlock needs its own lock, \
             and a read lock needs read_unlock"
        );
        self.leave_as_writer(processor);
    }

    /// [`Self::unlock`] for a caller that is known to hold the write lock.
    #[inline]
    #[track_caller]
    pub(crate) fn unlock_held(&self) {
        if any_requested() {
            return self.unlock_tracked();
        }
        self.leave_as_writer(Processor::Yield(Location::caller()));
    }

    #[inline]
    fn leave_as_writer(&self, processor: Processor) {
        let next_writer = self.writers.release();
        let waiting = self.readers.fetch_add(WRITER, Release) + WRITER;
        if waiting != 0 {
            self.admit_readers(waiting.cast_unsigned());
        }
        self.writers.wake(next_writer, processor);
    }

    #[cold]
    fn admit_readers(&self, waiting: u32) {
        let Abandoned(abandoned) = self.reader_sema.release(waiting);
        for _ in 0..abandoned {
            self.leave_as_reader();
        }
    }

    /// The read side as a [`Locker`](crate::Locker), like Go's `RLocker`. Never parks.
    pub fn read_locker(&self) -> ReadLocker<'_> {
        ReadLocker(self)
    }
}

/// The outcome of a reader's attempt, from the count that it found.
fn shared(readers: Option<i32>) -> Attempt {
    match readers {
        Some(0) => Attempt::Alone,
        Some(1..MAX_READERS) => Attempt::Shared,
        _ => Attempt::Failed,
    }
}

/// Shows a snapshot of the state, which may be stale at once.
impl fmt::Debug for RawRwMutex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let readers = self.readers.load(Relaxed);
        f.debug_struct("RawRwMutex")
            .field("writer", &(readers < 0))
            .field("readers", &readers.rem_euclid(WRITER))
            .finish()
    }
}

/// The read side of a [`RawRwMutex`], for [`Cond::wait`](crate::Cond::wait).
#[derive(Clone, Copy, Debug)]
pub struct ReadLocker<'a>(pub(crate) &'a RawRwMutex);

#[cfg(test)]
mod tests {
    use super::{MAX_READERS, RawRwMutex, Relaxed};

    #[test]
    fn leaked_read_locks_cannot_overflow_into_a_writers_announcement() {
        let lock = RawRwMutex::new();
        lock.readers.store(MAX_READERS - 1, Relaxed);
        lock.read_lock();
        assert!(!lock.try_read_lock());
        let message = gopark_testkit::panic_message(|| lock.read_lock());
        assert!(message.contains("too many readers"), "{message}");
        assert_eq!(lock.readers.load(Relaxed), MAX_READERS);
    }
}
