//! Goroutines, channels, select and Go's `sync` package for Rust, on an M:N scheduler that you can
//! trace.
//!
//! ```
//! use gopark::{Chan, Runtime, go};
//!
//! // SAFETY: no goroutine holds a thread-bound value across a call that may park.
//! let runtime = unsafe { Runtime::new() }?;
//! let sum: u32 = runtime.run(|| {
//!     let squares = Chan::new(0);
//!     for n in 1..=3 {
//!         go!([squares] move || squares.send(n * n));
//!     }
//!     squares.iter().take(3).sum()
//! });
//! assert_eq!(sum, 14);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! | Go | gopark |
//! | --- | --- |
//! | `go`, `defer`, `select` | [`go!`], [`defer!`], [`select!`] |
//! | `chan T` | [`Chan`], [`Sender`], [`Receiver`] |
//! | `sync`, `sync/atomic`, `x/sync` | [`sync`] |
//! | `context`, `time`, `net`, `os/signal` | [`context`], [`time`], [`net`], [`signal`] |
//! | `testing/synctest` | [`synctest`] |
//! | `runtime` | [`Runtime`], [`Handle`], [`goroutine`] |
//!
//! # Parking
//!
//! Each item says whether it *may park*. After such a call the goroutine may be on another thread,
//! so it must hold no thread-bound value, and no borrow of a thread-local, across one. That is the
//! promise that the `unsafe` calls [`run`] and [`Runtime::new`] ask for, and that
//! [`RuntimeBuilder::build_threaded`] does without. Everything else is safe, and channels and locks
//! work from plain threads too.

#[cfg(feature = "debug")]
pub mod debug;
pub mod net;

#[doc(inline)]
pub use gopark_net::signal;

pub use gopark_runtime::{
    Activity, Backtrace, Chan, Deadlock, DeadlockKind, Dump, Frame, GoroutineInfo, GoroutineState,
    Handle, JoinHandle, Leak, LeakReason, LockHolder, LockInfo, OnPanic, OsThreadLock, Receiver,
    RunInfo, Runtime, RuntimeBuilder, Scope, ScopedJoinHandle, Select, Sender, SpawnError, Stats,
    TraceSummary, TryRecvError, TrySendError, WaitReason, block_on, blocking, capture, defer, go,
    goroutine_local, lock_os_thread, num_goroutines, num_procs, run, scope, select, spawn,
    yield_now,
};

#[doc(inline)]
pub use gopark_runtime::{chan, goroutine, synctest, time};
#[doc(inline)]
pub use gopark_sync::context;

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

#[cfg(doctest)]
#[doc = include_str!("../docs/porting.md")]
struct PortingGuide;

#[cfg(doctest)]
#[doc = include_str!("../docs/safety.md")]
struct SafetyGuide;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/testing.md")]
struct TestingGuide;
