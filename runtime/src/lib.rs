//! The scheduler, stacks, timers and channels behind the `gopark` crate.
