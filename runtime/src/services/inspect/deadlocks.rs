//! TO BE WRITTEN.

use std::fmt;

use super::{Dump, GoroutineInfo};

/// Goroutines that wait for locks which will never be free.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deadlock {
    /// The goroutines that are stuck in it.
    pub goroutines: Vec<GoroutineInfo>,
}

impl fmt::Display for Deadlock {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ok(())
    }
}

impl Dump {
    /// TO BE WRITTEN.
    pub fn deadlocks(&self) -> Vec<Deadlock> {
        Vec::new()
    }
}
