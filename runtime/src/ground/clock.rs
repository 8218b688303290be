//! Points in time that fit in an atomic.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::shim;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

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
        Self::ZERO.after(shim::elapsed(&EPOCH))
    }

    /// Saturates at both ends.
    #[inline]
    pub fn from_instant(instant: Instant) -> Self {
        Self::ZERO.after(instant.saturating_duration_since(*EPOCH))
    }

    /// The same point as an `Instant`.
    #[inline]
    pub fn to_instant(self) -> Instant {
        *EPOCH + Duration::from_nanos(self.0)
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
