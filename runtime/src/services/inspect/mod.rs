//! Looking into a running runtime.

mod backtrace;
mod deadlocks;
mod dump;
mod leaks;
mod stats;

pub use self::backtrace::{Backtrace, Frame};
pub use deadlocks::Deadlock;
pub use dump::{Dump, GoroutineInfo, GoroutineState};
pub use leaks::Leak;
pub use stats::Stats;
