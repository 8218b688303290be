//! The clocks that timers go by: the real one, and one for each `synctest` bubble.

use super::{Scheduled, Trigger, alarm, schedule};
use crate::ground::clock::Nanos;
use crate::sched::{Scheduler, machine, preempt};

/// The caller's time, which is virtual under `synctest`.
#[inline]
pub fn nanotime() -> Nanos {
    virtual_now().unwrap_or_else(Nanos::real_now)
}

/// The time of the caller's runtime, if its clock is virtual.
#[inline]
pub(crate) fn virtual_now() -> Option<Nanos> {
    in_bubble(Scheduler::coarse_now)
}

#[inline]
fn in_bubble<T>(f: impl FnOnce(&Scheduler) -> T) -> Option<T> {
    if !preempt::may_be_simulated() {
        return None;
    }
    machine::with(|machine| Some(f(&machine.filter(|m| m.is_simulated)?.scheduler)))
}

/// Names a clock. Whatever keeps a time for others to see keeps this with it, since times on
/// different clocks cannot be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockId(u64);

impl ClockId {
    /// A bubble's has the number of its runtime.
    const REAL: Self = Self(u64::MAX);

    /// The clock that [`nanotime`] reads for the caller.
    #[inline]
    pub fn current() -> Self {
        in_bubble(|bubble| Self(bubble.number)).unwrap_or(Self::REAL)
    }

    /// The time on this clock. A bubble's can be read only from inside.
    #[inline]
    pub fn now(self) -> Option<Nanos> {
        match self {
            Self::REAL => Some(Nanos::real_now()),
            _ => virtual_now().filter(|_| self == Self::current()),
        }
    }

    /// Whether this clock can be read, and has got to `when`.
    #[inline]
    pub fn has_reached(self, when: Nanos) -> bool {
        match self {
            Self::REAL => when.has_passed(),
            _ => self.now().is_some_and(|now| when <= now),
        }
    }

    /// Panics if this is the clock of a bubble that the caller is not in. It stops when the bubble
    /// ends, so to wait for `what` on it would be to hang.
    #[inline]
    pub fn assert_readable(self, what: &str) {
        assert!(
            self == Self::REAL || self == Self::current(),
            "{what} is used outside the synctest bubble that set it, where its virtual clock does \
             not run. Use it only inside that bubble, or make it outside"
        );
    }

    /// As [`schedule`], on this clock, which the caller must be able to read.
    pub(crate) fn schedule(self, when: Nanos, trigger: Trigger) -> Scheduled {
        if self == Self::current() {
            schedule(when, trigger)
        } else {
            alarm::schedule_on_fallback(when, trigger)
        }
    }
}
