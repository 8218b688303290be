//! Each P's timers, and the clock that they go by.

mod alarm;
mod fallback;
pub(crate) mod heap;

pub use alarm::{Alarm, Scheduled, Trigger, schedule};
pub(crate) use fallback::adopt;

use super::{machine, preempt};
use crate::ground::clock::Nanos;

/// The caller's time, which is virtual under `synctest`.
#[inline]
pub fn nanotime() -> Nanos {
    virtual_now().unwrap_or_else(Nanos::real_now)
}

/// The time of the caller's runtime, if its clock is virtual.
#[inline]
pub(crate) fn virtual_now() -> Option<Nanos> {
    if !preempt::may_be_simulated() {
        return None;
    }
    machine::with(|machine| {
        let machine = machine.filter(|machine| machine.is_simulated)?;
        Some(machine.scheduler.coarse_now())
    })
}
