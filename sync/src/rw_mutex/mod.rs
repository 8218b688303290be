//! A reader-writer lock that owns its data, and its guards.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::Location;

use gopark_runtime::plumbing::locks::LockType;

use crate::context::{self, Context};
use crate::mutex::{Locked, check_context, wait_for_guard};

mod raw;

pub use raw::{RawRwMutex, ReadLocker};

/// A lock for many readers or one writer, which parks the goroutine and not its thread.
///
/// As in Go, neither side starves: a writer that waits holds back new readers, and the readers
/// that it held back go ahead of the next writer. So a goroutine must not take a second read lock
/// while it holds one, since a writer between the two would deadlock it.
///
/// There is no poisoning. Guards may be held across a park and sent to another goroutine, and
/// plain threads may share the lock with goroutines.
///
/// ```
/// use gopark::sync::RwMutex;
///
/// let hosts = RwMutex::new(vec!["a"]);
/// hosts.write().push("b");
/// let reading = hosts.read();
/// assert_eq!(*reading, ["a", "b"]);
/// assert!(hosts.try_read().is_some());
/// assert!(hosts.try_write().is_none());
/// ```
///
/// It can be shared only if its data can be, since readers reach it together:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(gopark::sync::RwMutex::new(std::cell::Cell::new(0)));
/// ```
#[derive(Default)]
// With `raw` first, a guard tells the address by which its lock is tracked.
#[repr(C)]
pub struct RwMutex<T: ?Sized> {
    raw: RawRwMutex,
    data: UnsafeCell<T>,
}

// SAFETY: readers share the data, and a writer's exclusive access amounts to sending it.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwMutex<T> {}

impl<T> RwMutex<T> {
    /// An unlocked lock around `value`. Never parks.
    pub const fn new(value: T) -> Self {
        Self {
            raw: RawRwMutex::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Returns the data. Never parks.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> RwMutex<T> {
    pub(crate) const TYPE: &'static LockType = &LockType::guarding::<T>("RwMutex");

    /// Locks for reading, after any writer that holds the lock or waits for it. May park.
    ///
    /// # Panics
    ///
    /// If 2<sup>29</sup> read guards exist already.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> RwMutexReadGuard<'_, T> {
        self.raw.read_lock_at(Self::TYPE, Location::caller());
        RwMutexReadGuard(Locked::new(self))
    }

    /// Locks for writing. While the caller waits, so do new readers. May park.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> RwMutexWriteGuard<'_, T> {
        self.raw.lock_at(Self::TYPE, Location::caller());
        RwMutexWriteGuard(Locked::new(self))
    }

    /// As [`read`](Self::read), unless `context` is cancelled first. May park.
    ///
    /// # Errors
    ///
    /// The context's error if it is cancelled, even if the lock is free.
    ///
    /// # Panics
    ///
    /// As `read` does.
    #[track_caller]
    pub fn read_context(
        &self,
        context: &Context,
    ) -> Result<RwMutexReadGuard<'_, T>, context::Error> {
        check_context(context)?;
        if let Some(guard) = self.try_read() {
            return Ok(guard);
        }
        let site = Location::caller();
        wait_for_guard(context, |interrupt| {
            self.raw.read_lock_or(interrupt, Self::TYPE, site)?;
            Ok(RwMutexReadGuard(Locked::new(self)))
        })
    }

    /// As [`write`](Self::write), unless `context` is cancelled first. May park.
    ///
    /// ```
    /// use gopark::context::{Context, Error};
    /// use std::time::Duration;
    ///
    /// gopark::synctest::run(|| {
    ///     let lock = gopark::sync::RwMutex::new(0);
    ///     let _reading = lock.read();
    ///     let (ctx, _cancel) = Context::background().with_timeout(Duration::from_secs(1));
    ///     assert_eq!(lock.write_context(&ctx).err(), Some(Error::DeadlineExceeded));
    ///     assert!(lock.try_read().is_some());
    /// });
    /// ```
    ///
    /// # Errors
    ///
    /// The context's error if it is cancelled, even if the lock is free. The readers that the
    /// caller has held back are then let in, ahead of the next writer.
    #[track_caller]
    pub fn write_context(
        &self,
        context: &Context,
    ) -> Result<RwMutexWriteGuard<'_, T>, context::Error> {
        check_context(context)?;
        if let Some(guard) = self.try_write() {
            return Ok(guard);
        }
        let site = Location::caller();
        wait_for_guard(context, |interrupt| {
            self.raw.lock_or(interrupt, Self::TYPE, site)?;
            Ok(RwMutexWriteGuard(Locked::new(self)))
        })
    }

    /// Locks for reading unless a writer holds the lock or waits for it. Never parks.
    #[inline]
    #[track_caller]
    pub fn try_read(&self) -> Option<RwMutexReadGuard<'_, T>> {
        self.raw
            .try_read_lock_as(Self::TYPE)
            .then(|| RwMutexReadGuard(Locked::new(self)))
    }

    /// Locks for writing if nobody holds the lock. Never parks.
    #[inline]
    #[track_caller]
    pub fn try_write(&self) -> Option<RwMutexWriteGuard<'_, T>> {
        self.raw
            .try_lock_as(Self::TYPE)
            .then(|| RwMutexWriteGuard(Locked::new(self)))
    }

    /// Reaches the data without locking, since nobody else can. Never parks.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }
}

impl<T> From<T> for RwMutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

/// Shows the data unless a writer is in the way. Never parks.
impl<T: ?Sized + fmt::Debug> fmt::Debug for RwMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("RwMutex");
        if self.raw.try_enter_as_reader().is_some() {
            gopark_runtime::defer!(self.raw.leave_as_reader());
            // SAFETY: we hold a read lock.
            shown.field("data", &unsafe { &*self.data.get() });
        } else {
            shown.field("data", &format_args!("<locked>"));
        }
        shown.field("state", &self.raw).finish()
    }
}

/// Shared access to the data of an [`RwMutex`]. Dropping it unlocks, which may park.
///
/// It does not allow writing:
///
/// ```compile_fail,E0594
/// *gopark::sync::RwMutex::new(0).read() = 1;
/// ```
#[must_use = "the lock is released as soon as its guard is dropped"]
pub struct RwMutexReadGuard<'a, T: ?Sized>(Locked<'a, RwMutex<T>>);

/// Exclusive access to the data of an [`RwMutex`]. Dropping it unlocks, which may park.
///
/// It can be sent only if the data can:
///
/// ```compile_fail,E0277
/// fn send(_: impl Send) {}
/// send(gopark::sync::RwMutex::new(std::rc::Rc::new(0)).write());
/// ```
#[must_use = "the lock is released as soon as its guard is dropped"]
pub struct RwMutexWriteGuard<'a, T: ?Sized>(Locked<'a, RwMutex<T>>);

macro_rules! guard_impls {
    ($guard:ident, $unlock:ident) => {
        impl<'a, T: ?Sized> $guard<'a, T> {
            /// Whoever unlocks this must lock it again before the guard is next used or dropped.
            pub(crate) fn raw(guard: &Self) -> &'a RawRwMutex {
                &guard.0.get().raw
            }
        }

        impl<T: ?Sized> Deref for $guard<'_, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                // SAFETY: this guard keeps other writers out.
                unsafe { &*self.0.get().data.get() }
            }
        }

        impl<T: ?Sized> Drop for $guard<'_, T> {
            #[inline]
            fn drop(&mut self) {
                self.0.get().raw.$unlock();
            }
        }

        impl<T: ?Sized + fmt::Debug> fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }

        impl<T: ?Sized + fmt::Display> fmt::Display for $guard<'_, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}

guard_impls!(RwMutexReadGuard, read_unlock_held);
guard_impls!(RwMutexWriteGuard, unlock_held);

impl<T: ?Sized> DerefMut for RwMutexWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard keeps everyone else out, and is borrowed exclusively.
        unsafe { &mut *self.0.get().data.get() }
    }
}
