//! Blocking-style calls on non-blocking descriptors. The sockets are built on this.
//!
//! | Module | Job |
//! | --- | --- |
//! | `descriptor` | The handle, and the loop that makes a call, waits and tries again |
//! | `slot` | When the descriptor's number may be used, and who closes it |
//! | `waits` | Readiness, deadlines, the writers' turn, and who waits for them |
//! | `queue` | A list of parked goroutines and pending tasks |
//! | `reactor` | Who watches a descriptor for a task that is polled outside any goroutine |
//! | `waker` | How a plain thread waits |
//!
//! A function that makes a system call, or calls the user's code, is never inlined and does not
//! park. That keeps the address of `errno` and of other thread-locals out of parked frames.

mod descriptor;
mod queue;
mod reactor;
mod slot;
mod waits;
mod waker;

pub(crate) use descriptor::{Descriptor, Writer, forbid_synctest, timeout_error};
pub(crate) use queue::{Node, Queue, Task};
pub use slot::is_closed;
pub(crate) use slot::{View, closed_error};
pub(crate) use waits::Direction;
