//! Go's `sync`, `context` and `x/sync` packages behind the `gopark` crate.
//!
//! Depend on `gopark` and use `gopark::sync` and `gopark::context` rather than this crate.

pub mod context;

mod cond;
mod err_group;
mod mutex;
mod once;
mod rw_mutex;
mod semaphore;
mod single_flight;
mod wait_group;

pub use cond::{Cond, Locker};
pub use err_group::ErrGroup;
pub use mutex::{Mutex, MutexGuard, RawMutex};
pub use once::Once;
pub use rw_mutex::{RawRwMutex, ReadLocker, RwMutex, RwMutexReadGuard, RwMutexWriteGuard};
pub use semaphore::{Permit, Semaphore};
pub use single_flight::SingleFlight;
pub use wait_group::WaitGroup;
