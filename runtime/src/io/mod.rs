//! Blocking-style calls on non-blocking descriptors. The `gopark` crate's sockets are built on this.
//!
//! | Module | Job |
//! | --- | --- |
//! | `descriptor` | The handle, and the loop that makes a call, waits and tries again |
//! | `slot` | When the descriptor's number may be used, and who closes it |
//! | `waits` | Readiness, deadlines, the writers' turn, and who waits for them |
//! | `queue` | A list of parked goroutines |
//! | `bell` | How a plain thread waits |
//! | `syscall` | System calls that std makes with the wrong flags for us, or not at all |

mod bell;
mod descriptor;
mod queue;
mod slot;
mod syscall;
mod waits;

pub use descriptor::{Descriptor, Writer, forbid_synctest};
pub use slot::{View, is_closed};
pub use syscall::{is_spent, recv, recv_tcp, recv_vectored, send, send_vectored};
pub use waits::Direction;
