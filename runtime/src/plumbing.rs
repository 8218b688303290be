//! What gopark's other crates and its macros are built on. It is no part of the public API, and
//! may change in any release.

pub use gopark_trace::{Site, WaitReason};

pub use crate::entry::pages as recording;
pub use crate::ground::clock::Nanos;
pub use crate::ground::sys::process::{PerProcess, prepare_process};
pub use crate::sched::goroutine::on_abandon;
pub use crate::sched::last_calls::Call;
pub use crate::sched::timers::{Alarm, ClockId, Scheduled, Trigger, schedule};
pub use crate::sched::{
    Caller, Wakeup, any_requested, caller, can_spin, checkpoint, checkpoint_at, count_locks,
    nanotime, on_clean_thread, out_of_line, park, proc_index, proc_key, random, start_thread,
    switch_point, uninterrupted,
};
pub use crate::services::block_on::wake_task;
pub use crate::services::chan::select::{Case, Mode, clone_receiver, clone_sender, select};
pub use crate::services::chan::{RecvHook, has_receivers, hooked_receiver, offer};
pub use crate::services::local::local_key;
pub use crate::services::locks::plumbing as locks;
pub use crate::services::os_thread::{ThreadPin, on_thread_stack};
pub use crate::services::profile::plumbing as profile;
pub use crate::services::runs::PendingPanic;
pub use crate::services::spawn::{Cancellation, Caught, Defer, Spawner, catch_panic, report_panic};
pub use crate::services::spawn::{method_of, spawn_as, type_of};

/// The atomics and internal locks of all protocol code.
pub mod shim {
    pub use crate::ground::shim::*;
}

/// The model checker, and a runtime to check with it.
#[cfg(gopark_loom)]
pub mod model {
    pub use crate::entry::model_runtime::ModelRuntime;
    pub use crate::ground::shim::explorer::*;
}

/// Catching signals.
pub mod signal {
    pub use crate::ground::sys::catch::{Catch, LIMIT, Purpose};
    pub use crate::ground::sys::errno_location;
}

/// Readiness of descriptors.
pub mod poller {
    pub use crate::sched::netpoll::{Listener, Readiness, Registration, Waiter, park, register};
}

/// Events of the crates that build on this one.
pub mod trace {
    pub use gopark_trace::SyncEvent;

    pub use crate::sched::hook::sync_event;
}
