//! The timer behind `after_func`.
//!
//! The user's function may own values whose `Drop` parks, so a scheduler thread must never hold
//! the last reference to it. The alarm has one only while it is armed, and ringing moves that one
//! into the new goroutine.

use std::sync::{Arc, Weak};
use std::time::Duration;

use gopark_trace::Site;

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::sched::timers::{Alarm, ClockId, Scheduled, Trigger, schedule};
use crate::sched::{Caller, caller, nanotime};
use crate::services::spawn::Spawner;

type Function = Arc<dyn Fn() + Send + Sync>;

/// The user's handle. Dropping it lets an armed call go ahead.
pub(super) struct Callback {
    function: Function,
    alarm: Arc<CallAlarm>,
}

struct CallAlarm {
    site: Site,
    state: Lock<State>,
    this: Weak<CallAlarm>,
}

struct State {
    spawner: Spawner,
    /// Of whoever last set the timer.
    clock: ClockId,
    call: Option<Call>,
}

struct Call {
    when: Nanos,
    /// Before `when`, if the call has been pushed back.
    rings_at: Nanos,
    function: Function,
    /// `None` once the handle is gone.
    scheduled: Option<Scheduled>,
}

impl Callback {
    pub(super) fn start(delay: Duration, function: Function, site: Site) -> Callback {
        let state = Lock::new(State {
            spawner: Spawner::current(),
            clock: ClockId::current(),
            call: None,
        });
        let callback = Callback {
            function,
            alarm: Arc::new_cyclic(|this| CallAlarm {
                site,
                state,
                this: this.clone(),
            }),
        };
        callback.arm(&mut callback.alarm.state.lock(), nanotime().after(delay));
        callback
    }

    /// Returns whether this prevented a call.
    pub(super) fn stop(&self) -> bool {
        let call = self.alarm.state.lock().call.take();
        call.is_some()
    }

    /// Returns whether this moved a call, rather than adding one.
    pub(super) fn reset(&self, delay: Duration) -> bool {
        let mut state = self.alarm.state.lock();
        let when = nanotime().after(delay);
        if let Some(call) = &mut state.call
            && (call.scheduled.as_ref()).is_some_and(|scheduled| scheduled.can_stand_for(when))
        {
            call.when = when;
            return true;
        }
        // The first runtime may be gone by now, so the caller's is the better bet. A plain thread
        // has none to offer, but must not leave the call to a bubble.
        let clock = ClockId::current();
        if caller() != Caller::Thread || clock != state.clock {
            (state.spawner, state.clock) = (Spawner::current(), clock);
        }
        let earlier = self.arm(&mut state, when);
        drop(state);
        earlier.is_some()
    }

    fn arm(&self, state: &mut State, when: Nanos) -> Option<Call> {
        state.call.replace(Call {
            when,
            rings_at: when,
            function: self.function.clone(),
            scheduled: Some(schedule(when, Trigger::Owned(self.alarm.clone()))),
        })
    }
}

impl Drop for Callback {
    fn drop(&mut self) {
        let mut state = self.alarm.state.lock();
        let scheduled = state.call.as_mut().and_then(|call| call.scheduled.take());
        drop(state);
        if let Some(scheduled) = scheduled {
            scheduled.detach();
        }
    }
}

impl Alarm for CallAlarm {
    fn ring(&self) {
        let mut state = self.state.lock();
        let Some(now) = state.clock.now() else {
            return;
        };
        let Some(Call { function, .. }) = state.call.take_if(|call| call.when <= now) else {
            let clock = state.clock;
            // A ring that a `reset` came too late to withdraw must not take the call to its runtime.
            if let Some((call, this)) = state.call.as_mut().zip(self.this.upgrade())
                && call.rings_at <= now
            {
                call.rings_at = call.when;
                let again = clock.schedule(call.when, Trigger::Owned(this));
                match &mut call.scheduled {
                    Some(scheduled) => *scheduled = again,
                    None => again.detach(),
                }
            }
            return;
        };
        let spawner = state.spawner.clone();
        drop(state);
        spawner.spawn(self.site, move || function());
    }

    fn is_awaited(&self) -> bool {
        let spawner = self.state.lock().spawner.clone();
        !spawner.is_closed()
    }
}
