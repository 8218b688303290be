//! Goroutines that have a thread to themselves: Go's `LockOSThread`.
//!
//! While such a goroutine is parked its thread only waits. Whoever dequeues the goroutine later
//! sends it back with a P, so there must always be a thread that is not locked.

use super::machine::Machine;
use super::threads::OutOfThreads;
use super::worker::Next;

impl Machine {
    /// Gives this thread to the new goroutine of a threaded runtime.
    #[cold]
    pub(super) fn dedicate(&self) -> Result<(), OutOfThreads> {
        self.scheduler.reserve_thread()?;
        self.thread_locks.set(1);
        Ok(())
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
