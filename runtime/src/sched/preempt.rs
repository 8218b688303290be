//! Asking a running goroutine to yield.
//!
//! Every call that may park begins with a [`checkpoint`], so that must cost next to nothing. It
//! reads one word that the whole process shares and almost never writes: the number of Ps with a
//! flag raised, plus the number of `synctest` bubbles and of runtimes that are closing or track
//! locks. Only if that is not zero does it find its thread and look at its own P.

use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::AtomicUsize;

use crossbeam_utils::CachePadded;
use gopark_trace::{Site, YieldCause};

use super::last_calls::{Call, LastCalls};
use super::machine::{self, Machine};
use super::yield_with;
use crate::ground::shim::{AtomicU32, Ordering::*};

pub(super) static REQUESTS: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

/// Whether a checkpoint could do anything.
#[inline]
pub fn any_requested() -> bool {
    REQUESTS.load(Relaxed) != 0
}

/// Sends every checkpoint in the process down its cold path, until it is dropped.
pub(crate) struct StandingRequest(());

impl StandingRequest {
    pub(crate) fn new() -> Self {
        REQUESTS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for StandingRequest {
    fn drop(&mut self) {
        // Release: what the request stood for has ended before the checkpoints stop looking.
        REQUESTS.fetch_sub(1, Release);
    }
}

/// Whether the caller could be in a bubble. `--cfg gopark_no_synctest` compiles the hooks that
/// only bubbles need out, to measure what they cost.
#[inline]
pub(crate) fn may_be_simulated() -> bool {
    !cfg!(gopark_no_synctest) && any_requested()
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

    /// Counted before it shows, so that a `lower` can never take `REQUESTS` below the truth: a
    /// bubble finds its clock by it.
    pub(crate) fn raise(&self, flag: Flag) {
        REQUESTS.fetch_add(1, Relaxed);
        let before = self.0.fetch_or(flag as u32, SeqCst);
        crate::ground::shim::fence_after_rmw();
        if before != 0 {
            REQUESTS.fetch_sub(1, Relaxed);
        }
    }

    pub(crate) fn lower(&self, flag: Flag) {
        if self.has(flag) && self.0.fetch_and(!(flag as u32), AcqRel) == flag as u32 {
            REQUESTS.fetch_sub(1, Relaxed);
        }
    }
}

/// Yields if the caller's time is up. For every call that may park, with no internal lock held.
#[inline]
#[track_caller]
pub fn checkpoint() {
    checkpoint_at(Call::Other, Location::caller());
}

/// As [`checkpoint`], and says what the call does, by which a dropped runtime chooses where to stop.
#[inline]
pub fn checkpoint_at(call: Call, site: Site) {
    if any_requested() {
        yield_if_asked(Point::MayPark(call), site);
    }
}

/// Tells a dropped runtime of a lock that is taken or given back with no checkpoint. Never yields.
#[inline]
pub fn count_locks(call: Call) {
    #[cold]
    fn count(call: Call) {
        machine::with(|machine| last_calls(machine?).map(|last| last.count_locks(call)));
    }
    if any_requested() {
        count(call);
    }
}

/// Those of the calling goroutine, if its runtime is closing.
fn last_calls(machine: &Machine) -> Option<&LastCalls> {
    let record = machine
        .current()
        .filter(|_| machine.scheduler.is_closing())?;
    // SAFETY: we are that goroutine, and each caller is done with this before it returns.
    Some(&unsafe { record.started() }?.last_calls)
}

/// As [`checkpoint`], for a call that never parks: it yields only under `synctest`, where no
/// goroutine changes threads.
#[inline]
#[track_caller]
pub fn switch_point() {
    if may_be_simulated() {
        yield_if_asked(Point::NeverParks, Location::caller());
    }
}

/// Runs `f`, which must not park, with no yield at any checkpoint or switch point.
pub fn uninterrupted<T>(f: impl FnOnce() -> T) -> T {
    with_uninterrupted(true, f)
}

/// Undoes [`uninterrupted`] for `f`, which may park but must not change threads.
pub(crate) fn interruptible<T>(f: impl FnOnce() -> T) -> T {
    with_uninterrupted(false, f)
}

fn with_uninterrupted<T>(on: bool, f: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            set_uninterrupted(self.0);
        }
    }
    fn set_uninterrupted(on: bool) -> bool {
        machine::with(|machine| machine.is_some_and(|machine| machine.uninterrupted.replace(on)))
    }
    let _restore = Restore(set_uninterrupted(on));
    f()
}

thread_local!(static ON_CHECKPOINT: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) });
/// How many threads have set that. Others leave its address off their goroutines' stacks.
static WATCHERS: AtomicUsize = AtomicUsize::new(0);

/// Runs `f` on a plain thread, and calls `reached` if it gets to a checkpoint. `f` must not panic.
pub(crate) fn watch_for_checkpoint(f: impl FnOnce(), reached: impl FnOnce() + 'static) {
    ON_CHECKPOINT.set(Some(Box::new(reached)));
    WATCHERS.fetch_add(1, Relaxed);
    let request = StandingRequest::new();
    f();
    drop(request);
    WATCHERS.fetch_sub(1, Relaxed);
    ON_CHECKPOINT.take();
}

#[derive(Clone, Copy, PartialEq)]
enum Point {
    MayPark(Call),
    NeverParks,
}

#[cold]
#[inline(never)]
fn yield_if_asked(point: Point, site: Site) {
    if is_asked(point) {
        yield_with(YieldCause::Preempted, site);
        if point == Point::MayPark(Call::Lock) {
            count_locks(Call::Granted);
        }
    }
}

/// Never inlined, because it uses thread-locals and its caller parks.
#[inline(never)]
fn is_asked(point: Point) -> bool {
    if point != Point::NeverParks && WATCHERS.load(Relaxed) != 0 {
        let _ = ON_CHECKPOINT.try_with(|callback| callback.take().map(|callback| callback()));
    }
    machine::with(|machine| machine.is_some_and(|machine| should_yield(machine, point)))
}

fn should_yield(machine: &Machine, point: Point) -> bool {
    if machine.scheduler.is_closing() {
        return should_stop(machine, point);
    }
    let Some(proc) = machine.try_proc() else {
        return false;
    };
    let flags = &proc.view.flags;
    // An unwinding goroutine would have to take its thread along.
    if !flags.any()
        || machine.current().is_none()
        || machine.uninterrupted.get()
        || std::thread::panicking()
    {
        return false;
    }
    let sliced = machine.scheduler.config.time_slice.is_some();
    let is_due = point != Point::NeverParks && (flags.has(Flag::Evicted) || sliced);
    drop(proc);
    (is_due || machine.is_simulated) && machine.observer.allows_preemption(machine)
}

/// A closing runtime has no time slices. A goroutine yields only to be stopped.
fn should_stop(machine: &Machine, point: Point) -> bool {
    let call = match point {
        Point::MayPark(call) => call,
        // Nothing else could stop a loop of such calls on a bubble's one thread.
        Point::NeverParks if machine.is_simulated => Call::Other,
        Point::NeverParks => return false,
    };
    !machine.uninterrupted.get()
        && (machine.is_simulated || machine.observer.allows_preemption(machine))
        && last_calls(machine).is_some_and(|last| last.stops_at(call, std::thread::panicking()))
}
