//! Asking a running goroutine to yield.
//!
//! Every call that may park begins with a [`checkpoint`], so that must cost next to nothing. It
//! reads one word that the whole process shares and almost never writes: the number of Ps with a
//! flag raised, plus the number of `synctest` bubbles. Only if that is not zero does it find its
//! thread and look at its own P.

use std::panic::Location;
use std::sync::atomic::AtomicUsize;

use crossbeam_utils::CachePadded;

use super::machine::{self, Machine};
use super::yield_with;
use crate::record::{Site, YieldCause};
use crate::shim::{AtomicU32, Ordering::*};
use crate::trace::spans;

static WANTED: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

#[inline]
pub(crate) fn is_wanted() -> bool {
    WANTED.load(Relaxed) != 0
}

/// Whether the caller could be in a bubble. `--cfg gopark_no_synctest` compiles the hooks that
/// only bubbles need out, to measure what they cost.
#[inline]
pub(crate) fn may_be_simulated() -> bool {
    !cfg!(gopark_no_synctest) && is_wanted()
}

#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub(crate) enum Flag {
    /// The running goroutine, and any that inherits its slice, has had its turn.
    SliceOver = 1,
    /// The P has gone on without this thread.
    Evicted = 2,
    /// The P is a `synctest` bubble's.
    Simulated = 4,
}

/// What is asked of a P.
#[derive(Debug, Default)]
pub(crate) struct Flags(AtomicU32);

impl Flags {
    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    #[inline]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.0.load(Relaxed) & flag as u32 != 0
    }

    /// Counted before it shows, so that a `lower` can never take `WANTED` below the truth: a
    /// bubble finds its clock by it.
    pub(crate) fn raise(&self, flag: Flag) {
        WANTED.fetch_add(1, Relaxed);
        let before = self.0.fetch_or(flag as u32, SeqCst);
        crate::shim::fence_after_rmw();
        if before != 0 {
            WANTED.fetch_sub(1, Relaxed);
        }
    }

    pub(crate) fn lower(&self, flag: Flag) {
        if self.has(flag) && self.0.fetch_and(!(flag as u32), AcqRel) == flag as u32 {
            WANTED.fetch_sub(1, Relaxed);
        }
    }
}

/// Yields if the caller's time is up. For every call that may park, with no internal lock held.
#[inline]
#[track_caller]
pub fn checkpoint() {
    checkpoint_at(Location::caller());
}

#[inline]
pub(crate) fn checkpoint_at(site: Site) {
    if is_wanted() {
        attend(Point::MayPark, site);
    }
}

/// As [`checkpoint`], for a call that never parks: it yields only under `synctest`, where no
/// goroutine changes threads.
#[inline]
#[track_caller]
pub fn switch_point() {
    if may_be_simulated() {
        attend(Point::NeverParks, Location::caller());
    }
}

/// Runs `f`, which must not park, with no yield at any checkpoint or switch point.
pub fn uninterrupted<T>(f: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            set_uninterrupted(self.0);
        }
    }
    fn set_uninterrupted(on: bool) -> bool {
        machine::with(|machine| machine.is_some_and(|machine| machine.uninterrupted.replace(on)))
    }
    let _restore = Restore(set_uninterrupted(true));
    f()
}

#[derive(Clone, Copy, PartialEq)]
enum Point {
    MayPark,
    NeverParks,
}

#[cold]
#[inline(never)]
fn attend(point: Point, site: Site) {
    if point == Point::MayPark {
        spans::note_checkpoint();
    }
    if machine::with(|machine| machine.is_some_and(|machine| should_yield(machine, point))) {
        yield_with(YieldCause::Preempted, site);
    }
}

fn should_yield(machine: &Machine, point: Point) -> bool {
    let Some(proc) = machine.try_proc() else {
        return false;
    };
    let flags = &proc.view.flags;
    // An unwinding goroutine would have to take its thread along.
    if !flags.any()
        || machine.current().is_none()
        || machine.uninterrupted.get()
        || std::thread::panicking()
        || spans::is_inside_subscriber(machine)
    {
        return false;
    }
    if let Some(bubble) = &machine.bubble {
        drop(proc);
        return bubble.preempts(machine);
    }
    let shared = &machine.shared;
    let sliced = shared.config.time_slice.is_some() || shared.is_closing();
    point == Point::MayPark && (flags.has(Flag::Evicted) || sliced)
}
