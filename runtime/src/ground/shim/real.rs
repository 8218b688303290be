//! The shim of every ordinary build.

use std::cell::Cell;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, PoisonError, TryLockError};
use std::time::{Duration, Instant};

pub use std::hint::spin_loop;
pub use std::sync::atomic::{
    AtomicBool, AtomicI32, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering, fence,
};
pub use std::thread;
pub(crate) use std::thread_local as per_thread;

pub(crate) use crossbeam_deque as deque;

/// Holds a [`Lock`] until it is dropped.
pub type Guard<'a, T> = std::sync::MutexGuard<'a, T>;

/// An internal lock. It spins briefly, then sleeps the thread: its holder may be off the
/// processor, as there can be more threads than cores.
///
/// Never park, and never run a user's code, while holding one. It is not poisoned by a panic.
#[derive(Default)]
pub struct Lock<T>(Mutex<T>);

/// Leaves the value out, since a formatter must not run under the lock.
impl<T> fmt::Debug for Lock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").finish_non_exhaustive()
    }
}

impl<T> Lock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    /// Takes the lock.
    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.lock_contended())
    }

    /// Takes the lock if it is free.
    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// The value, for a caller that has the lock to itself.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    /// Backing off lets the holder's core keep the cache line for a run of operations.
    ///
    /// Never inlined, because sleeping reads `errno`.
    #[cold]
    #[inline(never)]
    fn lock_contended(&self) -> Guard<'_, T> {
        count_collision();
        for round in 3..9 {
            for _ in 0..1 << round {
                spin_loop();
            }
            if let Some(guard) = self.try_lock() {
                return guard;
            }
        }
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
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
pub struct Condvar(std::sync::Condvar);

impl Condvar {
    /// A condition variable with no waiter.
    pub const fn new() -> Self {
        Self(std::sync::Condvar::new())
    }

    /// Sleeps the thread until it is notified or `timeout` has passed, or for no reason.
    #[inline(never)]
    pub fn wait<'a, T>(&self, guard: Guard<'a, T>, timeout: Option<Duration>) -> Guard<'a, T> {
        match timeout {
            None => self.0.wait(guard).unwrap_or_else(PoisonError::into_inner),
            Some(timeout) => {
                let woken = self.0.wait_timeout(guard, timeout);
                woken.unwrap_or_else(PoisonError::into_inner).0
            }
        }
    }

    /// Wakes a waiter.
    pub fn notify_one(&self) {
        self.0.notify_one();
    }
}

/// The time since `epoch`.
#[inline]
pub(crate) fn elapsed(epoch: &Instant) -> Duration {
    epoch.elapsed()
}

/// The start of a thread's random numbers.
#[cold]
#[inline(never)]
pub(crate) fn fresh_seed() -> u64 {
    RandomState::new().hash_one(())
}

/// Only a model's threads need a stand-in for their thread-locals.
pub fn modelled_thread_local() -> Option<usize> {
    None
}
