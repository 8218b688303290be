//! The semaphore table and notify list behind the `gopark` crate.
