//! What gopark's other crates and its macros are built on. It is no part of the public API, and
//! may change in any release.

pub use crate::chan::plumbing::{Feed, fed_receiver};
pub use crate::chan::select::{Case, Mode, select};
pub use crate::goroutine::local::local_key;
pub use crate::goroutine::{
    Cancellation, Defer, Spawner, ThreadPin, on_thread_stack, report_panic,
};
pub use crate::record::{Site, WaitReason};
pub use crate::sched::{
    Caller, Wakeup, caller, can_spin, checkpoint, park, proc_index, random, seat, switch_point,
    uninterrupted,
};
pub use crate::sys::fence::AsymmetricFence;
pub use crate::time::{Alarm, Nanos, Scheduled, Trigger, schedule};

/// The atomics and internal locks of all protocol code.
pub mod shim {
    pub use crate::shim::*;
}

/// The model checker, and a runtime to check with it.
#[cfg(gopark_loom)]
pub mod model {
    pub use crate::rig::Rig;
    pub use crate::shim::explorer::*;
}

/// Readiness of descriptors.
pub mod poller {
    pub use crate::poller::{Listener, Readiness, Registration, register};
}

/// Events of the layers above.
pub mod trace {
    pub use crate::trace::{SyncEvent, sync_event};
}
