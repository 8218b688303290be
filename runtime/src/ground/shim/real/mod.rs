//! The shim of every ordinary build.

mod lock;

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

pub use std::hint::spin_loop;
pub use std::sync::atomic::{
    AtomicBool, AtomicI32, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering, fence,
};
pub use std::thread;
pub(crate) use std::thread_local as per_thread;

pub(crate) use crossbeam_deque as deque;

pub use lock::{Condvar, Guard, Lock};
pub(crate) use lock::{collisions, count_collision};

/// The time since `epoch`.
#[inline]
pub(crate) fn elapsed(epoch: &Instant) -> Duration {
    epoch.elapsed()
}

/// The start of a thread's random numbers.
#[cold]
#[inline(never)]
pub(crate) fn fresh_seed() -> u64 {
    RandomState::new().hash_one(())
}

/// Only a model's threads need a stand-in for their thread-locals.
pub fn modelled_thread_local() -> Option<usize> {
    None
}
