//! One-shot timers.

use std::fmt;
use std::panic::Location;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::callback::Callback;
use super::chan_timer::{ChanTimer, Repeat};
use crate::sched::switch_point;
use crate::services::chan::{Chan, Receiver};

/// Returns a channel that delivers one tick after `delay`: Go's `time.After`. Never parks.
///
/// The tick is the instant at which it fell due. Dropping the receiver frees the timer at once,
/// so this is safe to call in a loop.
///
/// ```
/// use gopark::{Chan, select, time};
/// use std::time::Duration;
///
/// let replies = Chan::<u32>::new(0);
/// let reply = select! {
///     recv(replies) -> reply => reply,
///     recv(time::after(Duration::from_millis(1))) -> _ => None,
/// };
/// assert_eq!(reply, None);
/// ```
#[must_use = "the timer is freed when its receiver is dropped; to wait, use `sleep`"]
pub fn after(delay: Duration) -> Receiver<Instant> {
    ChanTimer::start(Repeat::Once(delay)).1
}

/// Runs `f` in a goroutine of its own after `delay`: Go's `time.AfterFunc`. Never parks.
///
/// Dropping the returned timer does not cancel the call; [`Timer::stop`] does. [`Timer::reset`]
/// can make `f` run again, even beside an earlier run, which is why it is `Fn` and `Sync`.
///
/// `f` runs on the runtime of the goroutine that last set the timer, and not at all if that
/// runtime has been dropped. If only plain threads ever set it, `f` gets a thread of its own.
///
/// ```
/// use gopark::{Chan, capture, time};
/// use std::time::Duration;
///
/// let rings = Chan::new(0);
/// let ring = capture!([rings] move || rings.send("ring"));
/// let timer = time::after_func(Duration::from_millis(1), ring);
/// assert_eq!(rings.recv(), Some("ring"));
/// assert!(!timer.stop(), "it has already run");
/// ```
#[track_caller]
pub fn after_func(
    delay: Duration,
    f: impl Fn() + Send + Sync + 'static, // If it borrows, write `move` before the closure.
) -> Timer {
    Timer(Kind::Callback {
        callback: Callback::start(delay, Arc::new(f), Location::caller()),
        silence: OnceLock::new(),
    })
}

/// A single event in the future, which can be stopped or moved: Go's `time.Timer`.
///
/// After [`stop`](Self::stop) or [`reset`](Self::reset) returns, no tick from the earlier setting
/// is received, so there is never a channel to drain. The timer is freed once it and all clones
/// of its receiver are dropped. It works from plain threads too.
///
/// It goes by the clock of whoever last set it. If that is a `synctest` bubble's, receiving from it
/// outside that bubble panics.
///
/// ```
/// use gopark::time::Timer;
/// use std::time::Duration;
///
/// let timer = Timer::new(Duration::from_secs(3600));
/// assert!(timer.reset(Duration::from_millis(1)), "it had not fired");
/// timer.chan().recv();
/// assert!(!timer.stop(), "its tick was received");
/// ```
pub struct Timer(Kind);

enum Kind {
    Channel {
        timer: Arc<ChanTimer>,
        ticks: Receiver<Instant>,
    },
    Callback {
        callback: Callback,
        /// Stands in for Go's nil channel.
        silence: OnceLock<Receiver<Instant>>,
    },
}

impl Timer {
    /// Starts a timer that delivers one tick on [`chan`](Self::chan) after `delay`. Never parks.
    #[must_use = "a timer is freed when it is dropped"]
    pub fn new(delay: Duration) -> Timer {
        let (timer, ticks) = ChanTimer::start(Repeat::Once(delay));
        Timer(Kind::Channel { timer, ticks })
    }

    /// The channel of the tick, which is the instant at which it fell due. Never parks.
    ///
    /// It is never closed, and its length and capacity are 0. A clone still gets the tick after
    /// the `Timer` is dropped. For a timer from [`after_func`], it never delivers anything.
    pub fn chan(&self) -> &Receiver<Instant> {
        match &self.0 {
            Kind::Channel { ticks, .. } => ticks,
            Kind::Callback { silence, .. } => silence.get_or_init(|| Chan::new(0).receiver()),
        }
    }

    /// Stops the timer. Never parks.
    ///
    /// Returns `false` if it was stopped before, its tick has been received, or its function has
    /// been started. It does not wait for that function to end.
    #[track_caller]
    pub fn stop(&self) -> bool {
        switch_point();
        match &self.0 {
            Kind::Channel { timer, .. } => timer.set(None),
            Kind::Callback { callback, .. } => callback.stop(),
        }
    }

    /// Makes the timer fire `delay` from now, whatever its state. Never parks.
    ///
    /// Returns what [`stop`](Self::stop) would have returned.
    #[track_caller]
    pub fn reset(&self, delay: Duration) -> bool {
        switch_point();
        match &self.0 {
            Kind::Channel { timer, .. } => timer.set(Some(Repeat::Once(delay))),
            Kind::Callback { callback, .. } => callback.reset(delay),
        }
    }
}

impl fmt::Debug for Timer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Timer").finish_non_exhaustive()
    }
}
