//! A mutex that owns its data, and its guard.

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::panic::Location;

use gopark_runtime::plumbing::locks::LockType;

use crate::context::{self, Context};

mod locked;
mod raw;
mod with_context;

pub(crate) use locked::Locked;
pub use raw::RawMutex;
pub(crate) use raw::{Processor, counted, exclusive, try_tracked};
pub(crate) use with_context::{check_context, wait_for_guard};

/// A mutual exclusion lock that parks the goroutine, not its thread.
///
/// As in Go, a newcomer may take the lock ahead of those who wait, which is fast. Once a waiter
/// has been kept out for over 1 ms, the mutex enters *starvation mode*: each unlock hands it to the
/// oldest waiter, until the queue is empty or its head has waited less than 1 ms.
///
/// There is no poisoning. The guard may be held across a park and sent to another goroutine, and
/// plain threads may share the mutex with goroutines. Each unlock happens before the next lock
/// returns.
///
/// ```
/// use gopark::sync::Mutex;
///
/// gopark::synctest::run(|| {
///     let total = Mutex::new(0);
///     gopark::scope(|s| {
///         for _ in 0..10 {
///             s.spawn(|| *total.lock() += 1);
///         }
///     });
///     assert_eq!(total.into_inner(), 10);
/// });
/// ```
///
/// It can be shared only if its data can be sent:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(gopark::sync::Mutex::new(std::rc::Rc::new(0)));
/// ```
#[derive(Default)]
// With `raw` first, a guard tells the address by which its lock is tracked.
#[repr(C)]
pub struct Mutex<T: ?Sized> {
    raw: RawMutex,
    data: UnsafeCell<T>,
}

// SAFETY: the lock lets one holder at a time reach the data, which amounts to sending it.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// An unlocked mutex around `value`. Never parks.
    pub const fn new(value: T) -> Self {
        Self {
            raw: RawMutex::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Returns the data. Never parks.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    pub(crate) const TYPE: &'static LockType = &LockType::guarding::<T>("Mutex");

    /// Waits for the mutex and locks it. It is not reentrant. May park.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.raw.lock_at(Self::TYPE, Location::caller());
        self.guard()
    }

    /// As [`lock`](Self::lock), unless `context` is cancelled first. The caller waits in the same
    /// queue, and has the same fairness. May park.
    ///
    /// ```
    /// use gopark::context::{Context, Error};
    /// use std::time::Duration;
    ///
    /// gopark::synctest::run(|| {
    ///     let mutex = gopark::sync::Mutex::new(0);
    ///     let (ctx, _cancel) = Context::background().with_timeout(Duration::from_secs(1));
    ///     let _held = mutex.lock_context(&ctx).unwrap();
    ///     assert_eq!(mutex.lock_context(&ctx).err(), Some(Error::DeadlineExceeded));
    /// });
    /// ```
    ///
    /// # Errors
    ///
    /// The context's error if it is cancelled, even if the mutex is free, as with
    /// [`Semaphore::acquire`](crate::Semaphore::acquire). If the mutex was being handed to the
    /// caller, it goes to the next waiter.
    #[track_caller]
    pub fn lock_context(&self, context: &Context) -> Result<MutexGuard<'_, T>, context::Error> {
        check_context(context)?;
        if let Some(guard) = self.try_lock() {
            return Ok(guard);
        }
        let site = Location::caller();
        wait_for_guard(context, |interrupt| {
            self.raw.lock_or(interrupt, Self::TYPE, site)?;
            Ok(self.guard())
        })
    }

    /// Locks the mutex if it is free and not reserved for a starving waiter. Never parks.
    #[inline]
    #[track_caller]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.raw.try_lock_as(Self::TYPE).then(|| self.guard())
    }

    /// Reaches the data without locking, since nobody else can. Never parks.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }

    /// Call only after locking `raw`.
    fn guard(&self) -> MutexGuard<'_, T> {
        MutexGuard {
            mutex: Locked::new(self),
            access: PhantomData,
        }
    }
}

impl<T> From<T> for Mutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

/// Shows the data if the mutex is free. Never parks.
impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Mutex");
        if self.raw.try_acquire() {
            gopark_runtime::defer!(self.raw.leave(Processor::Keep));
            // SAFETY: we hold the lock.
            shown.field("data", &unsafe { &*self.data.get() });
        } else {
            shown.field("data", &format_args!("<locked>"));
        }
        shown.field("state", &self.raw).finish()
    }
}

/// Access to the data of a locked [`Mutex`]. Dropping it unlocks the mutex, which may park.
///
/// It cannot outlive its mutex:
///
/// ```compile_fail,E0597
/// let guard;
/// {
///     let mutex = gopark::sync::Mutex::new(0);
///     guard = mutex.lock();
/// }
/// drop(guard);
/// ```
///
/// It can be shared only if the data can:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(gopark::sync::Mutex::new(std::cell::Cell::new(0)).lock());
/// ```
#[must_use = "the mutex is unlocked as soon as its guard is dropped"]
pub struct MutexGuard<'a, T: ?Sized> {
    mutex: Locked<'a, Mutex<T>>,
    /// Makes the guard `Sync` only if `T` is.
    access: PhantomData<&'a mut T>,
}

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    /// Whoever unlocks this must lock it again before the guard is next used or dropped.
    pub(crate) fn raw(guard: &Self) -> &'a RawMutex {
        &guard.mutex.get().raw
    }
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.mutex.get().data.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.mutex.get().data.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.mutex.get().raw.unlock();
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: ?Sized + fmt::Display> fmt::Display for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
