//! Go's `sync`, `context` and `x/sync` packages behind the `gopark` crate.
//!
//! Depend on `gopark` and use `gopark::sync` and `gopark::context` rather than this crate.

pub mod atomic;
pub mod context;

mod cond;
mod err_group;
mod hazard;
mod map;
mod mutex;
mod once;
mod once_value;
mod pool;
mod rw_mutex;
mod semaphore;
mod single_flight;
mod user_code;
mod wait_group;

pub use cond::{Cond, Locker};
pub use err_group::ErrGroup;
pub use map::Map;
pub use mutex::{Mutex, MutexGuard, RawMutex};
pub use once::Once;
pub use once_value::OnceValue;
pub use pool::{Pool, PoolGuard};
pub use rw_mutex::{RawRwMutex, ReadLocker, RwMutex, RwMutexReadGuard, RwMutexWriteGuard};
pub use semaphore::{Permit, Semaphore};
pub use single_flight::SingleFlight;
pub use wait_group::WaitGroup;
