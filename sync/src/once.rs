//! One-time initialisation.

use std::fmt;
use std::panic::{Location, RefUnwindSafe};

use gopark_runtime::plumbing::locks::LockType;
use gopark_runtime::plumbing::shim::AtomicBool;
use gopark_runtime::plumbing::shim::Ordering::{Acquire, Release};
use gopark_runtime::plumbing::{checkpoint, on_abandon, out_of_line};

use crate::mutex::RawMutex;

/// Runs one function, once, however many goroutines ask.
///
/// ```
/// let once = gopark::sync::Once::new();
/// let mut runs = 0;
/// once.call_once(|| runs += 1);
/// once.call_once(|| runs += 1);
/// assert_eq!(runs, 1);
/// ```
#[derive(Default)]
pub struct Once {
    completed: AtomicBool,
    running: RawMutex,
}

impl Once {
    /// A `Once` that has run nothing. Never parks.
    pub const fn new() -> Self {
        Self {
            completed: AtomicBool::new(false),
            running: RawMutex::new(),
        }
    }

    /// Runs `f` if this is the first call. No call returns before that one has ended. May park.
    ///
    /// As in Go, and unlike std, a function that panics counts as done: only its own caller sees
    /// the panic. If `f` calls this `Once` again, it deadlocks. If its runtime is dropped while
    /// it is parked, it does not count, and the next caller runs its own.
    #[inline]
    #[track_caller]
    pub fn call_once(&self, f: impl FnOnce()) {
        checkpoint();
        if !self.is_completed() {
            self.call_once_slow(f);
        }
    }

    /// Whether the function has ended, by returning or by panicking. Never parks.
    #[inline]
    pub fn is_completed(&self) -> bool {
        self.completed.load(Acquire)
    }

    #[cold]
    #[track_caller]
    fn call_once_slow(&self, f: impl FnOnce()) {
        struct Complete<'a>(&'a AtomicBool);

        impl Drop for Complete<'_> {
            fn drop(&mut self) {
                self.0.store(true, Release);
            }
        }

        (self.running).lock_at(const { &LockType::scoped("Once") }, Location::caller());
        gopark_runtime::defer!(self.running.unlock());
        if !self.is_completed() {
            let _complete = Complete(&self.completed);
            on_abandon(|| self.running.unlock_in_place(), || out_of_line(f));
        }
    }
}

// A function that panics leaves it completed.
impl RefUnwindSafe for Once {}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Once")
            .field("completed", &self.is_completed())
            .finish()
    }
}
