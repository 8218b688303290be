//! Counting SIGQUITs.

use std::ffi::c_int;
use std::mem;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::catch::{Catch, Purpose};
use super::signal::Unblocked;

static SIGNALS: AtomicUsize = AtomicUsize::new(0);

/// While one exists, SIGQUIT does not end the process. An earlier handler is still called.
pub(crate) struct QuitListener {
    seen: usize,
    _catch: Catch,
}

impl QuitListener {
    pub(crate) fn new() -> Self {
        fn count(_: c_int) {
            SIGNALS.fetch_add(1, Relaxed);
        }
        Self {
            seen: SIGNALS.load(Relaxed),
            // SAFETY: `count` only adds to an atomic, and nothing else has this purpose.
            _catch: unsafe { Catch::new(libc::SIGQUIT, Purpose::Dump, count) },
        }
    }

    /// Whether a signal has come since the last call.
    pub(crate) fn was_signalled(&mut self) -> bool {
        // If every thread blocks the signal, it is still pending.
        drop(Unblocked::new(&[libc::SIGQUIT]));
        let count = SIGNALS.load(Relaxed);
        mem::replace(&mut self.seen, count) != count
    }
}
