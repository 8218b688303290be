//! Looking into a running runtime.

mod dump;
mod stats;

pub use dump::{Dump, GoroutineInfo, GoroutineState};
pub use stats::Stats;
