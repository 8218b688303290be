//! Who holds each lock, and who waits for it.

/// What other crates need of this.
pub mod plumbing {}
