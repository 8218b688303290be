//! Keeping the addresses of an ended worker's thread-locals from being reused, on systems where
//! its handle does not: the thread stays until each goroutine that last ran on it has departed.
//!
//! One of those may be waiting for the destructor of a thread-local. Destructors run in reverse
//! order of first use, so the thread waits in that of the first.

use std::cell::Cell;
use std::sync::Arc;

use super::mailbox::{Mail, Mailbox, Woken};
use crate::ground::clock::Nanos;
use crate::ground::sys::THREAD_LOCALS_LAST_UNTIL_JOIN;

thread_local!(static LINGER: Cell<Option<Linger>> = const { Cell::new(None) });

struct Linger {
    mailbox: Arc<Mailbox>,
    arrivals: usize,
}

impl Drop for Linger {
    fn drop(&mut self) {
        let Self { mailbox, arrivals } = self;
        mailbox.queue.mark_lingering();
        while mailbox.queue.departures() < *arrivals
            && !matches!(mailbox.sleep(Nanos::NEVER), Woken::Mail(Mail::Exit))
        {}
    }
}

/// For a worker as it starts, before it uses any other thread-local.
pub(super) fn prepare() {
    if !THREAD_LOCALS_LAST_UNTIL_JOIN {
        LINGER.with(|_| ());
    }
}

/// Has the calling worker, as it ends, wait until its `arrivals` have departed.
pub(super) fn at_exit(mailbox: &Arc<Mailbox>, arrivals: usize) {
    if !THREAD_LOCALS_LAST_UNTIL_JOIN {
        let mailbox = Arc::clone(mailbox);
        LINGER.set(Some(Linger { mailbox, arrivals }));
    }
}
