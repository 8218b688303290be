//! Goroutines for Rust.

pub mod net;
pub mod signal;

pub use gopark_runtime::{
    Backtrace, Chan, Dump, Frame, GoroutineInfo, GoroutineState, Handle, JoinHandle, OnPanic,
    OsThreadLock, Receiver, Runtime, RuntimeBuilder, Scope, ScopedJoinHandle, Select, Sender,
    SpawnError, Stats, TraceSummary, TryRecvError, TrySendError, WaitReason, block_on, blocking,
    defer, go, goroutine_local, lock_os_thread, num_goroutines, num_procs, scope, select, spawn,
    yield_now,
};

/// Iterators over channels, and what can stand for a channel in a select.
pub mod chan {
    pub use gopark_runtime::chan::{IntoIter, Iter, RecvOperand, SendOperand};
}

#[doc(inline)]
pub use gopark_sync::context;

/// Names, ids, stack sizes and local variables of goroutines.
pub mod goroutine {
    pub use gopark_runtime::goroutine::{AccessError, Builder, Id, LocalKey, id, name, try_id};
}

/// The semaphores and notify list under the locks, for building primitives of your own.
pub mod sema {
    pub use gopark_sema::{NotifyList, Ticket, acquire, acquire_mutex, release, try_acquire};
}

/// Go's `sync` and `x/sync` packages. Nothing is poisoned, and all of it works from plain threads.
pub mod sync {
    #[doc(inline)]
    pub use gopark_sync::atomic;
    pub use gopark_sync::{
        Cond, ErrGroup, Locker, Map, Mutex, MutexGuard, Once, OnceValue, Permit, Pool, PoolGuard,
        RawMutex, RawRwMutex, ReadLocker, RwMutex, RwMutexReadGuard, RwMutexWriteGuard, Semaphore,
        SingleFlight, WaitGroup,
    };
}

/// Deterministic tests: one thread, a virtual clock and a seeded scheduler.
pub mod synctest {
    pub use gopark_runtime::synctest::{explore, run, wait};
}

/// The clock, sleeping and timers.
pub mod time {
    pub use gopark_runtime::time::{Ticker, Timer, after, after_func, now, sleep};
}

#[cfg(doctest)]
#[doc = include_str!("../docs/porting.md")]
struct PortingGuide;
