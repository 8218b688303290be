//! Samples of blocking, of contention and of scheduling latency.
//!
//! The `hooks` time each wait. They give its length to a table of `stacks`, which samples it: the
//! waiter's own stack for the block profile, and for the mutex profile that of whoever unlocks,
//! with the time that `contention` has added up for that lock. Some of the times that goroutines
//! spend in a run queue go to the histogram of `latency`.

#[cfg(feature = "profile")]
mod contention;
#[cfg(feature = "profile")]
mod hooks;
#[cfg(feature = "profile")]
mod latency;
#[cfg(feature = "profile")]
mod sampling;
#[cfg(feature = "profile")]
mod stacks;

/// What other crates need of this.
pub mod plumbing {
    use gopark_trace::WaitReason;

    #[cfg(feature = "profile")]
    pub use super::{
        latency::Latencies,
        sampling::{Samples, Sampling, spawn_thread},
        stacks::{Waits, users_frames},
    };

    /// Says which queue the caller is about to park in, so that the waiters of one lock are known
    /// to be so. Without this, those that wait at one call are taken to wait for one lock.
    #[inline(always)]
    #[cfg_attr(not(feature = "profile"), expect(unused_variables))]
    pub fn name_queue(key: u64, reason: WaitReason) {
        #[cfg(feature = "profile")]
        if crate::sched::profiler::is_on() {
            super::hooks::name_queue(key, reason);
        }
    }

    /// Runs `wake`, which ends a wait without unlocking anything, and so is charged with no
    /// contention. It must neither park nor panic.
    #[inline]
    pub fn interrupting(wake: impl FnOnce()) {
        #[cfg(feature = "profile")]
        if crate::sched::profiler::is_on() {
            return super::hooks::interrupting(wake);
        }
        wake();
    }
}
