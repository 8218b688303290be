//! The semaphore inside a lock or wait group, which counts its own waiters.
//!
//! Such an owner acquires only after its own fast path has failed, and releases only for a waiter
//! that it has counted. So both sides go straight to the root's lock, and the unit travels as a
//! ticket. The word holds a unit only when the release overtakes its waiter on the way to the queue.
//!
//! Units are not addressed to anyone. A waiter that is interrupted may leave if the owner still
//! counts any waiter for which it has not decided on a release, and takes that one off the count.
//! Otherwise a unit is on its way, from a thread that cannot park before it has delivered it.

use gopark_runtime::plumbing::Site;
use gopark_runtime::plumbing::shim::Ordering::Relaxed;
use gopark_runtime::plumbing::shim::{AtomicU32, Guard, thread};

use crate::interrupt::{Interrupt, Interrupted};
use crate::queue::{self, Batch, Outcome, Popped, Queue, Wait};
use crate::table::Address;

/// Set once this semaphore has been to the table. Until then, any waiters under its address are
/// abandoned ones that waited for an earlier object, and that the owner has not counted.
const KNOWN: u32 = 1 << 31;
/// Set for good by [`CountedSema::expect_withdrawals`].
const WITHDRAWALS: u32 = 1 << 30;
const UNITS: u32 = WITHDRAWALS - 1;

/// How many units went to waiters whose runtime has been dropped. They will never run, so the
/// releaser must give up on their behalf whatever the units stood for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Abandoned(pub u32);

/// A semaphore whose owner releases exactly one unit for each waiter.
///
/// A release does not touch the semaphore once the last of its waiters can return.
#[derive(Debug, Default)]
pub struct CountedSema {
    /// [`KNOWN`], [`WITHDRAWALS`] and the number of units. Written only under the root's lock.
    word: AtomicU32,
}

impl CountedSema {
    /// A semaphore with no units. Never parks.
    pub const fn new() -> Self {
        Self {
            word: AtomicU32::new(0),
        }
    }

    /// Waits for a unit. May park.
    #[inline(always)]
    pub fn acquire(&self, wait: Wait) {
        let acquired = self.acquire_with(wait, None);
        debug_assert!(acquired.is_ok());
    }

    /// Waits for a unit or for `interrupt`. An error means that no unit was taken, and that
    /// `withdraw` has taken a waiter off the owner's count. May park.
    ///
    /// `withdraw` runs under the root's lock, and is tried until it succeeds or a unit has come.
    #[inline(always)]
    pub fn acquire_or(
        &self,
        wait: Wait,
        interrupt: Option<&Interrupt>,
        withdraw: impl Fn() -> bool,
    ) -> Result<(), Interrupted> {
        (self.acquire_with(wait, interrupt)).or_else(|Interrupted| self.give_up(&withdraw))
    }

    /// It does not queue again, as a newcomer could take the unit that is on its way.
    #[cold]
    fn give_up(&self, withdraw: &dyn Fn() -> bool) -> Result<(), Interrupted> {
        loop {
            let queue = self.lock_queue(Address::of(&self.word));
            if self.take_deposit() {
                return Ok(());
            }
            if withdraw() {
                return Err(Interrupted);
            }
            drop(queue);
            thread::yield_now();
        }
    }

    /// Makes [`between_withdrawals`](Self::between_withdrawals) take the root's lock from now on.
    /// Never parks.
    pub fn expect_withdrawals(&self) {
        let _queue = self.lock_queue(Address::of(&self.word));
        let word = self.word.load(Relaxed);
        self.word.store(word | WITHDRAWALS, Relaxed);
    }

    /// Runs `f` apart from the `withdraw` of any waiter whose call of
    /// [`expect_withdrawals`](Self::expect_withdrawals) happened before. Never parks.
    #[inline]
    pub fn between_withdrawals<T>(&self, f: impl FnOnce() -> T) -> T {
        let are_expected = self.word.load(Relaxed) & WITHDRAWALS != 0;
        let _queue = are_expected.then(|| Address::of(&self.word).root().queue.lock());
        f()
    }

    #[inline(always)]
    fn acquire_with(&self, wait: Wait, interrupt: Option<&Interrupt>) -> Result<(), Interrupted> {
        let address = Address::of(&self.word);
        address.trace_queueing(wait.place);
        let queue = self.lock_queue(address);
        if self.take_deposit() {
            return Ok(());
        }
        let lock = &address.root().queue;
        // SAFETY: the guard is this lock's.
        match unsafe { queue::wait(lock, queue, address.counted_key(), wait, interrupt) } {
            Outcome::Woken { .. } | Outcome::PassedOver => Ok(()),
            Outcome::Withdrawn(_) => Err(Interrupted),
        }
    }

    /// Gives a unit to each of the first `waiters` waiters. Never parks.
    pub fn release(&self, waiters: u32) -> Abandoned {
        let address = Address::of(&self.word);
        address.trace_release();
        let (mut batch, mut abandoned) = (Batch::default(), 0);
        let mut queue = self.lock_queue(address);
        for served in 0..waiters {
            match queue.pop(address.counted_key()) {
                Some(Popped::Parked(waiter)) => {
                    waiter.give_ticket();
                    batch.push(waiter);
                }
                Some(Popped::Interrupted) => {}
                Some(Popped::Abandoned) => abandoned += 1,
                None => {
                    self.deposit(waiters - served);
                    break;
                }
            }
        }
        drop(queue);
        batch.wake();
        Abandoned(abandoned)
    }

    /// Gives a unit to the first waiter, and lets it run before the caller. May park.
    pub fn hand_off(&self, site: Site) -> Abandoned {
        let address = Address::of(&self.word);
        let mut queue = self.lock_queue(address);
        match queue.pop(address.counted_key()) {
            Some(Popped::Parked(waiter)) => {
                drop(queue);
                waiter.give_ticket();
                address.trace_handoff();
                waiter.into_wakeup().wake_and_yield(site);
            }
            Some(Popped::Interrupted) => {}
            Some(Popped::Abandoned) => return Abandoned(1),
            None => {
                self.deposit(1);
                drop(queue);
                address.trace_release();
            }
        }
        Abandoned(0)
    }

    fn deposit(&self, units: u32) {
        self.word.store(self.word.load(Relaxed) + units, Relaxed);
    }

    #[inline]
    fn take_deposit(&self) -> bool {
        let word = self.word.load(Relaxed);
        if word & UNITS != 0 {
            self.word.store(word - 1, Relaxed);
        }
        word & UNITS != 0
    }

    #[inline]
    fn lock_queue(&self, address: Address) -> Guard<'static, Queue> {
        let mut queue = address.root().queue.lock();
        if self.word.load(Relaxed) & KNOWN == 0 {
            while queue.pop(address.counted_key()).is_some() {}
            self.word.store(KNOWN, Relaxed);
        }
        queue
    }
}

#[cfg(test)]
mod tests {
    use std::panic::Location;

    use gopark_runtime::plumbing::WaitReason;
    use gopark_runtime::scope;
    use gopark_testkit::{run_serial, wait_parked};

    use super::{Address, CountedSema, Wait};

    #[test]
    fn a_late_release_of_an_earlier_word_at_the_same_address_finds_no_waiter() {
        run_serial(|| {
            let sema = CountedSema::new();
            scope(|s| {
                s.spawn(|| sema.acquire(Wait::fifo(WaitReason::RwMutexRead, Location::caller())));
                wait_parked(1);
                let address = Address::of(&sema.word);
                assert!(address.root().queue.lock().pop(address.key()).is_none());
                assert_eq!(sema.release(1).0, 0);
            });
        });
    }
}
