//! Condition variables, and the locks that they can wait on.

use std::convert::identity;
use std::fmt;
use std::panic::Location;

use gopark_runtime::plumbing::locks::{Access, LockType};
use gopark_runtime::plumbing::{Call, Site, any_requested, count_locks, on_abandon};
use gopark_sema::NotifyList;
use gopark_sema::plumbing::{Interrupt, Interrupted, pass_on, wait_or_interrupt};

use crate::context::{self, Context};
use crate::mutex::{Mutex, MutexGuard, RawMutex};
use crate::rw_mutex::{RawRwMutex, ReadLocker, RwMutex, RwMutexReadGuard, RwMutexWriteGuard};
use sealed::Sealed;

/// A place where goroutines wait for a change to state that a lock guards.
///
/// Waiters wake in the order in which they called `wait`, and never spuriously. The state may
/// still have changed again by the time that a waiter has the lock back, so wait in a loop.
///
/// ```
/// use gopark::sync::{Cond, Mutex};
///
/// gopark::synctest::run(|| {
///     let (ready, changed) = (Mutex::new(false), Cond::new());
///     gopark::scope(|s| {
///         s.spawn(|| {
///             *ready.lock() = true;
///             changed.broadcast();
///         });
///         let mut ready = ready.lock();
///         while !*ready {
///             changed.wait(&mut ready);
///         }
///     });
/// });
/// ```
///
/// A borrow of the data cannot be kept across a wait, during which others may change it:
///
/// ```compile_fail,E0502
/// use gopark::sync::{Cond, Mutex};
///
/// let mutex = Mutex::new(0);
/// let mut guard = mutex.lock();
/// let before: &i32 = &guard;
/// Cond::new().wait(&mut guard);
/// assert_eq!(*before, 0);
/// ```
#[derive(Default)]
pub struct Cond {
    waiters: NotifyList,
}

impl Cond {
    /// A condition variable with no waiters. Never parks.
    pub const fn new() -> Self {
        Self {
            waiters: NotifyList::new(),
        }
    }

    /// Unlocks `locker`, waits for a signal or a broadcast, and locks it again. May park.
    ///
    /// A signal sent after the unlock is not lost, even if the caller has not parked yet.
    ///
    /// # Panics
    ///
    /// If `locker` is a raw lock that is not locked.
    #[inline]
    #[track_caller]
    pub fn wait(&self, locker: &mut impl Locker) {
        let signalled = self.wait_or(locker, None);
        debug_assert!(signalled.is_ok());
    }

    /// [`wait`](Self::wait), which also ends when `context` is cancelled. May park.
    ///
    /// # Errors
    ///
    /// The context's error. The lock is held then too, and no signal has been spent on the caller.
    #[track_caller]
    pub fn wait_context(
        &self,
        locker: &mut impl Locker,
        context: &Context,
    ) -> Result<(), context::Error> {
        let watch = context.watch();
        let signalled = self.wait_or(locker, Some(watch.interrupt()));
        signalled.map_err(|Interrupted| watch.error())
    }

    #[inline(always)]
    #[track_caller]
    fn wait_or(
        &self,
        locker: &mut impl Locker,
        interrupt: Option<&Interrupt>,
    ) -> Result<(), Interrupted> {
        let (ticket, site) = (self.waiters.ticket(), Location::caller());
        // A waiter that is abandoned before it has the lock back passes its signal on.
        let undo = |signalled: &Result<(), Interrupted>| {
            if signalled.is_ok() {
                pass_on(&self.waiters);
            }
        };
        locker.unlocked_with_undo(|| wait_or_interrupt(ticket, site, interrupt), undo)
    }

    /// Wakes the goroutine that has waited longest, if any. The lock need not be held. Never parks.
    #[inline]
    #[track_caller]
    pub fn signal(&self) {
        self.waiters.notify_one();
    }

    /// Wakes every goroutine that waits. The lock need not be held. Never parks.
    #[inline]
    #[track_caller]
    pub fn broadcast(&self) {
        self.waiters.notify_all();
    }
}

impl fmt::Debug for Cond {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cond").finish_non_exhaustive()
    }
}

/// A held lock that a [`Cond`] can give up and take back: Go's `sync.Locker`.
///
/// | Lock | Argument to [`Cond::wait`] |
/// | --- | --- |
/// | [`Mutex`](crate::Mutex), either side of [`RwMutex`](crate::RwMutex) | `&mut guard` |
/// | [`RawMutex`], the write side of [`RawRwMutex`] | `&mut &lock` |
/// | The read side of [`RawRwMutex`] | `&mut lock.read_locker()` |
///
/// This trait is sealed. To wait on a lock of your own, use `sema::NotifyList`.
pub trait Locker: Sealed {}

mod sealed {
    pub trait Sealed {
        /// Unlocks, runs `f` and locks again. Generic code can call these through a `Locker` bound,
        /// so they must be sound with any `f`.
        #[track_caller]
        fn while_unlocked<R: Sync>(&mut self, f: impl FnOnce() -> R) -> R {
            self.unlocked_with_undo(f, |_| ())
        }

        /// The same, and calls `undo` if the goroutine is abandoned between `f` and the lock.
        ///
        /// The unlock does not yield. A goroutine whose runtime was dropped at that point would
        /// hold a ticket that nobody could tell from a live one.
        #[track_caller]
        fn unlocked_with_undo<R: Sync>(
            &mut self,
            f: impl FnOnce() -> R,
            undo: impl Fn(&R) + Sync,
        ) -> R;
    }
}

/// One way to hold a raw lock.
trait Side: Copy {
    #[track_caller]
    fn give_up(self);

    fn take(self, lock_type: &'static LockType, site: Site);

    /// Takes the lock if that needs neither a checkpoint nor a wait.
    #[inline(always)]
    fn take_at_once(self) -> bool {
        false
    }

    #[inline(always)]
    #[track_caller]
    fn without<R: Sync>(
        self,
        lock_type: &'static LockType,
        f: impl FnOnce() -> R,
        undo: impl Fn(&R) + Sync,
    ) -> R {
        self.give_up();
        let (result, site) = (f(), Location::caller());
        if !self.take_at_once() {
            // The unlock passed no checkpoint, so it is counted here.
            count_locks(Call::Unlock);
            on_abandon(|| undo(&result), || self.take(lock_type, site));
        }
        result
    }
}

impl Side for &RawMutex {
    #[inline(always)]
    fn give_up(self) {
        self.unlock_in_place();
    }

    #[inline]
    fn take(self, lock_type: &'static LockType, site: Site) {
        self.lock_at(lock_type, site);
    }

    #[inline(always)]
    fn take_at_once(self) -> bool {
        !any_requested() && self.try_acquire()
    }
}

impl Side for &RawRwMutex {
    fn give_up(self) {
        self.unlock_in_place(Access::Write);
    }

    fn take(self, lock_type: &'static LockType, site: Site) {
        self.lock_at(lock_type, site);
    }
}

impl Side for ReadLocker<'_> {
    fn give_up(self) {
        self.0.unlock_in_place(Access::Read);
    }

    fn take(self, lock_type: &'static LockType, site: Site) {
        self.0.read_lock_at(lock_type, site);
    }
}

macro_rules! raw_locker {
    ($side:ty, $lock:ident) => {
        impl Locker for $side {}

        impl Sealed for $side {
            #[inline(always)]
            fn unlocked_with_undo<R: Sync>(
                &mut self,
                f: impl FnOnce() -> R,
                undo: impl Fn(&R) + Sync,
            ) -> R {
                self.without($lock::TYPE, f, undo)
            }
        }
    };
}

raw_locker!(&RawMutex, RawMutex);
raw_locker!(&RawRwMutex, RawRwMutex);
raw_locker!(ReadLocker<'_>, RawRwMutex);

macro_rules! guard_locker {
    ($guard:ident, $lock:ident, $as_side:expr) => {
        impl<T: ?Sized> Locker for $guard<'_, T> {}

        impl<T: ?Sized> Sealed for $guard<'_, T> {
            #[inline(always)]
            fn unlocked_with_undo<R: Sync>(
                &mut self,
                f: impl FnOnce() -> R,
                undo: impl Fn(&R) + Sync,
            ) -> R {
                let (side, site) = ($as_side($guard::raw(self)), Location::caller());
                let relock = RelockOnUnwind(|| side.take($lock::<T>::TYPE, site));
                let result = side.without($lock::<T>::TYPE, f, undo);
                std::mem::forget(relock);
                result
            }
        }
    };
}

guard_locker!(MutexGuard, Mutex, identity);
guard_locker!(RwMutexWriteGuard, RwMutex, identity);
guard_locker!(RwMutexReadGuard, RwMutex, ReadLocker);

/// A guard must hold its lock whenever its owner can reach it, after a panic too. If locking
/// panics here as well, the process aborts.
struct RelockOnUnwind<F: Fn()>(F);

impl<F: Fn()> Drop for RelockOnUnwind<F> {
    fn drop(&mut self) {
        self.0();
    }
}
