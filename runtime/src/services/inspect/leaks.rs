//! TO BE WRITTEN.

use std::fmt;

use super::{Dump, GoroutineInfo};

/// A goroutine that very likely nothing can wake.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Leak {
    /// The goroutine.
    pub goroutine: GoroutineInfo,
}

impl fmt::Display for Leak {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ok(())
    }
}

impl Dump {
    /// TO BE WRITTEN.
    pub fn leaks(&self) -> Vec<Leak> {
        Vec::new()
    }
}
