//! Recording traces, and seeing that they are written.

mod saver;

use gopark_trace::{DeadlockInfo, Serial};

use crate::sched::Scheduler;
use crate::sched::hook::DeadlockFinder;
use crate::services::inspect::{Deadlock, Dump};

/// For a new runtime, and one that has started a recording: lets its traces name deadlocks, and
/// has their file written if the process ends first.
pub(crate) fn attach(scheduler: &Scheduler) {
    DeadlockFinder::set(scheduler, find_deadlocks);
    if scheduler.tracer.has_file() {
        match saver::enlist(scheduler) {
            Ok(entry) => scheduler.tracer.keep_until_written(Box::new(entry)),
            Err(error) => crate::ground::warn(format_args!(
                "the trace will not be written on a signal or on `exit`: {error}"
            )),
        }
    }
}

fn find_deadlocks(scheduler: &Scheduler) -> Option<Vec<DeadlockInfo>> {
    let describe = |deadlock: &Deadlock| DeadlockInfo {
        description: deadlock.to_string(),
        goroutines: (deadlock.goroutines.iter())
            .map(|goroutine| Serial::new(goroutine.id.as_u64()))
            .collect(),
    };
    scheduler.config.tracks_locks().then(|| {
        let deadlocks = Dump::without_backtraces(scheduler).deadlocks();
        deadlocks.iter().map(describe).collect()
    })
}
