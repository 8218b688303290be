//! Running a function later, for timers and contexts: in a goroutine, or else on a thread.

use std::collections::VecDeque;
use std::sync::Weak;
use std::{io, thread};

use gopark_trace::Site;

use super::{Spawn, spawn_on, spawn_outside};
use crate::ground::config::DEFAULT_MAX_THREADS;
use crate::ground::panic::contain_panic;
use crate::ground::shim::Lock;
use crate::ground::sys::process::PerProcess;
use crate::sched::{Scheduler, machine, on_clean_thread, start_thread};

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

    /// Runs `f` in a detached goroutine. With no runtime a thread runs it, and if the runtime has
    /// shut down a thread drops it. So none of the user's code runs here: the callers are timers
    /// and cancellations, which have others to tell. It is no switch point, and does not panic.
    // Never inlined, because starting a thread uses std's thread-locals.
    #[inline(never)]
    pub fn spawn(&self, site: Site, f: impl FnOnce() + Send + 'static) {
        contain_panic(|| self.spawn_or_discard(site, f));
    }

    fn spawn_or_discard(&self, site: Site, f: impl FnOnce() + Send + 'static) {
        let Some(runtime) = &self.0 else {
            return spawn_thread(site, Box::new(f));
        };
        let is_ours = |runtime| machine::with(|machine| machine.is_some_and(|m| m.serves(runtime)));
        match runtime.upgrade().as_deref() {
            // A runtime refuses none of its own threads.
            Some(runtime) if is_ours(runtime) => drop(spawn_on(runtime, Spawn::at(site), f)),
            Some(runtime) if runtime.admit() => {
                spawn_outside(runtime, Spawn::at(site), f);
                runtime.admitted();
            }
            _ => spawn_thread(site, Box::new(|| drop(f))),
        }
    }
}

/// The threads that run functions which have no runtime, and the functions that wait for one.
#[derive(Default)]
struct Pool {
    threads: usize,
    /// One of them is yet to look at the queue.
    is_starting: bool,
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
}

static POOL: PerProcess<Lock<Pool>> = PerProcess::new(Lock::default);

impl Pool {
    /// Sees to it that a thread is on its way to the queue, since every other may block. Threads
    /// start one at a time, so a burst of short functions needs few.
    fn grow(&mut self) -> io::Result<()> {
        if !self.is_starting && !self.queue.is_empty() && self.threads < DEFAULT_MAX_THREADS {
            on_clean_thread(|| start_thread(thread::Builder::new(), serve))?;
            self.threads += 1;
            self.is_starting = true;
        }
        Ok(())
    }
}

/// No function waits for another, so each may block. With no thread to be had it waits for one.
fn spawn_thread(site: Site, f: Box<dyn FnOnce() + Send>) {
    let mut pool = POOL.lock();
    pool.queue.push_back(f);
    if let (Err(error), 0) = (pool.grow(), pool.threads) {
        drop(pool);
        crate::ground::warn(format_args!(
            "cannot start a thread for the function set at {site}, which will run with the next \
             one: {error}"
        ));
    }
}

fn serve() {
    let mut pool = POOL.lock();
    pool.is_starting = false;
    while let Some(f) = pool.queue.pop_front() {
        // If this fails, the rest wait for the threads that there are.
        _ = pool.grow();
        drop(pool);
        contain_panic(f);
        pool = POOL.lock();
    }
    pool.threads -= 1;
}
