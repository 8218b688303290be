//! Readiness of descriptors.
//!
//! mio lets one thread at a time use a `Poll`, so there is one for each P: a shard. A busy P looks
//! at its own shard, and a P that is out of work at everyone's. The idle thread that keeps watch
//! blocks on all the shards at once with `ppoll` or `select`, whose timeout, unlike mio's, is not
//! rounded up to a millisecond.
//!
//! What a goroutine calls here is never inlined if it makes a system call, since that reads `errno`.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use gopark_trace::{ProcId, Site, WaitReason};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};

use super::{Scheduler, Wakeup, machine};
use crate::ground::clock::Nanos;
use crate::ground::shim::{AtomicUsize, Guard, IS_MODEL, Lock, Ordering::*};
use crate::ground::sys;

/// With more Ps than this they share shards, to bound the descriptors that a runtime takes.
const MAX_SHARDS: usize = 16;
const EVENTS_PER_POLL: usize = 128;

/// What has become possible on a descriptor. It may be wrong, but is never missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Readiness {
    /// A read may succeed or fail without blocking.
    pub read: bool,
    /// A write may succeed or fail without blocking.
    pub write: bool,
    /// A direction has closed or failed, and no further event need come.
    pub hangup: bool,
}

impl Readiness {
    /// What an event of mio's says.
    #[inline]
    pub fn of(event: &mio::event::Event) -> Self {
        let read_over = event.is_read_closed() || event.is_error();
        let write_over = event.is_write_closed() || event.is_error();
        Self {
            read: event.is_readable() || read_over,
            write: event.is_writable() || write_over,
            hangup: read_over || write_over,
        }
    }
}

/// Told of each edge of a descriptor's readiness.
pub trait Listener: Send + Sync {
    /// Runs on a scheduler's or the monitor's stack, with no lock held. It must not block or panic.
    fn ready(&self, readiness: Readiness);
}

/// An event on its way to its listener.
pub(crate) type Delivery = (Arc<dyn Listener>, Readiness);

/// A descriptor's place in one runtime's poller. Drop it before closing the descriptor.
#[derive(Debug)]
pub struct Registration {
    runtime: Weak<Scheduler>,
    shard: usize,
    token: Token,
    fd: RawFd,
}

/// Has the calling goroutine's runtime watch `fd`, in both directions.
#[inline(never)]
pub fn register(fd: BorrowedFd<'_>, listener: Weak<dyn Listener>) -> io::Result<Registration> {
    machine::with(|machine| {
        let machine = machine.ok_or_else(|| io::Error::other("only goroutines use the poller"))?;
        let (scheduler, poller) = (&machine.scheduler, &machine.scheduler.poller);
        let registration = |shard, token| Registration {
            runtime: Arc::downgrade(scheduler),
            shard,
            token,
            fd: fd.as_raw_fd(),
        };
        // A model has no shards, and calls the listener itself.
        if IS_MODEL {
            return Ok(registration(0, Token(0)));
        }
        if poller.shards.is_empty() {
            return Err(io::Error::other("there is no real I/O under synctest"));
        }
        let shard = poller.next_shard.fetch_add(1, Relaxed) % poller.shards.len();
        let token = poller.shards[shard].add(fd.as_raw_fd(), listener)?;
        if poller.registered.fetch_add(1, SeqCst) == 0 {
            scheduler.keep_watch_from(Nanos::ZERO);
        }
        Ok(registration(shard, token))
    })
}

/// [`park`](super::park()) for a goroutine that waits for a descriptor, which is no deadlock.
///
/// # Safety
/// As for `park`.
#[inline(always)]
pub unsafe fn park(site: Site, commit: impl FnOnce(Wakeup)) {
    // The count is read while every P is idle, so the lock of the idle list orders it.
    machine::if_worker(|machine| _ = machine.scheduler.poller.waiters.fetch_add(1, Relaxed));
    // SAFETY: by the caller's promise.
    unsafe { super::park(WaitReason::Io, site, commit) };
    machine::if_worker(|machine| _ = machine.scheduler.poller.waiters.fetch_sub(1, Relaxed));
}

/// Counts as a goroutine in [`park`] until it is dropped.
#[derive(Debug)]
pub struct Waiter(Weak<Scheduler>);

impl Drop for Waiter {
    fn drop(&mut self) {
        (self.0.upgrade()).inspect(|ours| _ = ours.poller.waiters.fetch_sub(1, Relaxed));
    }
}

impl Registration {
    /// For a task that waits for the descriptor.
    pub fn count_waiter(&self) -> Waiter {
        (self.runtime.upgrade()).inspect(|ours| _ = ours.poller.waiters.fetch_add(1, Relaxed));
        Waiter(self.runtime.clone())
    }

    /// Whether this is with the caller's runtime.
    #[inline]
    pub fn serves_caller(&self) -> bool {
        let is_ours =
            |machine: &machine::Machine| Arc::as_ptr(&machine.scheduler) == self.runtime.as_ptr();
        machine::with(|machine| machine.is_some_and(is_ours))
    }

    /// Whether its runtime reports no more events, having been dropped or left behind by a fork.
    pub fn is_closed(&self) -> bool {
        self.is_inherited() || self.runtime.upgrade().is_none_or(|ours| ours.is_closing())
    }

    /// Whether its runtime is that of the process from which this one was forked.
    pub fn is_inherited(&self) -> bool {
        (self.runtime.upgrade()).is_some_and(|ours| sys::process::is_inherited(ours.number))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // A forked child shares the kernel's side of the poller with its parent.
        if let Some(scheduler) = self.runtime.upgrade().filter(|_| !IS_MODEL)
            && !sys::process::is_inherited(scheduler.number)
        {
            scheduler.poller.shards[self.shard].remove(self.fd, self.token);
            scheduler.poller.registered.fetch_sub(1, Relaxed);
        }
    }
}

struct Shard {
    fd: RawFd,
    poll: Lock<Option<(Poll, Events)>>,
    table: Lock<Table>,
}

/// Listeners by token. A late event for a reused token is merely spurious.
struct Table {
    registry: Option<Registry>,
    listeners: Vec<Option<Weak<dyn Listener>>>,
    vacant: Vec<Token>,
}

impl Shard {
    fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            fd: poll.as_raw_fd(),
            table: Lock::new(Table {
                registry: Some(poll.registry().try_clone()?),
                listeners: Vec::new(),
                vacant: Vec::new(),
            }),
            poll: Lock::new(Some((poll, Events::with_capacity(EVENTS_PER_POLL)))),
        })
    }

    fn add(&self, fd: RawFd, listener: Weak<dyn Listener>) -> io::Result<Token> {
        let table = &mut *self.table.lock();
        let token = table
            .vacant
            .last()
            .copied()
            .unwrap_or(Token(table.listeners.len()));
        let registry = table.registry.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        registry.register(
            &mut SourceFd(&fd),
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        match table.vacant.pop() {
            Some(_) => table.listeners[token.0] = Some(listener),
            None => table.listeners.push(Some(listener)),
        }
        Ok(token)
    }

    #[inline(never)]
    fn remove(&self, fd: RawFd, token: Token) {
        let mut table = self.table.lock();
        if let Some(registry) = &table.registry {
            // It fails only if the descriptor is gone, which leaves nothing to undo.
            let _ = registry.deregister(&mut SourceFd(&fd));
        }
        table.listeners[token.0] = None;
        table.vacant.push(token);
    }

    /// Collects pending events, unless another thread is doing so.
    fn collect(&self, deliveries: &mut Vec<Delivery>) {
        let mut poll = self.poll.try_lock();
        let Some((poll, events)) = poll.as_mut().and_then(|poll| poll.as_mut()) else {
            return;
        };
        // An interrupted call leaves its events for the next.
        if let Err(error) = poll.poll(events, Some(Duration::ZERO)) {
            let is_epoll = cfg!(target_os = "linux");
            return sys::require(if is_epoll { "epoll_wait" } else { "kevent" }, &error);
        }
        if events.is_empty() {
            return;
        }
        let table = self.table.lock();
        deliveries.extend(events.iter().filter_map(|event| {
            let listener = table.listeners.get(event.token().0)?.as_ref()?.upgrade()?;
            Some((listener, Readiness::of(event)))
        }));
    }
}

#[derive(Default)]
pub(crate) struct Poller {
    shards: Box<[CachePadded<Shard>]>,
    registered: AtomicUsize,
    next_shard: AtomicUsize,
    /// The goroutines in [`park`].
    waiters: CachePadded<AtomicUsize>,
    /// Held by the one thread that may block on the wake pipe.
    wake_reader: Lock<Option<PipeReader>>,
    wake_writer: Lock<Option<PipeWriter>>,
}

impl Poller {
    pub(crate) fn new(procs: usize) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        let shards = (0..procs.min(MAX_SHARDS)).map(|_| Shard::new().map(CachePadded::new));
        Ok(Self {
            shards: shards.collect::<io::Result<_>>()?,
            wake_reader: Lock::new(Some(reader)),
            wake_writer: Lock::new(Some(writer)),
            ..Self::default()
        })
    }

    /// Whether any descriptor is registered. Nothing else here is worth calling otherwise.
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.registered.load(Relaxed) > 0
    }

    /// Whether a goroutine waits for a descriptor.
    pub(crate) fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    fn shard_of(&self, proc: ProcId) -> &Shard {
        &self.shards[proc.index() % self.shards.len()]
    }

    pub(crate) fn collect(&self, proc: ProcId, deliveries: &mut Vec<Delivery>) {
        self.shard_of(proc).collect(deliveries);
    }

    /// Collects the events of every shard but `proc`'s.
    pub(crate) fn collect_others(&self, proc: ProcId, deliveries: &mut Vec<Delivery>) {
        match &*self.shards {
            // Asking which is ready would only add a system call.
            both @ [_, _] => both[1 - proc.index() % 2].collect(deliveries),
            _ => self.collect_any(Duration::ZERO, deliveries),
        }
    }

    /// Waits up to `timeout` for events on any shard, and collects them.
    pub(crate) fn collect_any(&self, timeout: Duration, deliveries: &mut Vec<Delivery>) {
        for (shard, polled) in self.shards.iter().zip(self.wait(None, Some(timeout))) {
            if polled.revents != 0 {
                shard.collect(deliveries);
            }
        }
    }

    /// Whether events are waiting for `proc` to collect them.
    pub(crate) fn has_events(&self, proc: ProcId) -> bool {
        let mut fds = [sys::poll_input(self.shard_of(proc).fd)];
        sys::poll(&mut fds, Some(Duration::ZERO));
        fds[0].revents != 0
    }

    /// The shards' results in order, then the wake pipe's.
    fn wait(
        &self,
        pipe: Option<RawFd>,
        timeout: Option<Duration>,
    ) -> [libc::pollfd; MAX_SHARDS + 1] {
        let mut fds = [sys::poll_input(pipe.unwrap_or(-1)); MAX_SHARDS + 1];
        for (polled, shard) in fds.iter_mut().zip(&self.shards) {
            polled.fd = shard.fd;
        }
        sys::poll(&mut fds[..=self.shards.len()], timeout);
        fds
    }

    /// Becomes the thread that [`Poller::wake`] wakes, unless another still is.
    pub(crate) fn try_watch(&self) -> Option<Watch<'_>> {
        let pipe = self.wake_reader.try_lock()?;
        Some(Watch { poller: self, pipe })
    }

    /// Ends the current [`Watch::block`], or else the next.
    #[inline(never)]
    pub(crate) fn wake(&self) {
        if let Some(writer) = &mut *self.wake_writer.lock() {
            // The reader is open, and empties the pipe long before it could fill.
            let _ = writer.write_all(&[0]);
        }
    }

    /// Closes every descriptor. For when the runtime's threads are gone.
    ///
    /// Each listener gets a last edge. A task that waits here may outlive the runtime, and finds
    /// another poller when it is polled again.
    pub(crate) fn close(&self) {
        for shard in &self.shards {
            *shard.poll.lock() = None;
            let mut table = shard.table.lock();
            table.registry = None;
            let listeners = Vec::from_iter(table.listeners.iter().flatten().cloned());
            drop(table);
            for listener in listeners.iter().filter_map(Weak::upgrade) {
                listener.ready(Readiness {
                    read: true,
                    write: true,
                    hangup: false,
                });
            }
        }
        *self.wake_writer.lock() = None;
        *self.wake_reader.lock() = None;
    }
}

pub(crate) struct Watch<'a> {
    poller: &'a Poller,
    pipe: Guard<'a, Option<PipeReader>>,
}

impl Watch<'_> {
    /// Blocks until an event, the wake pipe or the timeout. Returns whether there are events.
    pub(crate) fn block(&mut self, timeout: Option<Duration>) -> bool {
        let fds = self
            .poller
            .wait(self.pipe.as_ref().map(AsRawFd::as_raw_fd), timeout);
        let (shards, pipe) = fds.split_at(self.poller.shards.len());
        if let Some(reader) = self.pipe.as_mut().filter(|_| pipe[0].revents != 0) {
            // What a failed read leaves only makes the next call return early.
            let _ = reader.read(&mut [0; 64]);
        }
        shards.iter().any(|shard| shard.revents != 0)
    }
}
