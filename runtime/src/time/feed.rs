//! The source of ticks behind a channel timer or a ticker.
//!
//! A tick goes into a channel with room for one. Every send, and every withdrawal by `stop` or
//! `reset`, happens under `state`'s lock, so once either has returned no earlier tick is left to
//! receive or still on its way.
//!
//! Only receivers own a `TickFeed`; the timer heap holds it weakly. Dropping the last receiver
//! therefore drops the `Scheduled`, which takes the timer off the heap.
//!
//! A ticker whose tick lies unread has nothing to do, and is not armed. No restart is lost:
//! whoever takes that tick calls `after_recv` afterwards, which sees under the lock both that the
//! ticker is dormant and that the channel is empty.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::plumbing::shim::Lock;
use crate::plumbing::{
    Alarm, Feed, Nanos, Scheduled, Trigger, fed_receiver, schedule, uninterrupted,
};
use crate::{Chan, Receiver};

/// When a feed ticks, counted from the moment it is set.
#[derive(Clone, Copy)]
pub(super) enum Cadence {
    Once(Duration),
    /// The period is not zero.
    Every(Duration),
}

enum State {
    /// Stopped, or a timer that has sent its tick.
    Idle,
    Armed {
        when: Nanos,
        cadence: Cadence,
        _scheduled: Scheduled,
    },
    /// A ticker whose tick of `last` has not been received.
    Dormant { last: Nanos, period: Duration },
}

pub(super) struct TickFeed {
    ticks: Chan<Instant>,
    state: Lock<State>,
    this: Weak<TickFeed>,
}

impl TickFeed {
    /// Starts a feed, and returns it with the receiver of its ticks.
    pub(super) fn start(cadence: Cadence) -> (Arc<TickFeed>, Receiver<Instant>) {
        let feed = Arc::new_cyclic(|this| TickFeed {
            ticks: Chan::new(1),
            state: Lock::new(State::Idle),
            this: this.clone(),
        });
        {
            let mut state = feed.state.lock();
            *state = feed.arm_first(cadence);
        }
        let receiver = fed_receiver(&feed.ticks, feed.clone());
        (feed, receiver)
    }

    /// Withdraws the coming tick, then starts anew if given a cadence. Returns whether there was
    /// a tick to withdraw: one that was sent but not received counts.
    pub(super) fn set(&self, cadence: Option<Cadence>) -> bool {
        let mut state = self.state.lock();
        let unread = uninterrupted(|| self.ticks.try_recv()).is_ok();
        let armed = matches!(*state, State::Armed { .. });
        *state = cadence.map_or(State::Idle, |cadence| self.arm_first(cadence));
        armed || unread
    }

    fn arm_first(&self, cadence: Cadence) -> State {
        let (Cadence::Once(delay) | Cadence::Every(delay)) = cadence;
        self.arm(Nanos::now().after(delay), cadence)
    }

    /// Arms the first tick after `now` that is a whole number of periods after `last`.
    fn arm_next(&self, last: Nanos, period: Duration, now: Nanos) -> State {
        let into_period = now.since(last).as_nanos() % period.as_nanos();
        let delay = period - Duration::from_nanos_u128(into_period);
        self.arm(now.after(delay), Cadence::Every(period))
    }

    /// The caller holds the lock, so that an early ring waits for the state that this returns.
    fn arm(&self, when: Nanos, cadence: Cadence) -> State {
        State::Armed {
            when,
            cadence,
            _scheduled: schedule(when, Trigger::Heard(self.this.clone())),
        }
    }

    /// Goes by the clock rather than by who calls, which makes a ring meant for an earlier
    /// setting harmless.
    fn send_if_due(&self) {
        let mut state = self.state.lock();
        let State::Armed { when, cadence, .. } = *state else {
            return;
        };
        let now = Nanos::now();
        if now < when {
            return;
        }
        let sent = uninterrupted(|| self.ticks.try_send(when.to_instant()));
        debug_assert!(
            sent.is_ok(),
            "a feed is armed only while its channel is empty"
        );
        *state = match cadence {
            Cadence::Once(_) => State::Idle,
            Cadence::Every(period) if self.is_drained() => self.arm_next(when, period, now),
            Cadence::Every(period) => State::Dormant { last: when, period },
        };
    }

    fn is_drained(&self) -> bool {
        uninterrupted(|| self.ticks.is_empty())
    }
}

impl Alarm for TickFeed {
    fn ring(&self) {
        self.send_if_due();
    }
}

impl Feed for TickFeed {
    /// A receive that does not wait must still see a tick that is due, however late the ring is.
    fn before_recv(&self) {
        self.send_if_due();
    }

    fn after_recv(&self) {
        let mut state = self.state.lock();
        if let State::Dormant { last, period } = *state
            && self.is_drained()
        {
            *state = self.arm_next(last, period, Nanos::now());
        }
    }
}
