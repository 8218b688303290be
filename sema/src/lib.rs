//! The semaphore table and notify list behind the `gopark` crate.
//!
//! Depend on `gopark` and use `gopark::sema` rather than this crate.
//!
//! From the bottom up: `treap` finds the waiters for a key, `queue` parks and wakes them, and
//! `table` spreads semaphores over many queues by address. `semaphore`, `counted` and
//! `notify_list` are the three protocols on top.

mod counted;
mod interrupt;
mod notify_list;
mod queue;
mod semaphore;
mod table;
mod treap;

pub use notify_list::{NotifyList, Ticket};
pub use semaphore::{acquire, acquire_mutex, release, try_acquire};

/// For gopark's own crates. Not part of the public interface: it may change in any release.
#[doc(hidden)]
pub mod plumbing {
    pub use crate::counted::{Abandoned, CountedSema};
    pub use crate::interrupt::{Interrupt, Interrupted};
    pub use crate::notify_list::{pass_on, wait_or_interrupt};
    pub use crate::queue::Wait;
    pub use crate::treap::Place;
}
