//! The source of ticks behind a channel timer or a ticker.
//!
//! A tick goes into a channel with room for one. Every send, and every withdrawal by `stop` or
//! `reset`, happens under `state`'s lock, so once either has returned no earlier tick is left to
//! receive or still on its way.
//!
//! Only receivers own a `ChanTimer`; the timer heap holds it weakly. Dropping the last receiver
//! therefore drops the `Scheduled`, which takes the timer off the heap.
//!
//! A ticker whose tick lies unread has nothing to do, and is not armed. No restart is lost:
//! whoever takes that tick calls `after_recv` afterwards, which sees under the lock both that the
//! ticker is dormant and that the channel is empty.
//!
//! Each setting goes by the clock of whoever made it, whoever receives.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::sched::timers::{Alarm, ClockId, Scheduled, Trigger};
use crate::sched::{nanotime, uninterrupted};
use crate::services::chan::{Chan, Receiver, RecvHook, has_receivers, hooked_receiver, offer};

/// When a timer ticks, counted from the moment it is set.
#[derive(Clone, Copy)]
pub(super) enum Repeat {
    Once(Duration),
    /// The period is not zero.
    Every(Duration),
}

enum State {
    /// Stopped, or a timer that has sent its tick.
    Idle,
    Armed {
        clock: ClockId,
        when: Nanos,
        repeat: Repeat,
        /// It may ring before `when`.
        scheduled: Scheduled,
    },
    /// A ticker whose tick of `last` has not been received.
    Dormant {
        clock: ClockId,
        last: Nanos,
        period: Duration,
    },
}

pub(super) struct ChanTimer {
    ticks: Chan<Instant>,
    state: Lock<State>,
    this: Weak<ChanTimer>,
}

impl ChanTimer {
    /// Starts a timer, and returns it with the receiver of its ticks.
    pub(super) fn start(repeat: Repeat) -> (Arc<ChanTimer>, Receiver<Instant>) {
        let timer = Arc::new_cyclic(|this| ChanTimer {
            ticks: Chan::new(1),
            state: Lock::new(State::Idle),
            this: this.clone(),
        });
        {
            let mut state = timer.state.lock();
            *state = timer.arm_first(repeat);
        }
        let receiver = hooked_receiver(&timer.ticks, timer.clone());
        (timer, receiver)
    }

    /// Withdraws the coming tick, then starts anew if given a `Repeat`. Returns whether there was
    /// a tick to withdraw: one that was sent but not received counts.
    pub(super) fn set(&self, repeat: Option<Repeat>) -> bool {
        let mut state = self.state.lock();
        if let Some(new @ (Repeat::Once(delay) | Repeat::Every(delay))) = repeat
            && let State::Armed {
                when,
                repeat,
                scheduled,
                ..
            } = &mut *state
            && let later = nanotime().after(delay)
            && scheduled.can_stand_for(later)
        {
            (*when, *repeat) = (later, new);
            return true;
        }
        let unread = uninterrupted(|| self.ticks.try_recv()).is_ok();
        let armed = matches!(*state, State::Armed { .. });
        *state = repeat.map_or(State::Idle, |repeat| self.arm_first(repeat));
        armed || unread
    }

    fn arm_first(&self, repeat: Repeat) -> State {
        let (Repeat::Once(delay) | Repeat::Every(delay)) = repeat;
        self.arm(ClockId::current(), nanotime().after(delay), repeat)
    }

    /// Arms the first tick after `now` that is a whole number of periods after `last`.
    fn arm_next(&self, clock: ClockId, last: Nanos, period: Duration, now: Nanos) -> State {
        let into_period = now.since(last).as_nanos() % period.as_nanos();
        let delay = period - Duration::from_nanos_u128(into_period);
        self.arm(clock, now.after(delay), Repeat::Every(period))
    }

    /// The caller holds the lock, so that an early ring waits for the state that this returns.
    fn arm(&self, clock: ClockId, when: Nanos, repeat: Repeat) -> State {
        State::Armed {
            clock,
            when,
            repeat,
            scheduled: clock.schedule(when, Trigger::Heard(self.this.clone())),
        }
    }

    /// Goes by the clock rather than by who calls, which makes a ring meant for an earlier
    /// setting harmless.
    fn send_if_due(&self, state: &mut State) {
        let State::Armed {
            clock,
            when,
            repeat,
            ..
        } = *state
        else {
            return;
        };
        let Some(now) = clock.now().filter(|&now| when <= now) else {
            return;
        };
        debug_assert!(
            self.is_drained(),
            "a timer is armed only while its channel is empty"
        );
        offer(&self.ticks, when.to_instant());
        *state = match repeat {
            Repeat::Once(_) => State::Idle,
            Repeat::Every(period) if self.is_drained() => self.arm_next(clock, when, period, now),
            Repeat::Every(period) => State::Dormant {
                clock,
                last: when,
                period,
            },
        };
    }

    fn is_drained(&self) -> bool {
        uninterrupted(|| self.ticks.is_empty())
    }
}

impl Alarm for ChanTimer {
    fn ring(&self) {
        let mut state = self.state.lock();
        if let State::Armed {
            clock,
            when,
            repeat,
            ..
        } = *state
            && clock.now().is_some_and(|now| now < when)
        {
            *state = self.arm(clock, when, repeat);
        } else {
            self.send_if_due(&mut state);
        }
    }

    fn is_awaited(&self) -> bool {
        has_receivers(&self.ticks)
    }
}

impl RecvHook for ChanTimer {
    /// A receive that does not wait must still see a tick that is due, however late the ring is.
    fn before_recv(&self) {
        let mut state = self.state.lock();
        self.send_if_due(&mut state);
        if let State::Armed { clock, .. } | State::Dormant { clock, .. } = *state {
            drop(state);
            clock.assert_readable("a timer or ticker");
        }
    }

    fn after_recv(&self) {
        let mut state = self.state.lock();
        if let State::Dormant {
            clock,
            last,
            period,
        } = *state
            && self.is_drained()
            && let Some(now) = clock.now()
        {
            *state = self.arm_next(clock, last, period, now);
        }
    }
}
