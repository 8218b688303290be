//! Running a function later, for timers and contexts: in a goroutine, or else on a thread.

use std::collections::VecDeque;
use std::sync::Weak;
use std::thread;

use gopark_trace::Site;

use super::{Spawn, spawn_on};
use crate::ground::config::DEFAULT_MAX_THREADS;
use crate::ground::panic::contain_panic;
use crate::ground::shim::Lock;
use crate::ground::sys::process::PerProcess;
use crate::sched::{Scheduler, machine, on_clean_thread};

/// Spawns later, from any thread, where the caller of [`Spawner::current`] would have.
#[derive(Clone, Debug)]
pub struct Spawner(Option<Weak<Scheduler>>);

impl Spawner {
    /// For the caller's runtime, or for plain threads if it has none.
    pub fn current() -> Self {
        Self(machine::with(|machine| Some(machine?.scheduler.me.clone())))
    }

    /// Whether it is for a runtime that has shut down.
    pub fn is_closed(&self) -> bool {
        let runtime = self.0.as_ref().map(Weak::upgrade);
        runtime.is_some_and(|runtime| runtime.is_none_or(|runtime| runtime.is_closing()))
    }

    /// Runs `f` in a detached goroutine, or drops it if the runtime has shut down. With no
    /// runtime it gets a new thread. It is no switch point, and does not panic even if dropping
    /// `f` does: its callers have others to tell.
    // Never inlined, because starting a thread uses std's thread-locals.
    #[inline(never)]
    pub fn spawn(&self, site: Site, f: impl FnOnce() + Send + 'static) {
        contain_panic(|| self.spawn_or_drop(site, f));
    }

    fn spawn_or_drop(&self, site: Site, f: impl FnOnce() + Send + 'static) {
        match self.0.as_ref().map(Weak::upgrade) {
            Some(Some(runtime)) => drop(spawn_on(&runtime, Spawn::at(site), f)),
            Some(None) => {}
            None => spawn_thread(site, Box::new(f)),
        }
    }
}

/// The threads that run functions which have no runtime, and the functions that wait for one.
#[derive(Default)]
struct Pool {
    threads: usize,
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
}

static POOL: PerProcess<Lock<Pool>> = PerProcess::new(Lock::default);

/// Each function gets a new thread, so that it may block. With none to be had it waits for one.
fn spawn_thread(site: Site, f: Box<dyn FnOnce() + Send>) {
    let mut pool = POOL.lock();
    pool.queue.push_back(f);
    if pool.threads >= DEFAULT_MAX_THREADS {
        return;
    }
    match on_clean_thread(|| thread::Builder::new().spawn(serve)) {
        Ok(_) => pool.threads += 1,
        Err(_) if pool.threads > 0 => {}
        Err(error) => {
            drop(pool);
            crate::ground::warn(format_args!(
                "cannot start a thread for the function set at {site}, which will run with the \
                 next one: {error}"
            ));
        }
    }
}

fn serve() {
    let mut pool = POOL.lock();
    while let Some(f) = pool.queue.pop_front() {
        drop(pool);
        contain_panic(f);
        pool = POOL.lock();
    }
    pool.threads -= 1;
}
