//! When a context expires.

use std::time::{Duration, Instant};

use gopark_runtime::plumbing::{ClockId, Nanos};
use gopark_runtime::time;

use super::error::Cause;

/// A point on the clock of whoever set it.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    /// As it was given. `when` saturates.
    pub(super) instant: Instant,
    pub(super) when: Nanos,
    pub(super) clock: ClockId,
}

impl Deadline {
    #[inline]
    fn new(instant: Instant) -> Self {
        Self {
            instant,
            when: Nanos::from_instant(instant),
            clock: ClockId::current(),
        }
    }

    pub(super) fn has_passed(&self) -> bool {
        self.clock.has_reached(self.when)
    }

    /// Of two on different clocks, neither is known to come first.
    pub(super) fn precedes(&self, other: &Self) -> bool {
        self.clock == other.clock && self.instant < other.instant
    }
}

/// A deadline that was asked for.
pub(super) struct Expiry {
    pub(super) deadline: Deadline,
    pub(super) has_passed: bool,
    pub(super) cause: Option<Cause>,
}

impl Expiry {
    pub(super) fn at(instant: Instant, cause: Option<Cause>) -> Self {
        let deadline = Deadline::new(instant);
        Self {
            deadline,
            has_passed: deadline.has_passed(),
            cause,
        }
    }

    #[inline]
    pub(super) fn after(timeout: Duration, cause: Option<Cause>) -> Option<Self> {
        Some(Self {
            deadline: Deadline::new(time::now().checked_add(timeout)?),
            has_passed: timeout.is_zero(),
            cause,
        })
    }
}
