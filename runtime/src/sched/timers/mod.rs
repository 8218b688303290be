//! Each P's timers, and the clock that they go by.

mod alarm;
mod clock;
pub(crate) mod fallback;
pub(crate) mod heap;
pub(crate) mod runtimes;

pub use alarm::{Alarm, Scheduled, Trigger, schedule};
pub(crate) use clock::virtual_now;
pub use clock::{ClockId, nanotime};
pub(crate) use fallback::{adopt, park_thread};
