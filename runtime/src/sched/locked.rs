//! Goroutines that have a thread to themselves: Go's `LockOSThread`.
//!
//! While such a goroutine is parked its thread only waits. Whoever dequeues the goroutine later
//! sends it back with a P, so there must always be a thread that is not locked.

use std::collections::VecDeque;

use super::goroutine::Runnable;
use super::machine::Machine;
use super::threads::OutOfThreads;
use super::worker::{self, Next};
use crate::ground::config::DEFAULT_TIME_SLICE;
use crate::ground::shim::Lock;

/// Goroutines of a threaded runtime that got no thread. `Some` while a worker is failing them.
#[derive(Default)]
pub(super) struct Refused(Lock<Option<VecDeque<(Runnable, OutOfThreads)>>>);

impl Refused {
    fn next(&self) -> Option<(Runnable, OutOfThreads)> {
        let mut queue = self.0.lock();
        queue.take_if(|queue| queue.is_empty());
        queue.as_mut()?.pop_front()
    }
}

impl Machine {
    /// Gives this thread to the new goroutine of a threaded runtime.
    #[cold]
    pub(super) fn dedicate(&self) -> Result<(), OutOfThreads> {
        self.scheduler.reserve_thread()?;
        self.thread_locks.set(1);
        Ok(())
    }

    /// Fails a goroutine that got no thread. Dropping its closure may block, and threads are short,
    /// so one worker at a time does that, without a P.
    #[cold]
    pub(super) fn refuse(&self, goroutine: Runnable, error: OutOfThreads) -> Next {
        let refused = &self.scheduler.refused;
        let mut queue = refused.0.lock();
        let is_first = queue.is_none();
        queue.get_or_insert_default().push_back((goroutine, error));
        drop(queue);
        if is_first {
            self.detach(usize::MAX);
            while let Some((mut goroutine, error)) = refused.next() {
                self.adopt(&goroutine);
                goroutine.fail(&error);
                worker::retire(self, goroutine, None);
            }
        }
        Next::Any
    }

    /// Ends a chain through `runnext` that has had its slice. The monitor cannot time one with a
    /// locked goroutine in it, as the P keeps changing threads.
    pub(super) fn limit_locked_chain(&self) {
        let scheduler = &*self.scheduler;
        let Some(mut proc) = self.try_proc() else {
            return;
        };
        let now = scheduler.coarse_now();
        let slice = scheduler.config.time_slice.unwrap_or(DEFAULT_TIME_SLICE);
        let since = proc.locked_chain_since.take().unwrap_or(now);
        if now.since(since) < slice {
            proc.locked_chain_since = proc.view.has_next().then_some(since);
        } else if let Some(heir) = proc.view.take_next() {
            proc.push_back(heir, &scheduler.global);
        }
    }

    /// Whether the current goroutine has had the thread reserved.
    fn is_reserved(&self) -> bool {
        self.scheduler.config.is_threaded || self.user_locks.get() > 0
    }

    pub(crate) fn lock_thread(&self) -> Result<(), OutOfThreads> {
        self.scheduler
            .template
            .start()
            .map_err(OutOfThreads::System)?;
        if !self.is_reserved() {
            self.scheduler.reserve_thread()?;
        }
        self.user_locks.update(|locks| locks + 1);
        self.thread_locks.update(|locks| locks + 1);
        Ok(())
    }

    pub(crate) fn unlock_thread(&self) {
        self.user_locks.update(|locks| locks - 1);
        self.thread_locks.update(|locks| locks - 1);
        if !self.is_reserved() {
            self.scheduler.threads.unreserve();
        }
    }

    /// For a goroutine that has ended with a reason to keep its thread.
    #[cold]
    pub(super) fn end_locks(&self) -> Next {
        self.thread_locks.set(0);
        if self.user_locks.get() > 0 {
            return Next::Exit;
        }
        if self.is_reserved() {
            self.scheduler.threads.unreserve();
        }
        Next::Any
    }
}
