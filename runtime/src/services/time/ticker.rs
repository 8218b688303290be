//! Repeating timers.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::chan_timer::{ChanTimer, Repeat};
use crate::sched::switch_point;
use crate::services::chan::Receiver;

/// Delivers a tick every period: Go's `time.Ticker`.
///
/// Ticks fall on whole multiples of the period, so they do not drift. A slow reader gets the
/// first tick that it missed and loses the rest. While a tick lies unread the ticker costs
/// nothing, and it is freed once it and all clones of its receiver are dropped. It works from
/// plain threads too. Like a [`Timer`](super::Timer), it goes by the clock of whoever last set it.
///
/// ```
/// use gopark::time::{self, Ticker};
/// use std::time::Duration;
///
/// gopark::synctest::run(|| {
///     let start = time::now();
///     let ticker = Ticker::new(Duration::from_secs(60));
///     for _ in 0..3 {
///         ticker.chan().recv();
///     }
///     assert_eq!(time::now() - start, Duration::from_secs(180));
/// });
/// ```
pub struct Ticker {
    timer: Arc<ChanTimer>,
    ticks: Receiver<Instant>,
}

impl Ticker {
    /// Starts a ticker whose first tick comes after one `period`. Never parks.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[must_use = "a ticker is freed when it is dropped"]
    #[track_caller]
    pub fn new(period: Duration) -> Ticker {
        assert!(
            !period.is_zero(),
            "non-positive interval for Ticker::new: pass a period of at least 1 ns"
        );
        let (timer, ticks) = ChanTimer::start(Repeat::Every(period));
        Ticker { timer, ticks }
    }

    /// The channel of the ticks, each of which is the instant at which it fell due. Never parks.
    ///
    /// It is never closed, and its length and capacity are 0. A clone goes on ticking after the
    /// `Ticker` is dropped, like the result of Go's `time.Tick`.
    pub fn chan(&self) -> &Receiver<Instant> {
        &self.ticks
    }

    /// Stops the ticker: no tick is received after this returns. Never parks.
    #[track_caller]
    pub fn stop(&self) {
        switch_point();
        self.timer.set(None);
    }

    /// Starts the ticker again, with its next tick one `period` from now. Never parks.
    ///
    /// # Panics
    ///
    /// If `period` is zero. The ticker then keeps its setting.
    #[track_caller]
    pub fn reset(&self, period: Duration) {
        assert!(
            !period.is_zero(),
            "non-positive interval for Ticker::reset: pass a period of at least 1 ns, or call `stop`"
        );
        switch_point();
        self.timer.set(Some(Repeat::Every(period)));
    }
}

impl fmt::Debug for Ticker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticker").finish_non_exhaustive()
    }
}
