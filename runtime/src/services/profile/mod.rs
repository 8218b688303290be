//! Samples of blocking, of contention and of scheduling latency.

/// What other crates need of this.
pub mod plumbing {}
