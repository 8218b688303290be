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

/// Iterators and futures of channels, and what can stand for a channel in a select.
///
/// # Async code
///
/// [`recv_async`](Chan::recv_async) and [`send_async`](Chan::send_async) wait in one queue with
/// goroutines and threads, first come, first served. A future acts only in the poll that ends it,
/// so one that is dropped has done nothing, and no value is lost, repeated or reordered. Hence:
///
/// - Those behind a future that has been woken wait for its poll. After 50 ms they go ahead, in
///   case it was forgotten. If it is polled after all, it queues again, with twice the time.
/// - `try_send`, `try_recv` and a select with a `default` go ahead of it at once.
///
/// On an unbuffered channel, what happens depends on the future's partner:
///
/// | Partner | Effect |
/// | --- | --- |
/// | `send`, `recv`, or a select that waits | It parks until the future is polled, so a send that has ended was received. Until then the arm is not ready, and any other that is ready wins. |
/// | A send that cannot park, to a waiting `recv_async` | It succeeds. The channel keeps the value, for the next receiver if that future is dropped. |
/// | A receive that cannot wait, from a waiting `send_async` | It finds nothing, but the future's next poll leaves the value in the channel for the next receive. |
///
/// A waker is called with no lock held, but perhaps on a scheduler's thread, so it should not
/// block. If it parks in a goroutine, that goroutine keeps its thread meanwhile. If it panics, only
/// the panic hook hears of it.
pub mod chan {
    pub use crate::services::chan::{
        IntoIter, Iter, RecvFuture, RecvOperand, SendFuture, SendOperand,
    };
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
