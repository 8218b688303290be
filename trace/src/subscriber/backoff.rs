//! Stops offering events that the subscriber keeps refusing.
//!
//! A filter that depends on spans or on other state answers only event by event, and only the
//! delivery thread may ask it. Queueing each event just to have it refused would cost several times
//! what a switch does.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// After this many refusals in a row, each further one starts a pause,
const STREAK: u32 = 256;
/// of this many nanoseconds.
const PAUSE: u64 = 100_000_000;

/// Changes whenever the subscriber or its filter is known to have changed.
#[derive(Clone, Copy)]
pub(super) struct Epoch(u64);

impl Epoch {
    /// For the subscription of this generation.
    #[inline]
    pub fn current(generation: u64) -> Self {
        Self(generation + crate::gate::rebuilds())
    }
}

/// The refusals of one target. Only the delivery thread writes here, and a reader that sees a stale
/// value is wrong about a single event. Times are nanoseconds since the runtime was built.
#[derive(Default)]
pub(super) struct Backoff {
    epoch: AtomicU64,
    refusals: AtomicU32,
    paused_until: AtomicU64,
}

impl Backoff {
    #[inline]
    pub fn is_paused(&self, epoch: Epoch, now: impl FnOnce() -> u64) -> bool {
        let until = self.paused_until.load(Relaxed);
        until != 0 && self.epoch.load(Relaxed) == epoch.0 && now() < until
    }

    /// Notes what became of an event from `time`. `epoch` is from before the subscriber was asked.
    pub fn note(&self, epoch: Epoch, time: u64, was_taken: bool) {
        let is_new_epoch = self.epoch.load(Relaxed) != epoch.0;
        let refusals = self.refusals.load(Relaxed);
        if is_new_epoch || (was_taken && refusals > 0) {
            self.paused_until.store(0, Relaxed);
            self.refusals.store(0, Relaxed);
            self.epoch.store(epoch.0, Relaxed);
        } else if refusals == STREAK {
            self.paused_until.store(time + PAUSE, Relaxed);
        } else if !was_taken {
            self.refusals.store(refusals + 1, Relaxed);
        }
    }
}
