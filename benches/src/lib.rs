//! What the harness and the programs that it times agree on.
//!
//! Each side (gopark, Go, tokio, may) is a program that takes a [`Job`] on its command line, runs
//! that one [`Row`], checks the result and prints a [`Report`]. The Go program speaks the same
//! protocol.

pub mod http;
mod job;
pub mod process;
mod report;
mod row;
pub mod work;

pub use job::{Job, NO_SUCH_ROW};
pub use process::Stopwatch;
pub use report::{Metric, Report, median};
pub use row::{Row, Size};

/// The time between round trips in `light-load`.
pub const LIGHT_LOAD_PAUSE: std::time::Duration = std::time::Duration::from_millis(2);

/// The sum of `0..n`, which is what most rows check their messages against.
pub fn sum_below(n: u64) -> u64 {
    (0..n).sum()
}
