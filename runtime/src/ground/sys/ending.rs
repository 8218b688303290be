//! Learning that the process is about to end, and putting that off for a moment.

use std::ffi::c_int;
use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU64};
use std::time::Duration;

use super::catch::{Catch, Purpose};
use super::process::PerProcess;
use super::signal::Unblocked;
use crate::ground::clock::Nanos;

/// `timeout`, and programs that pass signals on to their children, send one twice in a row. So
/// only a signal that comes this long after the first is a second one.
const SAME_SIGNAL: Duration = Duration::from_millis(250);

#[derive(Default)]
struct State {
    /// Where the first signal is announced.
    pipe: AtomicI32,
    /// When it came, or zero.
    came_at: AtomicU64,
    signal: AtomicI32,
}

static STATE: PerProcess<State> = PerProcess::new(State::default);

/// While this exists, a SIGINT or SIGTERM that would end the process only writes a byte to a pipe.
/// Its reader must then call [`end_if_signalled`]. A second signal ends the process at once.
///
/// A process has at most one at a time.
pub(crate) struct Delay {
    /// Dropped before the pipe, which their handler writes to.
    catches: Vec<Catch>,
    writer: PipeWriter,
    /// With this open, no write raises SIGPIPE.
    _reader: PipeReader,
}

impl Delay {
    /// The pipe is closed when the delay is dropped, after any byte.
    pub(crate) fn new() -> io::Result<(Self, PipeReader)> {
        let (reader, writer) = io::pipe()?;
        STATE.pipe.store(writer.as_raw_fd(), SeqCst);
        let delay = Self {
            catches: Vec::new(),
            writer,
            _reader: reader.try_clone()?,
        };
        Ok((delay, reader))
    }

    /// Catches the signals, also if the program has only just given them their default action.
    pub(crate) fn catch(&mut self) {
        // The kernel does not let them end the first process of a container.
        if std::process::id() != 1 {
            // SAFETY: `announce` is async-signal-safe, since `STATE` has been made, and none of its
            // calls fails. Nothing else has this purpose.
            let catch = |signal| unsafe { Catch::new(signal, Purpose::Delay, announce) };
            self.catches = [libc::SIGINT, libc::SIGTERM].map(catch).into();
        }
    }

    /// Writes a byte to the pipe, as a signal would.
    pub(crate) fn wake_reader(&self) {
        // It has room and a reader.
        let _ = (&self.writer).write(&[0]);
    }
}

fn announce(signal: c_int) {
    let now = Nanos::real_now();
    let came_at = &STATE.came_at;
    match came_at.compare_exchange(0, now.to_bits().max(1), SeqCst, SeqCst) {
        Ok(_) => {
            STATE.signal.store(signal, SeqCst);
            // SAFETY: the pipe is open while the signal is caught.
            unsafe { libc::write(STATE.pipe.load(SeqCst), [0u8].as_ptr().cast(), 1) };
        }
        Err(first) if now.since(Nanos::from_bits(first)) >= SAME_SIGNAL => end_by(signal),
        Err(_) => {}
    }
}

/// Whether a signal is waiting to end the process.
pub(crate) fn is_signalled() -> bool {
    STATE.signal.load(SeqCst) != 0
}

/// Lets the signal that was put off, if any, end the process.
pub(crate) fn end_if_signalled() {
    if is_signalled() {
        end_by(STATE.signal.load(SeqCst));
    }
}

fn end_by(signal: c_int) {
    // SAFETY: these calls take no pointer, and may be made from a handler.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
    drop(Unblocked::new(&[signal]));
}

/// Has `hook` called by `exit`, in forked children too. Only the first call with `once` has an effect.
pub(crate) fn at_exit(once: &Once, hook: extern "C" fn()) {
    super::process::prepare_process();
    // SAFETY: `prepare_process` keeps the hook's code mapped.
    once.call_once(|| unsafe {
        libc::atexit(hook);
    });
}
