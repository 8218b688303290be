//! Taking signals that the program's threads block.
//!
//! A process inherits its signal mask, so every thread may block a signal without knowing. Changing
//! the masks of threads that are not ours would be rude, and the delivering thread cannot be waited
//! for, as it runs users' destructors. So such a signal gets a thread that does nothing but take it.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::{io, mem, ptr};

use gopark_runtime::plumbing::{on_clean_thread, start_thread};

use super::Signal;

/// The signals that a thread blocks.
#[derive(Clone, Copy)]
pub(super) struct Mask(libc::sigset_t);

impl Mask {
    pub(super) fn current() -> Self {
        // SAFETY: all zeroes is a valid set, and a null new mask only reads the current one.
        unsafe {
            let mut set = mem::zeroed();
            libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut set);
            Self(set)
        }
    }

    fn all_but(signal: Signal) -> Self {
        // SAFETY: all zeroes is a valid set.
        unsafe {
            let mut set = mem::zeroed();
            libc::sigfillset(&mut set);
            libc::sigdelset(&mut set, signal.0);
            Self(set)
        }
    }

    pub(super) fn blocks(&self, signal: Signal) -> bool {
        // SAFETY: the set is valid.
        unsafe { libc::sigismember(&self.0, signal.0) == 1 }
    }

    /// Makes this the calling thread's mask.
    fn apply(&self) {
        // SAFETY: the set is valid.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }
}

/// A thread on which one signal is unblocked.
pub(super) struct Unblocker {
    alive: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Unblocker {
    /// Our handler must be installed, since the signal may be pending.
    pub(super) fn start(signal: Signal) -> io::Result<Self> {
        let (alive, stopped) = mpsc::channel();
        let builder = thread::Builder::new().name("gopark-unblock".into());
        let body = move || {
            Mask::all_but(signal).apply();
            let _ = stopped.recv();
        };
        let thread = on_clean_thread(|| start_thread(builder, body))?;
        Ok(Self { alive, thread })
    }

    /// On return, the signal is as blocked as it was before.
    pub(super) fn stop(self) {
        drop(self.alive);
        // It does nothing that could panic.
        let _ = self.thread.join();
    }
}
