//! The thread that watches descriptors for tasks of other executors, which have no runtime's poller
//! behind them. It exists only while there are such descriptors.

use std::collections::HashMap;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Weak;
use std::time::Duration;
use std::{io, ptr, thread};

use gopark_runtime::plumbing::poller::{Listener, Readiness};
use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{PerProcess, on_clean_thread, prepare_process, start_thread};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};

/// How long the thread waits for another descriptor, so that a series of connections reuses it.
const LINGER: Duration = Duration::from_millis(20);
const EVENTS_PER_POLL: usize = 128;
const WAKER: Token = Token(0);

#[derive(Default)]
struct Reactor {
    /// Set while the thread runs.
    poll: Option<(Registry, Waker)>,
    listeners: HashMap<Token, Weak<dyn Listener>>,
    last_token: usize,
}

static REACTOR: PerProcess<Lock<Reactor>> = PerProcess::new(Lock::default);

/// A descriptor's place in the reactor. Drop it before closing the descriptor.
pub(super) struct Registration {
    reactor: &'static Lock<Reactor>,
    token: Token,
    fd: RawFd,
}

/// Watches `fd` for edges in both directions, starting with what is ready already.
#[cold]
#[inline(never)]
pub(super) fn register(
    fd: BorrowedFd<'_>,
    listener: Weak<dyn Listener>,
) -> io::Result<Registration> {
    prepare_process();
    let (reactor, fd) = (&*REACTOR, fd.as_raw_fd());
    let state = &mut *reactor.lock();
    let (registry, _) = match &mut state.poll {
        Some(running) => running,
        stopped => stopped.insert(start().map_err(|error| {
            let message = format!("cannot start a thread to poll for async tasks: {error}");
            io::Error::new(error.kind(), message)
        })?),
    };
    state.last_token += 1;
    let token = Token(state.last_token);
    registry.register(
        &mut SourceFd(&fd),
        token,
        Interest::READABLE | Interest::WRITABLE,
    )?;
    state.listeners.insert(token, listener);
    Ok(Registration { reactor, token, fd })
}

impl Registration {
    /// Whether it belongs to the process from which this one was forked.
    pub(super) fn is_inherited(&self) -> bool {
        !ptr::eq(self.reactor, &*REACTOR)
    }
}

impl Drop for Registration {
    #[inline(never)]
    fn drop(&mut self) {
        // A forked child shares the kernel's side of the poller with its parent.
        if self.is_inherited() {
            return;
        }
        let mut state = self.reactor.lock();
        state.listeners.remove(&self.token);
        if let Some((registry, waker)) = &state.poll {
            // These fail only if the descriptor is gone, or the thread is woken already.
            let _ = registry.deregister(&mut SourceFd(&self.fd));
            if state.listeners.is_empty() {
                let _ = waker.wake();
            }
        }
    }
}

fn start() -> io::Result<(Registry, Waker)> {
    let poll = Poll::new()?;
    let running = (
        poll.registry().try_clone()?,
        Waker::new(poll.registry(), WAKER)?,
    );
    let builder = thread::Builder::new().name("gopark-poller".into());
    on_clean_thread(|| start_thread(builder, || serve(poll)))?;
    Ok(running)
}

fn serve(mut poll: Poll) {
    let mut events = Events::with_capacity(EVENTS_PER_POLL);
    let mut lingered = false;
    loop {
        let mut state = REACTOR.lock();
        let is_idle = state.listeners.is_empty();
        if is_idle && lingered {
            *state = Reactor::default();
            return;
        }
        drop(state);
        lingered = is_idle;
        if let Err(error) = poll.poll(&mut events, is_idle.then_some(LINGER)) {
            assert!(
                error.kind() == io::ErrorKind::Interrupted,
                "cannot poll for async tasks: {error}"
            );
        }
        for event in &events {
            let listener = REACTOR
                .lock()
                .listeners
                .get(&event.token())
                .and_then(Weak::upgrade);
            listener.inspect(|listener| listener.ready(Readiness::of(event)));
        }
    }
}
