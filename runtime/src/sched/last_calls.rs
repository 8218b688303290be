//! Where a goroutine stops once its runtime has been dropped.
//!
//! One that can run goes on until it ends or parks, so that it passes on what it was handed. One
//! that would go on for ever is stopped by a count of its calls, never by a clock, and where it is
//! least likely to hold anything: outside the locks that it has taken since, and before a receive.

use std::cell::Cell;

use gopark_trace::WaitReason;

use super::goroutine::{Runnable, Status};

/// After this many calls a goroutine stops before a receive, unless it holds a lock.
const BEFORE_RECEIVE: u32 = 16;
/// After this many it stops at any call, unless it holds a lock or is unwinding.
const OUTSIDE_LOCKS: u32 = 32;
const ANYWHERE: u32 = 1 << 10;
/// For a goroutine that only drops a closure, which may own a great deal.
const DISCARDING: u32 = 1 << 20;

/// What a call does to what its goroutine holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// It takes a lock or a semaphore's weight.
    Lock,
    /// It takes one after a wait, which may have begun before anything was counted.
    Granted,
    /// It has given one back.
    Unlock,
    /// It takes a value from a channel.
    Receive,
    /// Anything else.
    Other,
}

/// What a goroutine has done since its runtime was dropped.
#[derive(Default)]
pub(crate) struct LastCalls {
    calls: Cell<u32>,
    locks: Cell<u16>,
    is_discarding: Cell<bool>,
}

impl LastCalls {
    /// For a goroutine that never started, and runs only to drop its closure.
    pub(crate) fn discard(&self) {
        self.is_discarding.set(true);
    }

    pub(super) fn is_discarding(&self) -> bool {
        self.is_discarding.get()
    }

    pub(super) fn count_locks(&self, call: Call) {
        self.locks.update(|locks| match call {
            Call::Lock => locks.saturating_add(1),
            Call::Granted => locks.max(1),
            Call::Unlock => locks.saturating_sub(1),
            Call::Receive | Call::Other => locks,
        });
    }

    /// Counts a call, and returns whether the goroutine stops at it. Once it does, it always will.
    pub(super) fn stops_at(&self, call: Call, is_unwinding: bool) -> bool {
        let held_before = self.locks.get();
        self.count_locks(call);
        let limit = match call {
            _ if self.is_discarding() => DISCARDING,
            _ if is_unwinding || held_before.min(self.locks.get()) > 0 => ANYWHERE,
            Call::Receive => BEFORE_RECEIVE,
            _ => OUTSIDE_LOCKS,
        };
        let calls = self.calls.get();
        let stops = calls >= limit;
        self.calls.set(if stops { u32::MAX } else { calls + 1 });
        stops
    }
}

/// Whether a closing runtime runs a goroutine that it has taken from a queue. If not, the
/// goroutine counts as parked for ever.
#[cold]
pub(crate) fn runs_during_shutdown(goroutine: &Runnable) -> bool {
    let stops = goroutine.is_abandoned()
        || (goroutine.status() == Status::Yielded
            // SAFETY: it has run, and we hold it.
            && unsafe { goroutine.started() }
                .is_some_and(|started| started.last_calls.stops_at(Call::Other, false)));
    if stops {
        goroutine.mark_waiting(WaitReason::SelectNoCases, goroutine.runtime().coarse_now());
    }
    !stops
}
