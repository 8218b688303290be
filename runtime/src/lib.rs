//! The scheduler, stacks, timers and channels behind the `gopark` crate. Depend on that one.

pub mod chan;
pub mod goroutine;
pub mod inspect;
mod monitor;
#[doc(hidden)]
pub mod plumbing;
mod poller;
mod record;
#[cfg(gopark_loom)]
mod rig;
mod runtime;
mod sched;
mod shim;
mod stack;
pub mod synctest;
mod sys;
pub mod time;
mod trace;

pub use chan::{Chan, Receiver, Select, Sender, TryRecvError, TrySendError};
pub use goroutine::{
    JoinHandle, OsThreadLock, Scope, ScopedJoinHandle, block_on, blocking, lock_os_thread,
    num_goroutines, num_procs, scope, spawn, yield_now,
};
pub use inspect::{Backtrace, Dump, Frame, GoroutineInfo, GoroutineState, Stats};
pub use record::WaitReason;
pub use runtime::{Handle, OnPanic, Runtime, RuntimeBuilder, SpawnError};
pub use trace::TraceSummary;

/// Writes a line to stderr, where a test harness can capture it, whether or not that is open.
#[cold]
#[inline(never)]
fn warn(message: std::fmt::Arguments<'_>) {
    let line = format!("gopark: {message}");
    if cfg!(panic = "unwind") {
        goroutine::contain_panic(|| eprintln!("{line}"));
    } else {
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}
