//! Counting SIGQUITs.

use std::ffi::{c_int, c_void};
use std::mem;
use std::sync::Once;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::signal::{Chain, Disposition, Handler, Unblocked, action};

static SIGNALS: AtomicUsize = AtomicUsize::new(0);
static LISTENERS: AtomicUsize = AtomicUsize::new(0);
static CHAIN: Chain = Chain::new();

/// While one exists, SIGQUIT does not end the process. An earlier handler is still called.
pub(crate) struct QuitListener {
    seen: usize,
}

impl QuitListener {
    pub(crate) fn new() -> Self {
        extern "C" fn forget_listeners() {
            LISTENERS.store(0, Relaxed);
        }
        static ONCE: Once = Once::new();
        // A forked child has none of the threads that listen, and never drops their listeners.
        // SAFETY: the handler only stores to an atomic.
        unsafe { super::process::on_fork(&ONCE, forget_listeners) };
        let seen = SIGNALS.load(Relaxed);
        LISTENERS.fetch_add(1, Relaxed);
        CHAIN.install(libc::SIGQUIT, handle, libc::SA_RESTART);
        Self { seen }
    }

    /// Whether a signal has come since the last call.
    pub(crate) fn was_signalled(&mut self) -> bool {
        // If every thread blocks the signal, it is still pending.
        drop(Unblocked::new(&[libc::SIGQUIT]));
        let count = SIGNALS.load(Relaxed);
        mem::replace(&mut self.seen, count) != count
    }
}

impl Drop for QuitListener {
    fn drop(&mut self) {
        LISTENERS.fetch_sub(1, Relaxed);
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    SIGNALS.fetch_add(1, Relaxed);
    // SAFETY: the arguments are the kernel's, and `sigaction`, `signal` and `raise` may be called
    // from a handler.
    unsafe {
        if CHAIN.pass_on(signal, info, context) == Disposition::Default
            && action(signal).sa_sigaction == handle as Handler as usize
            && LISTENERS.load(Relaxed) == 0
        {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
