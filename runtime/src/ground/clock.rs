//! Points in time that fit in an atomic.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::{shim, sys};

static EPOCH: LazyLock<Epoch> = LazyLock::new(|| Epoch {
    coarse: sys::coarse_clock(),
    instant: Instant::now(),
});

struct Epoch {
    /// Read first, so that the time since is never too short by more than that clock's lag.
    coarse: Option<Duration>,
    instant: Instant,
}

/// Nanoseconds since the process first read the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(u64);

impl Nanos {
    /// Before any timer.
    pub const ZERO: Self = Self(0);
    /// After any timer that will ever be due: 292 years on.
    pub const NEVER: Self = Self(i64::MAX as u64);

    #[inline]
    pub(crate) fn real_now() -> Self {
        Self::ZERO.after(shim::elapsed(&EPOCH.instant))
    }

    /// Whether the real clock has got here. Most deadlines are far off, which the kernel's coarse
    /// clock tells several times faster.
    #[inline]
    pub(crate) fn has_passed(self) -> bool {
        /// That clock is at most a tick behind, which is 10 ms or less.
        const LAG: Duration = Duration::from_millis(250);
        let coarse = sys::coarse_clock().zip(EPOCH.coarse);
        let latest = coarse.map(|(now, epoch)| Self::ZERO.after(now.saturating_sub(epoch) + LAG));
        (shim::IS_MODEL || latest.is_none_or(|latest| self <= latest)) && self <= Self::real_now()
    }

    /// Saturates at both ends.
    #[inline]
    pub fn from_instant(instant: Instant) -> Self {
        Self::ZERO.after(instant.saturating_duration_since(EPOCH.instant))
    }

    /// The same point as an `Instant`.
    #[inline]
    pub fn to_instant(self) -> Instant {
        EPOCH.instant + Duration::from_nanos(self.0)
    }

    /// `duration` later, or [`Nanos::NEVER`].
    #[inline]
    #[must_use]
    pub fn after(self, duration: Duration) -> Self {
        Self((u128::from(self.0) + duration.as_nanos()).min(u128::from(Self::NEVER.0)) as u64)
    }

    /// The time from `earlier` to this, or zero.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// How long a thread has to wait for this point. `None` is for ever.
    pub(crate) fn timeout(self) -> Option<Duration> {
        (self != Self::NEVER).then(|| self.since(Self::real_now()))
    }

    /// For keeping it in an atomic.
    #[inline]
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// Undoes [`Nanos::to_bits`].
    #[inline]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }
}
