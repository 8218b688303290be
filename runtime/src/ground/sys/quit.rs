//! Counting SIGQUITs.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Once, OnceLock};
use std::{mem, ptr};

static SIGNALS: AtomicUsize = AtomicUsize::new(0);
static LISTENERS: AtomicUsize = AtomicUsize::new(0);
static EARLIER: OnceLock<libc::sigaction> = OnceLock::new();

/// While one exists, SIGQUIT does not end the process. An earlier handler is still called.
pub(crate) struct QuitListener {
    seen: usize,
}

impl QuitListener {
    pub(crate) fn new() -> Self {
        static INSTALL: Once = Once::new();
        let seen = SIGNALS.load(Relaxed);
        LISTENERS.fetch_add(1, Relaxed);
        // It is never removed, since a later handler may be passing signals on to it.
        // SAFETY: all zeros is a valid `sigaction`, and the pointers are valid for each call.
        INSTALL.call_once(|| unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(libc::SIGQUIT, ptr::null(), &mut action);
            EARLIER.get_or_init(|| action);
            action.sa_sigaction = handle as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
            libc::sigaction(libc::SIGQUIT, &action, ptr::null_mut());
        });
        Self { seen }
    }

    /// Whether a signal has come since the last call.
    pub(crate) fn was_signalled(&mut self) -> bool {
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
    type Plain = extern "C" fn(c_int);
    type Detailed = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

    SIGNALS.fetch_add(1, Relaxed);
    let Some(earlier) = EARLIER.get() else {
        return;
    };
    // SAFETY: the earlier handler is called with the signature that its flags declare, and
    // `sigaction`, `signal` and `raise` may be called from a handler.
    unsafe {
        match earlier.sa_sigaction {
            libc::SIG_IGN => {}
            libc::SIG_DFL => {
                let mut current: libc::sigaction = mem::zeroed();
                libc::sigaction(signal, ptr::null(), &mut current);
                let is_outermost = current.sa_sigaction == handle as *const () as usize;
                if is_outermost && LISTENERS.load(Relaxed) == 0 {
                    libc::signal(signal, libc::SIG_DFL);
                    libc::raise(signal);
                }
            }
            handler if earlier.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Detailed>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, Plain>(handler)(signal),
        }
    }
}
