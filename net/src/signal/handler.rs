//! The signal handler, and installing and removing it.
//!
//! A handler may do next to nothing, so this one sets a flag for its signal and writes a byte to
//! the self-pipe, a socket on which the delivering thread sleeps. It counts itself in `RUNNING`
//! first, so that whoever changes what it reads can wait for it to leave. All orderings are `SeqCst`.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicUsize};
use std::{io, mem, ptr, thread};

use super::Signal;
use crate::sys::errno;

/// One more than the highest signal number.
const LIMIT: usize = 65;
const NO_PIPE: RawFd = -1;

static RUNNING: AtomicUsize = AtomicUsize::new(0);
static PIPE: AtomicI32 = AtomicI32::new(NO_PIPE);
static PENDING: [AtomicBool; LIMIT] = [const { AtomicBool::new(false) }; LIMIT];
/// The action that our handler replaced, boxed. Null where it is not installed.
static PREVIOUS: [AtomicPtr<libc::sigaction>; LIMIT] =
    [const { AtomicPtr::new(ptr::null_mut()) }; LIMIT];
/// The replaced handler has `SA_RESETHAND`, and has had its one call.
static SPENT: [AtomicBool; LIMIT] = [const { AtomicBool::new(false) }; LIMIT];

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

extern "C" fn handle(number: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    RUNNING.fetch_add(1, SeqCst);
    // SAFETY: every call here is async-signal-safe. While `RUNNING` counts us, the pipe stays
    // open and the previous action allocated. That action's flags give its handler's signature.
    unsafe {
        let saved_errno = *errno();
        let previous = PREVIOUS[number as usize].load(SeqCst).as_ref().copied();
        if previous.is_some() {
            PENDING[number as usize].store(true, SeqCst);
            // If the socket is full, the thread has been woken already.
            let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
            libc::send(PIPE.load(SeqCst), [0u8].as_ptr().cast(), 1, flags);
        } else if action(Signal(number)).is_ok_and(|now| now.sa_sigaction == libc::SIG_DFL) {
            // We were removed after the kernel chose us. The signal must not vanish between the two.
            libc::raise(number);
        }
        let previous = previous.filter(is_function).filter(|previous| {
            previous.sa_flags & libc::SA_RESETHAND == 0
                || !SPENT[number as usize].swap(true, SeqCst)
        });
        RUNNING.fetch_sub(1, SeqCst);
        match previous {
            Some(previous) if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(previous.sa_sigaction)(number, info, context);
            }
            Some(previous) => {
                mem::transmute::<usize, extern "C" fn(c_int)>(previous.sa_sigaction)(number);
            }
            None => {}
        }
        *errno() = saved_errno;
    }
}

fn is_function(action: &libc::sigaction) -> bool {
    ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction)
}

fn is_ours(action: &libc::sigaction) -> bool {
    action.sa_sigaction == handle as Handler as usize
}

fn wait_for_handlers() {
    while RUNNING.load(SeqCst) != 0 {
        thread::yield_now();
    }
}

fn action(signal: Signal) -> io::Result<libc::sigaction> {
    // SAFETY: all zeroes is a valid action, and a null new action only reads the current one.
    unsafe {
        let mut action = mem::zeroed();
        match libc::sigaction(signal.0, ptr::null(), &mut action) {
            0 => Ok(action),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Refuses signals that cannot be caught, and faults, after which a handler cannot return.
#[inline(never)]
pub(super) fn check(signal: Signal) -> io::Result<()> {
    let problem = match signal.0 {
        libc::SIGKILL | libc::SIGSTOP => "the kernel lets no process catch it",
        libc::SIGSEGV | libc::SIGBUS | libc::SIGILL | libc::SIGFPE => {
            "it reports a fault, from which the program cannot go on"
        }
        number if !(1..LIMIT as c_int).contains(&number) || action(signal).is_err() => {
            "this system has no such signal for programs to use"
        }
        _ => return Ok(()),
    };
    let message = format!("cannot subscribe to {signal}: {problem}");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// Clears and yields the signals that have arrived since the last call.
pub(super) fn take_pending() -> impl Iterator<Item = Signal> {
    (1..LIMIT)
        .filter(|&n| PENDING[n].swap(false, SeqCst))
        .map(|n| Signal(n as c_int))
}

/// Puts back the action that `install` found, and returns whether it did: another handler may have
/// been put on top.
fn restore(signal: Signal) -> bool {
    let Some(mut action) = action(signal).ok().filter(is_ours) else {
        return false;
    };
    // SAFETY: only `replace_previous` frees it, which the caller keeps from running.
    match unsafe { PREVIOUS[signal.0 as usize].load(SeqCst).as_ref() } {
        Some(previous) if !SPENT[signal.0 as usize].load(SeqCst) => action = *previous,
        _ => action.sa_sigaction = libc::SIG_DFL,
    }
    // SAFETY: it is the default action, or the one that was in force before.
    unsafe { libc::sigaction(signal.0, &action, ptr::null_mut()) };
    true
}

/// Undoes all that the parent's [`Handlers`] did. It is async-signal-safe.
///
/// # Safety
/// The caller must be the only thread of a forked child, with every signal blocked. The parent's
/// `Handlers` must never be used or dropped.
pub(super) unsafe fn reset_after_fork() {
    RUNNING.store(0, SeqCst);
    // The descriptor stays open until `exec`: another thread may have been closing it.
    PIPE.store(NO_PIPE, SeqCst);
    for number in 1..LIMIT {
        PENDING[number].store(false, SeqCst);
        if restore(Signal(number as c_int)) {
            PREVIOUS[number].store(ptr::null_mut(), SeqCst);
        }
    }
}

/// The right to change the handlers. The registry has the only one, under its lock.
#[derive(Default)]
pub(super) struct Handlers {
    pipe: Option<UnixStream>,
}

impl Handlers {
    /// Closes the old pipe, once no handler can be using it.
    pub(super) fn set_pipe(&mut self, pipe: Option<UnixStream>) {
        PIPE.store(pipe.as_ref().map_or(NO_PIPE, AsRawFd::as_raw_fd), SeqCst);
        wait_for_handlers();
        if let Some(old) = mem::replace(&mut self.pipe, pipe) {
            // A forked child may hold a copy, and then closing alone would not reach the thread.
            let _ = old.shutdown(std::net::Shutdown::Write);
        }
    }

    /// `signal` must have passed [`check`].
    pub(super) fn install(&mut self, signal: Signal) {
        let current = action(signal).expect("the signal was checked");
        // A handler installed on top of ours calls ours, and calling it in turn would never end.
        if is_function(&current) && !PREVIOUS[signal.0 as usize].load(SeqCst).is_null() {
            return;
        }
        let mut previous = Box::new(current);
        if is_ours(&current) {
            // Other code saved our handler and put it back after we had left.
            previous.sa_sigaction = libc::SIG_DFL;
        }
        self.replace_previous(signal, Box::into_raw(previous));
        SPENT[signal.0 as usize].store(false, SeqCst);
        // A goroutine's stack may have no room for a signal frame, hence the alternate stack.
        let mut sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
        // The earlier handler runs under the mask that it asked for.
        sa_flags |= current.sa_flags & libc::SA_NODEFER;
        let sa_sigaction = handle as Handler as usize;
        let ours = libc::sigaction {
            sa_sigaction,
            sa_flags,
            ..current
        };
        // SAFETY: `handle` is async-signal-safe, and has the signature that `SA_SIGINFO` calls for.
        unsafe { libc::sigaction(signal.0, &ours, ptr::null_mut()) };
    }

    /// Puts back the action that `install` found, unless another handler has been put on top.
    /// On return, every signal that our handler took is pending.
    pub(super) fn remove(&mut self, signal: Signal) {
        if restore(signal) {
            self.replace_previous(signal, ptr::null_mut());
        }
    }

    fn replace_previous(&mut self, signal: Signal, action: *mut libc::sigaction) {
        let old = PREVIOUS[signal.0 as usize].swap(action, SeqCst);
        wait_for_handlers();
        if !old.is_null() {
            // SAFETY: it came from `Box::into_raw`, and no handler can reach it any more.
            drop(unsafe { Box::from_raw(old) });
        }
    }
}
