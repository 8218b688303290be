//! Recording traces, and seeing that they are written.

/// What other crates need of this.
pub mod plumbing {}
