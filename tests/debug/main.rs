//! The debug server, as a client on loopback sees it.

mod contention;
mod goroutines;
mod lifetime;
mod memory;
mod metrics;
mod requests;
mod support;
