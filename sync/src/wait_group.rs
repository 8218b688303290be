//! Waiting for a set of goroutines.
//!
//! The counter and the number of waiters share one word. A waiter adds itself only while the
//! counter is above zero, so whoever brings the counter to zero sees every waiter in that same
//! step. It then clears the word and releases a unit for each.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::AtomicU64;
use gopark_runtime::plumbing::shim::Ordering::{AcqRel, Acquire, Relaxed};
use gopark_runtime::plumbing::{
    Site, WaitReason, catch_panic, checkpoint, on_abandon, report_panic, switch_point,
};
use gopark_sema::plumbing::{CountedSema, Wait};

use crate::context::{self, Context};

const COUNTER_SHIFT: u32 = 32;

fn counter(state: u64) -> i32 {
    (state >> COUNTER_SHIFT) as i32
}

fn waiters(state: u64) -> u32 {
    state as u32
}

/// A counter that goroutines can wait on until it is zero.
///
/// Each [`done`](Self::done) happens before the [`wait`](Self::wait) that it ends returns. A group
/// may be used again once every `wait` has returned.
///
/// ```
/// use gopark::sync::{Mutex, WaitGroup};
/// use std::sync::Arc;
///
/// gopark::synctest::run(|| {
///     let (group, total) = (Arc::new(WaitGroup::new()), Arc::new(Mutex::new(0)));
///     for n in 1..=3 {
///         let total = total.clone();
///         group.go(move || *total.lock() += n);
///     }
///     group.wait();
///     assert_eq!(*total.lock(), 6);
/// });
/// ```
#[derive(Default)]
pub struct WaitGroup {
    state: AtomicU64,
    sema: CountedSema,
}

impl WaitGroup {
    /// A group whose counter is zero. Never parks.
    pub const fn new() -> Self {
        Self {
            state: AtomicU64::new(0),
            sema: CountedSema::new(),
        }
    }

    /// Adds `delta`, which may be negative, and wakes all waiters if that makes zero. Never parks.
    ///
    /// Call it before starting the goroutine that it counts, not inside that goroutine.
    ///
    /// # Panics
    ///
    /// If the counter would fall below zero or pass `i32::MAX`, in which case it is left as it was.
    /// Also if the counter is raised from zero just as the waiters are being woken.
    #[inline]
    #[track_caller]
    pub fn add(&self, delta: isize) {
        switch_point();
        let Ok(narrow) = i32::try_from(delta) else {
            out_of_range(delta < 0)
        };
        let step = u64::from(narrow.cast_unsigned()) << COUNTER_SHIFT;
        // AcqRel: the last `done` passes the work of all the others on to the waiters.
        let before = self.state.fetch_add(step, AcqRel);
        let after = before.wrapping_add(step);
        if counter(after) < 0
            || (waiters(after) != 0 && (counter(after) == 0 || counter(before) == 0))
        {
            self.add_slow(narrow, before, after);
        }
    }

    #[cold]
    #[track_caller]
    fn add_slow(&self, delta: i32, before: u64, after: u64) {
        if delta == 0 {
            return;
        }
        if counter(after) < 0 {
            self.state.fetch_sub(after.wrapping_sub(before), Relaxed);
            out_of_range(delta < 0);
        }
        if counter(after) == 0 {
            // Subtracting, unlike storing zero, leaves the count of a misplaced `add` intact.
            let waiters = waiters(after);
            let found = self.state.fetch_sub(waiters.into(), Relaxed);
            // An abandoned waiter takes nothing with it.
            let _ = self.sema.release(waiters);
            if counter(found) <= 0 {
                return;
            }
        }
        panic!(
            "sync: WaitGroup misuse: Add called concurrently with Wait; \
             call add before starting the goroutine that it counts"
        );
    }

    /// Takes one from the counter. Never parks.
    ///
    /// # Panics
    ///
    /// If the counter is zero.
    #[inline]
    #[track_caller]
    pub fn done(&self) {
        self.add(-1);
    }

    /// Runs `f` in a new goroutine that the group counts until it ends. Never parks.
    ///
    /// [`capture!`](gopark_runtime::capture) gives `f` clones of its own.
    ///
    /// A panic in `f` is one that nobody joins: by default it ends the runtime's `run`. As in Go,
    /// the goroutine is then never counted off, so that no waiter goes on as if the work were done.
    /// A panic that is only logged does count it off, and so does the drop of its runtime. Use
    /// [`ErrGroup`](crate::ErrGroup) to have either raised by `wait` instead.
    ///
    /// # Panics
    ///
    /// Outside a goroutine. The counter is left as it was.
    #[track_caller]
    pub fn go(
        self: &Arc<Self>,
        f: impl FnOnce() + Send + 'static, // If it borrows, write `move` before the closure.
    ) {
        /// Also counts off a goroutine that could not be started.
        struct Member(Option<Arc<WaitGroup>>);

        impl Member {
            fn count_off(&self) {
                if let Some(group) = &self.0 {
                    group.done();
                }
            }
        }

        impl Drop for Member {
            fn drop(&mut self) {
                self.count_off();
            }
        }

        self.add(1);
        let member = Member(Some(Arc::clone(self)));
        gopark_runtime::spawn(move || {
            let mut member = member;
            if let Err(caught) = on_abandon(|| member.count_off(), || catch_panic(f))
                && report_panic(caught.payload)
            {
                member.0.take();
            }
        });
    }

    /// Waits until the counter is zero. May park.
    ///
    /// # Panics
    ///
    /// If the counter has been raised again by the time that the caller wakes.
    #[inline]
    #[track_caller]
    pub fn wait(&self) {
        checkpoint();
        if self.enlist() {
            self.sema.acquire(wait_at(Location::caller()));
            self.check_not_reused();
        }
    }

    /// Waits until the counter is zero or `context` is cancelled. May park.
    ///
    /// # Errors
    ///
    /// The context's error, if it was cancelled while the counter was above zero.
    ///
    /// # Panics
    ///
    /// As [`wait`](Self::wait) does.
    #[track_caller]
    pub fn wait_context(&self, context: &Context) -> Result<(), context::Error> {
        checkpoint();
        if self.count() <= 0 {
            return Ok(());
        }
        let wait = wait_at(Location::caller());
        let watch = context.watch();
        if !self.enlist() {
            return Ok(());
        }
        let leave = |state| (counter(state) != 0 && waiters(state) != 0).then(|| state - 1);
        let withdraw = || self.state.fetch_update(Relaxed, Relaxed, leave).is_ok();
        let woken = self
            .sema
            .acquire_or(wait, Some(watch.interrupt()), withdraw);
        woken.map_err(|_| watch.error())?;
        self.check_not_reused();
        Ok(())
    }

    pub(crate) fn count(&self) -> i32 {
        counter(self.state.load(Acquire))
    }

    /// Counts the caller as a waiter, unless there is nothing to wait for.
    #[inline]
    fn enlist(&self) -> bool {
        let enlist = |state| (counter(state) > 0).then(|| state + 1);
        self.state.fetch_update(Acquire, Acquire, enlist).is_ok()
    }

    #[track_caller]
    fn check_not_reused(&self) {
        assert!(
            self.count() <= 0,
            "sync: WaitGroup is reused before previous Wait has returned; \
             let every wait return before the next add, or use a new group"
        );
    }
}

fn wait_at(site: Site) -> Wait {
    Wait::fifo(WaitReason::WaitGroupWait, site)
}

#[cold]
#[track_caller]
fn out_of_range(negative: bool) -> ! {
    if negative {
        panic!("sync: negative WaitGroup counter; done was called more often than add allowed for");
    }
    panic!("sync: WaitGroup counter overflow; a group counts at most i32::MAX goroutines");
}

/// Shows a snapshot of the state, which may be stale at once.
impl fmt::Debug for WaitGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.load(Relaxed);
        f.debug_struct("WaitGroup")
            .field("counter", &counter(state))
            .field("waiters", &waiters(state))
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::{Relaxed, WaitGroup};

    #[test]
    fn an_add_between_the_last_done_and_its_wake_ups_panics() {
        // That window is a few instructions wide, so this sets it up: no count, and one waiter.
        let group = WaitGroup::new();
        group.state.store(1, Relaxed);
        group.add(0);
        let message = gopark_testkit::panic_message(|| group.add(1));
        assert!(message.starts_with("sync: WaitGroup misuse: Add called concurrently with Wait"));
    }
}
