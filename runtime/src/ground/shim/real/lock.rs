//! The lock inside channels, semaphores and the scheduler.
//!
//! Atomic read-modify-writes are most of what a channel operation costs, and a lock that wakes its
//! waiters needs a second one to unlock. This one is unlocked by a plain store, and wakes nobody.
//! Instead one waiter at a time polls it, and the others sleep in the kernel, queueing to be that one.

use std::cell::{Cell, UnsafeCell};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{hint, thread};

/// An internal lock. It spins briefly, then sleeps the thread: its holder may be off the
/// processor, as there can be more threads than cores.
///
/// Never park, and never run a user's code, while holding one. It is not poisoned by a panic.
#[derive(Default)]
pub struct Lock<T> {
    is_held: AtomicBool,
    /// Held by the waiter that polls.
    poller: Mutex<()>,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a `Guard`, of which there is one at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

/// The public types that hold one have always been, as with a `Mutex`.
impl<T> std::panic::UnwindSafe for Lock<T> {}
impl<T> std::panic::RefUnwindSafe for Lock<T> {}

/// Holds a [`Lock`] until it is dropped.
#[must_use]
pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    /// Never `Send`, and `Sync` only if `T` is.
    marker: PhantomData<MutexGuard<'a, T>>,
}

impl<T> Lock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self {
            is_held: AtomicBool::new(false),
            poller: Mutex::new(()),
            value: UnsafeCell::new(value),
        }
    }

    /// Takes the lock.
    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.try_lock().unwrap_or_else(|| {
            take_contended(&self.is_held, &self.poller);
            self.guard()
        })
    }

    /// Takes the lock if it is free.
    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        (!self.is_held.swap(true, Acquire)).then(|| self.guard())
    }

    /// For the thread that has just set `is_held`.
    #[inline]
    fn guard(&self) -> Guard<'_, T> {
        Guard {
            lock: self,
            marker: PhantomData,
        }
    }

    /// The value, for a caller that has the lock to itself.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}

/// Backing off lets the holder's core keep the cache line for a run of operations.
///
/// Never inlined, because sleeping reads `errno`.
#[cold]
#[inline(never)]
fn take_contended(is_held: &AtomicBool, poller: &Mutex<()>) {
    const FIRST_NAP: Duration = Duration::from_micros(8);
    const LONGEST_NAP: Duration = Duration::from_millis(1);
    let take_within = |rounds: std::ops::Range<u32>| {
        rounds.into_iter().any(|round| {
            (0..1 << round).for_each(|_| hint::spin_loop());
            !is_held.load(Relaxed) && !is_held.swap(true, Acquire)
        })
    };
    count_collision();
    if take_within(3..9) {
        return;
    }
    let _turn = unpoisoned(poller.lock());
    let mut nap = FIRST_NAP;
    while !take_within(0..6) {
        thread::sleep(nap);
        nap = LONGEST_NAP.min(2 * nap);
    }
}

fn unpoisoned<T>(result: Result<T, PoisonError<T>>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    /// The store is its last access, so the next holder may free the lock.
    #[inline]
    fn drop(&mut self) {
        self.lock.is_held.store(false, Release);
    }
}

/// Leaves the value out, since a formatter must not run under the lock.
impl<T> fmt::Debug for Lock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Guard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").finish_non_exhaustive()
    }
}

thread_local!(static COLLISIONS: Cell<u64> = const { Cell::new(0) });

/// Notes that the calling thread has found a lock taken.
#[inline(never)]
pub(crate) fn count_collision() {
    COLLISIONS.set(COLLISIONS.get() + 1);
    crate::ground::sys::tls::wipe_dead_frames();
}

/// How often it has.
#[inline(never)]
pub(crate) fn collisions() -> u64 {
    COLLISIONS.get()
}

/// A condition variable for a [`Lock`].
#[derive(Debug, Default)]
pub struct Condvar {
    /// A waiter takes it before it lets go of the lock, so a notification cannot come in between.
    gate: Mutex<()>,
    sleepers: std::sync::Condvar,
}

impl Condvar {
    /// A condition variable with no waiter.
    pub const fn new() -> Self {
        Self {
            gate: Mutex::new(()),
            sleepers: std::sync::Condvar::new(),
        }
    }

    /// Sleeps the thread until it is notified or `timeout` has passed, or for no reason.
    #[inline(never)]
    pub fn wait<'a, T>(&self, guard: Guard<'a, T>, timeout: Option<Duration>) -> Guard<'a, T> {
        let (lock, gate) = (guard.lock, unpoisoned(self.gate.lock()));
        drop(guard);
        match timeout {
            None => drop(self.sleepers.wait(gate)),
            Some(timeout) => drop(self.sleepers.wait_timeout(gate, timeout)),
        }
        lock.lock()
    }

    /// Wakes a waiter. Release the lock first, or the waiter may have to poll it.
    #[inline(never)]
    pub fn notify_one(&self) {
        drop(self.gate.lock());
        self.sleepers.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_get_the_lock_one_at_a_time_from_holders_that_sleep() {
        gopark_testkit::watchdog(|| {
            let count = Lock::new(0);
            let add = || {
                for round in 0..2000 {
                    let mut count = count.lock();
                    let before = *count;
                    if round % 500 == 0 {
                        thread::sleep(Duration::from_micros(300));
                    }
                    *count = hint::black_box(before) + 1;
                }
            };
            thread::scope(|threads| (0..8).for_each(|_| _ = threads.spawn(add)));
            assert_eq!(*count.lock(), 16_000);
        });
    }

    #[test]
    fn no_notification_is_lost() {
        gopark_testkit::watchdog(|| {
            let (turn, changed) = (Lock::new(0), [Condvar::new(), Condvar::new()]);
            let play = |me: usize| {
                for _ in 0..1000 {
                    let mut turn = turn.lock();
                    while *turn % 2 != me {
                        turn = changed[me].wait(turn, None);
                    }
                    *turn += 1;
                    drop(turn);
                    changed[1 - me].notify_one();
                }
            };
            thread::scope(|threads| (0..2).for_each(|me| _ = threads.spawn(move || play(me))));
            assert_eq!(*turn.lock(), 2000);
        });
    }
}
