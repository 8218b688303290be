//! The internal lock and its condition variable, with timeouts on the model's clock.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::time::Duration;

use loom::sync::{Mutex, MutexGuard};

use super::world::{self, Link, Mark, Sleep, step};

/// An internal lock. In a static its value outlives the execution, so a model must leave that as
/// it found it.
#[derive(Default)]
pub struct Lock<T> {
    link: Link,
    value: UnsafeCell<T>,
}

// SAFETY: only a guard reaches the value. One model runs at a time, and its mutex allows one guard.
unsafe impl<T: Send> Sync for Lock<T> {}
impl<T> std::panic::UnwindSafe for Lock<T> {}
impl<T> std::panic::RefUnwindSafe for Lock<T> {}

/// Holds a [`Lock`] until it is dropped.
pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    _held: MutexGuard<'a, ()>,
}

impl<T> Lock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self {
            link: Link::new(),
            value: UnsafeCell::new(value),
        }
    }

    /// Takes the lock.
    pub fn lock(&self) -> Guard<'_, T> {
        let _held = step(|| self.mutex().lock()).expect("loom poisons nothing");
        Guard { lock: self, _held }
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        let _held = step(|| self.mutex().try_lock()).ok()?;
        Some(Guard { lock: self, _held })
    }

    /// The value, for a caller that has the lock to itself.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    fn mutex(&self) -> &Mutex<()> {
        let mutex = self.link.follow(|_| Mutex::new(()));
        // SAFETY: the world keeps it until the next execution, when this one's threads have ended.
        unsafe { &*Rc::as_ptr(&mutex) }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the lock is held.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held.
        unsafe { &mut *self.lock.value.get() }
    }
}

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

/// A condition variable for a [`Lock`]. It has no spurious wake-ups, which could hide a lost one.
#[derive(Debug, Default)]
pub struct Condvar(Link);

impl Condvar {
    /// A condition variable with no waiter.
    pub const fn new() -> Self {
        Self(Link::new())
    }

    /// Sleeps the thread until it is notified, or the model moves the clock past `timeout`.
    pub fn wait<'a, T>(&self, guard: Guard<'a, T>, timeout: Option<Duration>) -> Guard<'a, T> {
        let (address, lock) = (self.touch(), guard.lock);
        let deadline = timeout.map(|timeout| world::with(|world| world.now) + timeout);
        drop(guard);
        world::sleep(Sleep::Condvar { address, deadline });
        lock.lock()
    }

    /// Wakes a waiter.
    pub fn notify_one(&self) {
        let here = self.touch();
        let waits_here =
            |_, sleep| matches!(sleep, Sleep::Condvar { address, .. } if address == here);
        world::with(|world| world.wake(waits_here));
    }

    fn touch(&self) -> usize {
        let mark = self.0.follow(|_| Mark::default());
        mark.touch();
        Rc::as_ptr(&mark).addr()
    }
}
