//! The scheduler, stacks, timers and channels behind the `gopark` crate. Depend on that one.
//!
//! The crate has four floors: `ground`, `sched`, `services` and `entry`. Each imports only from
//! those before it, which `.ci/floors` checks.

mod entry;
mod ground;
#[doc(hidden)]
pub mod plumbing;
mod sched;
mod services;

pub use entry::{Handle, Runtime, RuntimeBuilder, run};
pub use gopark_trace::{TraceSummary, WaitReason};
pub use ground::config::OnPanic;
pub use services::block_on::block_on;
pub use services::chan::{Chan, Receiver, Select, Sender, TryRecvError, TrySendError};
pub use services::current::{num_goroutines, num_procs, yield_now};
pub use services::inspect::{
    Activity, Backtrace, Deadlock, DeadlockKind, Dump, Frame, GoroutineInfo, GoroutineState, Leak,
    LeakReason, LockHolder, LockInfo, RunInfo, Stats,
};
pub use services::os_thread::{OsThreadLock, blocking, lock_os_thread};
pub use services::spawn::{JoinHandle, Scope, ScopedJoinHandle, SpawnError, scope, spawn};

/// Iterators over channels, and what can stand for a channel in a select.
pub mod chan {
    pub use crate::services::chan::{IntoIter, Iter, RecvOperand, SendOperand};
}

/// Names, ids, stack sizes and local variables of goroutines.
pub mod goroutine {
    pub use crate::services::current::{Id, id, name, try_id};
    pub use crate::services::local::{AccessError, LocalKey};
    pub use crate::services::spawn::Builder;
}

/// Deterministic tests: one thread, a virtual clock and a seeded scheduler.
pub mod synctest {
    pub use crate::entry::synctest::{Builder, explore, run, wait};
}

/// The clock, sleeping and timers.
pub mod time {
    pub use crate::services::time::{Ticker, Timer, after, after_func, now, since, sleep, until};
}
