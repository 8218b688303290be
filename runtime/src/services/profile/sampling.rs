//! Turning the sampling of a runtime on and off, and reading its samples.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io, thread};

use super::contention::Queues;
use super::hooks::Hooks;
use super::latency::{Histogram, Latencies};
use super::stacks::{Stacks, Waits};
use crate::ground::shim::Lock;
use crate::ground::sys::{self, process};
use crate::sched::profiler::{PROFILER, USERS};
use crate::sched::{Scheduler, on_clean_thread, start_thread};
use crate::services::current;
use crate::services::os_thread::on_thread_stack;

/// A runtime's extension.
#[derive(Default)]
pub(super) struct State {
    /// How many `Sampling`s it has.
    users: Lock<usize>,
    is_on: AtomicBool,
    pub queues: Queues,
    pub block: Stacks,
    pub mutex: Stacks,
    pub latency: Histogram,
}

impl State {
    pub(super) fn of(runtime: &Scheduler) -> &Self {
        runtime.extensions.get_or_default()
    }

    pub(super) fn if_on(runtime: &Scheduler) -> Option<&Self> {
        let state = runtime.extensions.get::<Self>()?;
        state.is_on.load(Relaxed).then_some(state)
    }

    fn clear(&self) {
        self.block.clear();
        self.mutex.clear();
        self.latency.clear();
    }
}

/// A runtime is sampled while it has one of these. Its samples are dropped with the last.
#[derive(Debug)]
pub struct Sampling(Samples);

impl Sampling {
    /// Samples the calling goroutine's runtime. `None` on a plain thread.
    pub fn start() -> Option<Self> {
        let runtime = current::try_scheduler()?;
        // The state is built on the stack, and is large.
        on_thread_stack(|| {
            PROFILER.get_or_init(|| &Hooks);
            let state = State::of(&runtime);
            let mut users = state.users.lock();
            if *users == 0 {
                // A sample may have been under way when the last user left.
                state.clear();
            }
            *users += 1;
            state.is_on.store(true, Relaxed);
        });
        USERS.fetch_add(1, Relaxed);
        Some(Self(Samples(runtime)))
    }

    /// A way to read the samples, which does not keep them coming.
    pub fn samples(&self) -> &Samples {
        &self.0
    }
}

impl Drop for Sampling {
    fn drop(&mut self) {
        USERS.fetch_sub(1, Relaxed);
        if self.0.is_inherited() {
            return;
        }
        let state = self.0.state();
        let mut users = state.users.lock();
        *users -= 1;
        if *users == 0 {
            state.is_on.store(false, Relaxed);
            state.clear();
        }
    }
}

/// What has been sampled of one runtime. Only plain threads may read its stacks.
#[derive(Clone)]
pub struct Samples(Arc<Scheduler>);

impl Samples {
    /// The waits for channels, locks and other goroutines, by the stack that waited.
    pub fn block(&self) -> Vec<Waits> {
        self.state().block.read()
    }

    /// The waits for locks, by the stack that unlocked.
    pub fn mutex(&self) -> Vec<Waits> {
        self.state().mutex.read()
    }

    /// The waits for a P.
    pub fn latencies(&self) -> Latencies {
        self.state().latency.read()
    }

    /// Whether the runtime has been dropped.
    pub fn has_shut_down(&self) -> bool {
        self.0.is_closing()
    }

    /// Whether the runtime was built before this process was forked.
    pub fn is_inherited(&self) -> bool {
        process::is_inherited(self.0.number)
    }

    fn state(&self) -> &State {
        State::of(&self.0)
    }
}

impl fmt::Debug for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Samples").finish_non_exhaustive()
    }
}

/// Starts a thread as the runtime starts its own: it inherits nothing from a goroutine that has
/// locked its thread, and no fork finds it half started.
pub fn spawn_thread(
    name: &str,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let builder = thread::Builder::new().name(name.into());
    on_clean_thread(|| start_thread(builder, body)).map_err(sys::explain_thread_error)
}
