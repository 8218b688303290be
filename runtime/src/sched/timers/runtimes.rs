//! The runtimes of the process whose timers run in real time.

use std::sync::{Arc, Weak};

use super::fallback;
use crate::ground::shim::Lock;
use crate::ground::sys::process::PerProcess;
use crate::sched::Scheduler;

static RUNTIMES: PerProcess<Lock<Vec<Weak<Scheduler>>>> = PerProcess::new(Lock::default);

/// For a runtime whose monitor thread exists.
pub(crate) fn register(scheduler: &Arc<Scheduler>) {
    RUNTIMES.lock().push(Arc::downgrade(scheduler));
    if fallback::retry() {
        fallback::retry_from(scheduler);
    }
}

/// From now on the deadlock detector counts its threads as unknown ones.
pub(crate) fn unregister(scheduler: &Scheduler) {
    RUNTIMES.lock().retain(|known| !known.ptr_eq(&scheduler.me));
}

pub(crate) fn all() -> Vec<Arc<Scheduler>> {
    RUNTIMES.lock().iter().filter_map(Weak::upgrade).collect()
}
