//! What a tracer knows of the runtime that it traces.

use std::path::PathBuf;
use std::time::Duration;

use crate::{DeadlockInfo, GoroutineInfo};

/// The runtime that events come from.
pub trait Source {
    /// Its time in nanoseconds, from any start.
    fn now(&self) -> u64;
    /// The same, cheaper to read and up to a few milliseconds behind.
    fn coarse_now(&self) -> u64 {
        self.now()
    }
    /// Whether it is too late to start a recording.
    fn has_shut_down(&self) -> bool;
    /// The goroutines that exist, in any order.
    fn goroutines(&self) -> Vec<GoroutineInfo>;
    /// Its deadlocks as of now, unless it cannot tell.
    fn deadlocks(&self) -> Option<Vec<DeadlockInfo>>;
    /// Tells the user, and waits for no lock.
    fn warn(&self, message: &str);
}

/// What is fixed when a runtime is built.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Where to record to from the start.
    pub path: Option<PathBuf>,
    /// How much of the past a flight recorder keeps, if one is to run from the start.
    pub window: Option<Duration>,
    /// The most events that a recording keeps.
    pub limit: usize,
    /// Which time [`Source::now`] tells.
    pub clock: Clock,
    /// How many Ps there are.
    pub procs: usize,
}

/// Which time a runtime keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    /// The system's.
    Real,
    /// One that stands still while goroutines run.
    Virtual,
}
