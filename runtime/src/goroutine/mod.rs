//! Goroutines as their users see them.

mod failure;
mod future;
mod join;
pub(crate) mod local;
mod macros;
mod scope;
mod spawn;
mod thread;

use std::fmt;
use std::panic::Location;

#[doc(hidden)]
pub use failure::report_panic;
pub(crate) use failure::{Payload, contain_panic, name_goroutines_in_aborts, payload_message};
pub use future::block_on;
pub use join::{Cancellation, JoinHandle};
pub use local::{AccessError, LocalKey};
pub use macros::Defer;
pub use scope::{Scope, ScopedJoinHandle, scope};
pub use spawn::{Builder, Spawner, spawn};
pub(crate) use spawn::{Spawn, spawn_on, spawn_outside};
pub use thread::{OsThreadLock, ThreadPin, blocking, lock_os_thread, on_thread_stack};

use crate::record::{Record, YieldCause};
use crate::runtime::Handle;
use crate::sched::{self, Shared, machine};

/// Identifies a goroutine. No two in a process are equal.
///
/// It displays as the goroutine's number within its runtime, which dumps and traces use too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    runtime: u64,
    serial: u64,
}

impl Id {
    pub(crate) fn of(record: &Record, runtime: &Shared) -> Self {
        Self {
            runtime: runtime.number,
            serial: record.serial(),
        }
    }

    /// The number that it displays as. Never parks.
    pub fn as_u64(self) -> u64 {
        self.serial
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serial.fmt(f)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Id").field(&self.serial).finish()
    }
}

/// The calling goroutine's id. Never parks.
///
/// # Panics
/// Outside a goroutine.
#[track_caller]
pub fn id() -> Id {
    let Some(id) = try_id() else {
        no_runtime("goroutine::id")
    };
    id
}

/// The calling goroutine's id, or `None` on a plain thread. Never parks.
pub fn try_id() -> Option<Id> {
    machine::with(|machine| Some(Id::of(machine?.current()?, &machine?.shared)))
}

/// The name that [`Builder::name`] gave the calling goroutine, if any. Never parks.
pub fn name() -> Option<String> {
    machine::with_goroutine(|record| record?.name().map(str::to_owned))
}

/// Lets the other goroutines of this P run first: Go's `runtime.Gosched`. May park.
///
/// On a plain thread this is [`std::thread::yield_now`].
#[inline(always)]
#[track_caller]
pub fn yield_now() {
    sched::yield_with(YieldCause::Voluntary, Location::caller());
}

/// How many goroutines the caller's runtime has, the caller included. Never parks.
///
/// # Panics
/// Outside a goroutine. There, use [`Handle::stats`].
#[track_caller]
pub fn num_goroutines() -> usize {
    Handle::required_by("num_goroutines")
        .shared
        .short_of(sched::proc::Counter::Finished)
}

/// How many Ps the caller's runtime has: Go's `runtime.GOMAXPROCS(0)`. Never parks.
///
/// # Panics
/// Outside a goroutine. There, use [`Handle::stats`].
#[track_caller]
pub fn num_procs() -> usize {
    Handle::required_by("num_procs").shared.procs.len()
}

#[cold]
#[track_caller]
pub(crate) fn no_runtime(what: &str) -> ! {
    panic!(
        "{what} was called outside a goroutine, so there is no runtime for it. Build one with \
         `Runtime::new()` and call this inside `runtime.run(|| ..)`, or spawn from this thread \
         with `runtime.handle().spawn(|| ..)`"
    )
}
