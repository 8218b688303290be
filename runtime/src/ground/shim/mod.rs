//! The atomics, locks, threads, queues and clock of all protocol code, in one place so that a
//! model checker can take their place.
//!
//! `real` and `model` offer the same names. `--cfg gopark_loom` chooses the second.

#[cfg(gopark_loom)]
mod model;
#[cfg(not(gopark_loom))]
mod real;

#[cfg(gopark_loom)]
pub use model::*;
#[cfg(not(gopark_loom))]
pub use real::*;

/// Whether this is a build for the model checker, whose threads all share one real thread.
pub(crate) const IS_MODEL: bool = cfg!(gopark_loom);

/// How often a bounded spin goes round. One round shows a model all that more would.
pub const fn spin_rounds(rounds: u32) -> u32 {
    if IS_MODEL { 1 } else { rounds }
}

/// `fence(SeqCst)` for a caller whose last write was a `SeqCst` read-modify-write. On x86-64
/// that instruction is already a full barrier.
#[inline]
pub fn fence_after_rmw() {
    if cfg!(target_arch = "x86_64") && !IS_MODEL {
        std::sync::atomic::compiler_fence(Ordering::SeqCst);
    } else {
        fence(Ordering::SeqCst);
    }
}
