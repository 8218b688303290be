//! Looking into a running runtime.

mod backtrace;
mod dump;
mod stats;

pub use self::backtrace::{Backtrace, Frame};
pub use dump::{Dump, GoroutineInfo, GoroutineState};
pub use stats::Stats;
