//! Looking into a running runtime.

mod backtrace;
mod deadlocks;
mod dump;
mod leaks;
mod locks;
mod running;
mod stats;

pub use self::backtrace::{Backtrace, Frame};
pub use deadlocks::{Deadlock, DeadlockKind};
pub(crate) use deadlocks::{DeadlockId, LockGraph, Outlook};
pub use dump::{Dump, GoroutineInfo, GoroutineState};
pub use leaks::{Leak, LeakReason};
pub use locks::{LockHolder, LockInfo};
pub use running::{Activity, RunInfo};
pub(crate) use running::{LastSwitch, LastSwitches};
pub use stats::Stats;
