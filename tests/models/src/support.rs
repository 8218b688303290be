//! What the models have in common.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gopark_runtime::plumbing::model::{Bounds, ModelRuntime, set_up, settle, stall};
use gopark_runtime::plumbing::shim::thread;
use loom::cell::UnsafeCell;

pub(crate) const fn bounds(preemptions: usize, stale_reads: usize) -> Bounds {
    Bounds {
        preemptions,
        stale_reads,
    }
}

/// A runtime whose first two workers have started and gone to sleep, one of them as the driver.
pub(crate) fn warm_runtime(procs: usize) -> ModelRuntime {
    set_up(|| {
        let runtime = ModelRuntime::new(procs);
        runtime.spawn(|| {
            let first = thread::current();
            gopark_runtime::spawn(move || first.unpark());
            thread::park();
        });
        settle();
        runtime
    })
}

/// A number in ordinary memory. Loom fails the model unless the code under test orders each write
/// with every other access.
#[derive(Clone, Debug, Default)]
pub(crate) struct Plain(Arc<UnsafeCell<u32>>);

// SAFETY: a model runs on one real thread, and loom reports what would be a race.
unsafe impl Send for Plain {}
// SAFETY: as above.
unsafe impl Sync for Plain {}

impl Plain {
    pub(crate) fn get(&self) -> u32 {
        // SAFETY: as above.
        self.0.with(|number| unsafe { *number })
    }

    pub(crate) fn bump(&self) {
        // SAFETY: as above.
        self.0.with_mut(|number| unsafe { *number += 1 });
    }
}

/// A count that loom does not see, so that keeping it orders nothing.
#[derive(Clone, Default)]
pub(crate) struct Tally(Arc<AtomicUsize>);

impl Tally {
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(crate) fn bump(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// The body of a goroutine that is counted.
    pub(crate) fn task(&self) -> impl FnOnce() + Send + use<> {
        let tally = self.clone();
        move || tally.bump()
    }

    /// The same for one that then blocks its thread, which can thus rescue no other goroutine.
    pub(crate) fn stalling_task(&self) -> impl FnOnce() + Send + use<> {
        let task = self.task();
        move || {
            task();
            stall();
        }
    }

    /// The count, once nothing more will happen by itself.
    pub(crate) fn settled(&self) -> usize {
        settle();
        self.get()
    }
}

/// A plain thread of the model.
pub(crate) struct Thread<T>(thread::JoinHandle<T>);

impl<T> Thread<T> {
    pub(crate) fn join(self) -> T {
        self.0.join().expect("a panic ends the process")
    }
}

/// Runs `f` on a new thread, with a clone of `shared`.
pub(crate) fn thread<S: Clone + Send + 'static, T: Send + 'static>(
    shared: &S,
    f: impl FnOnce(&S) -> T + Send + 'static,
) -> Thread<T> {
    let spawned = thread::Builder::new().spawn(with(shared, f));
    Thread(spawned.expect("loom starts a thread or panics"))
}

/// A body for a thread or goroutine that calls `f` with a clone of `shared`.
pub(crate) fn with<S: Clone, T, F: FnOnce(&S) -> T>(
    shared: &S,
    f: F,
) -> impl FnOnce() -> T + use<S, T, F> {
    let shared = shared.clone();
    move || f(&shared)
}
