//! The trace events, recorder and trace files behind the `gopark` crate. Depend on that one.
//!
//! A runtime reports each [`Event`] to its [`Tracer`], from where it goes two ways: to the
//! `recorder`, whose `snapshot` a `session` writes to a `file`, and to the `tracing` `subscriber`.
//! It is all plain data. What little a tracer asks of its runtime is in [`Source`].
//!
//! Until anyone listens, each of the runtime's hooks costs one branch on [`is_watched`].

// Every other crate of gopark needs this one, so none of them gets as far as an error of its own.
#[cfg(not(unix))]
compile_error!("gopark runs only on Unix systems, such as Linux and macOS. On Windows, use WSL 2");

mod event;
mod file;
mod function;
mod gate;
#[cfg(feature = "profile")]
pub mod profile;
mod recorder;
mod session;
mod snapshot;
mod source;
mod subscriber;
mod tracer;
mod wait_reason;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use event::{Event, EventKind, ProcId, Queue, Serial, Site, Stall, SyncEvent, YieldCause};
pub use file::progress;
pub use function::{Function, Method};
pub use gate::{COMPILED_IN, has_subscriber, is_watched};
pub use session::TraceSummary;
pub use snapshot::{Activity, DeadlockInfo, GoroutineInfo, Identity, Subject};
pub use source::{Clock, Settings, Source};
pub use subscriber::{Subscription, Subscriptions};
pub use tracer::Tracer;
pub use wait_reason::{WAIT_REASONS, WaitReason};

/// Runs a subscriber's code where a panic has nowhere to go. The panic hook still reports it.
fn contain_panic(f: impl FnOnce()) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(f)) {
        // A payload's destructor may panic in its turn.
        std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    }
}

/// No panic leaves what our mutexes guard half changed.
#[inline]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
