//! Signal masks, and installing a handler on top of another.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

pub(super) type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

pub(super) fn action(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeros is a valid `sigaction`, and a null new action only reads the current one.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action
    }
}

/// One of our handlers, and the action that it replaced.
pub(super) struct Chain {
    earlier: OnceLock<libc::sigaction>,
    /// The earlier handler has `SA_RESETHAND`, and has had its one call.
    spent: AtomicBool,
}

/// What the earlier action made of a signal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Disposition {
    Default,
    Ignored,
    Handled,
}

impl Chain {
    pub(super) const fn new() -> Self {
        Self {
            earlier: OnceLock::new(),
            spent: AtomicBool::new(false),
        }
    }

    /// Only the first call has an effect. The handler is never removed, since a later one may be
    /// passing signals on to it.
    pub(super) fn install(&self, signal: c_int, handler: Handler, flags: c_int) {
        super::process::prepare_process();
        let earlier = action(signal);
        if self.earlier.set(earlier).is_ok() {
            install_over(signal, earlier, handler, flags);
        }
    }

    /// Calls the earlier handler, if there is one.
    ///
    /// # Safety
    /// The arguments must be those that our handler was called with.
    pub(super) unsafe fn pass_on(
        &self,
        signal: c_int,
        info: *mut libc::siginfo_t,
        context: *mut c_void,
    ) -> Disposition {
        match self.earlier.get() {
            // SAFETY: by the caller's promise.
            Some(earlier) => unsafe { call(earlier, &self.spent, signal, info, context) },
            None => Disposition::Default,
        }
    }
}

/// Installs `handler`, to run under the mask that the `earlier` action asked for. A goroutine's
/// stack may have no room for a signal frame, so it runs on the alternate stack.
pub(super) fn install_over(
    signal: c_int,
    earlier: libc::sigaction,
    handler: Handler,
    flags: c_int,
) {
    let mut ours = earlier;
    ours.sa_sigaction = handler as usize;
    ours.sa_flags &= libc::SA_NODEFER | libc::SA_RESTART;
    ours.sa_flags |= libc::SA_SIGINFO | libc::SA_ONSTACK | flags;
    // SAFETY: the handler has the signature that `SA_SIGINFO` calls for.
    unsafe { libc::sigaction(signal, &ours, ptr::null_mut()) };
}

/// Calls the handler of the `earlier` action, unless it has none, or has `SA_RESETHAND` and is `spent`.
///
/// # Safety
/// The last three arguments must be those that our handler was called with.
pub(super) unsafe fn call(
    earlier: &libc::sigaction,
    spent: &AtomicBool,
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) -> Disposition {
    let has = |flag| earlier.sa_flags & flag != 0;
    // SAFETY: the earlier handler is called with the signature that its flags declare.
    unsafe {
        match earlier.sa_sigaction {
            libc::SIG_DFL => return Disposition::Default,
            libc::SIG_IGN => return Disposition::Ignored,
            _ if has(libc::SA_RESETHAND) && spent.swap(true, Relaxed) => {
                return Disposition::Default;
            }
            handler if has(libc::SA_SIGINFO) => {
                mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
        }
    }
    Disposition::Handled
}

/// Lets the calling thread take some signals, until this is dropped on that thread.
pub(super) struct Unblocked {
    earlier: libc::sigset_t,
}

impl Unblocked {
    /// One that is pending is handled before this returns.
    pub(super) fn new(signals: &[c_int]) -> Self {
        // SAFETY: the sets are valid for each call.
        unsafe {
            let (mut set, mut earlier) = mem::zeroed();
            libc::sigemptyset(&mut set);
            for &signal in signals {
                libc::sigaddset(&mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, &mut earlier);
            Self { earlier }
        }
    }
}

impl Drop for Unblocked {
    fn drop(&mut self) {
        // SAFETY: the set is valid for the call.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.earlier, ptr::null_mut()) };
    }
}
