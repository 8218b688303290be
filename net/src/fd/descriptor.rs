//! A handle to a non-blocking descriptor, whose calls park instead of failing with `WouldBlock`.

use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use gopark_runtime::plumbing::shim::{AtomicBool, AtomicU64, Ordering};
use gopark_runtime::plumbing::{Caller, Nanos, Site, caller, checkpoint, nanotime, on_abandon};
use rustix::io::ioctl_fionbio;

use super::slot::{Slot, View};
use super::waits::{Direction, Event, Waits};

/// The pause between attempts at a call for which the kernel reports no readiness.
const PACE: Duration = Duration::from_millis(1);

/// How long `close_and_wait` waits for system calls to return. Only a call on a descriptor that
/// was made blocking behind our back can take this long.
const RELEASE_PATIENCE: Duration = Duration::from_secs(1);

/// What the handles to one descriptor share. The poller and the timer see only `waits`, so they
/// never delay the drop that closes the descriptor.
struct Inner {
    waits: Arc<Waits>,
    /// A count of read edges at which the kernel's queue was seen empty. Until the next edge, a
    /// read is known to fail. Racing stores are harmless: each value was true of its own count.
    drained_at: AtomicU64,
    /// The limit on each call's wait, in nanoseconds; zero for none.
    timeouts: [AtomicU64; 2],
    nonblocking: AtomicBool,
}

impl Drop for Inner {
    fn drop(&mut self) {
        let closing = self.waits.close();
        // SAFETY: borrows and visits go through a handle, and the last handle is gone.
        drop(unsafe { self.waits.slot.take() });
        drop(closing);
    }
}

/// A descriptor whose system calls are made through the std type `V`. Clones share everything.
pub(crate) struct Descriptor<V> {
    inner: Arc<Inner>,
    view: PhantomData<fn() -> V>,
}

/// Panics under `synctest`, whose virtual clock and replayable schedules cannot cover real I/O.
#[inline]
#[track_caller]
pub(crate) fn forbid_synctest() {
    assert!(
        caller() != Caller::Synctest,
        "real I/O inside synctest::run: its clock is virtual and its schedule must be replayable; \
         use channels or net::pipe in place of sockets and signals there, or run this test on a Runtime"
    );
}

impl<V: View> Descriptor<V> {
    /// Takes over a descriptor that is in non-blocking mode already.
    pub(crate) fn from_nonblocking(fd: OwnedFd) -> Self {
        let inner = Inner {
            waits: Arc::new(Waits::new(Slot::new(fd))),
            drained_at: AtomicU64::new(u64::MAX),
            timeouts: [AtomicU64::new(0), AtomicU64::new(0)],
            nonblocking: AtomicBool::new(false),
        };
        Self {
            inner: Arc::new(inner),
            view: PhantomData,
        }
    }

    /// Takes over a descriptor and puts it in non-blocking mode.
    #[inline(never)]
    pub(crate) fn new(fd: OwnedFd) -> io::Result<Self> {
        ioctl_fionbio(&fd, true)?;
        Ok(Self::from_nonblocking(fd))
    }

    /// Gives the descriptor back, or a duplicate if it has other handles, in the mode that
    /// `set_nonblocking` chose.
    #[inline(never)]
    pub(crate) fn into_inner(mut self) -> io::Result<V> {
        let fd = match Arc::get_mut(&mut self.inner) {
            Some(inner) => {
                let _closing = inner.waits.close()?;
                // SAFETY: borrows and visits go through a handle, and we own the only one.
                unsafe { inner.waits.slot.take() }.expect("an open slot holds its descriptor")
            }
            None => self.with(|view| view.as_fd().try_clone_to_owned())?,
        };
        ioctl_fionbio(&fd, self.inner.nonblocking.load(Ordering::Relaxed))?;
        Ok(V::from(fd))
    }

    /// Runs `op`, which has no need to wait, while the descriptor cannot be closed.
    ///
    /// Never inlined: `op` reads `errno`, whose address must not be carried across a park.
    #[inline(never)]
    pub(crate) fn with<T>(&self, op: impl FnOnce(&V) -> io::Result<T>) -> io::Result<T> {
        self.inner.waits.slot.visit()?.view(op)
    }

    /// Repeats `op`, after each edge, until it does not fail with `WouldBlock`.
    #[inline]
    #[track_caller]
    pub(crate) fn call<T>(
        &self,
        direction: Direction,
        op: impl FnMut(&V) -> io::Result<T>,
    ) -> io::Result<T> {
        Call::begin(self, direction).repeat(op)
    }

    /// As `call`, for an `op` that takes from the kernel's receive queue and would block only if
    /// that is empty. `emptied` says whether a result proves that nothing was left. An empty queue
    /// is not asked again until the next edge.
    #[inline]
    #[track_caller]
    pub(crate) fn receive<T>(
        &self,
        mut op: impl FnMut(&V) -> io::Result<T>,
        emptied: impl Fn(&T) -> bool,
    ) -> io::Result<T> {
        let mut call = Call::begin(self, Direction::Read);
        let Inner {
            waits, drained_at, ..
        } = &*self.inner;
        // Edges are counted only while a poller runs, and late. So a call that is about to give
        // up, or that waits without the poller, asks the kernel.
        let by_edges = caller() != Caller::Thread;
        loop {
            call.check_deadline()?;
            let seen = waits.half(Direction::Read).edges();
            let last_try = call.is_out_of_time();
            if last_try || !by_edges || drained_at.load(Ordering::Relaxed) != seen {
                match self.with(&mut op) {
                    Ok(value) => {
                        // A reset may be waiting behind the data, its edge spent.
                        if emptied(&value) && !waits.is_hung_up() {
                            drained_at.store(seen, Ordering::Relaxed);
                        }
                        return Ok(value);
                    }
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(error) if last_try || error.kind() != ErrorKind::WouldBlock => {
                        return Err(error);
                    }
                    Err(_) => drained_at.store(seen, Ordering::Relaxed),
                }
            }
            call.wait(Event::Edge(Direction::Read, seen))?;
        }
    }

    /// As `call`, for a write whose chance of success the kernel does not report: retries at intervals.
    #[track_caller]
    pub(crate) fn write_paced<T>(&self, mut op: impl FnMut(&V) -> io::Result<T>) -> io::Result<T> {
        let mut call = Call::begin(self, Direction::Write);
        loop {
            call.check_deadline()?;
            match self.with(&mut op) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !call.is_out_of_time() => {
                    call.start_timeout();
                    gopark_runtime::time::sleep(PACE);
                }
                result => return result,
            }
        }
    }

    /// Runs `body` once no other is running on this descriptor, so that its writes stay together.
    /// It may park only in [`Writer::call`], which ends the turn if the goroutine is abandoned.
    #[inline]
    #[track_caller]
    pub(crate) fn in_turn<T>(
        &self,
        body: impl FnOnce(&mut Writer<'_, V>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut call = Call::begin(self, Direction::Write);
        while !self.inner.waits.try_take_turn() {
            call.check_deadline()?;
            if call.timed_out() {
                return Err(io::Error::from_raw_os_error(libc::EAGAIN));
            }
            call.wait(Event::Turn)?;
        }
        call.has_turn = true;
        let mut writer = Writer(call);
        let result = body(&mut writer);
        // A writer in a loop would otherwise take the turn again before those it woke could run.
        if writer.end_turn() {
            gopark_runtime::yield_now();
        }
        result
    }

    /// As `call`, for a task. A write takes the writers' turn, but only for its system call.
    pub(crate) fn poll_call<T>(
        &self,
        direction: Direction,
        cx: &Context<'_>,
        mut op: impl FnMut(&V) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        forbid_synctest();
        let (waits, needs_turn) = (&self.inner.waits, direction == Direction::Write);
        loop {
            self.check_deadline(direction)?;
            let seen = waits.half(direction).edges();
            let event = if needs_turn && !waits.try_take_turn() {
                Event::Turn
            } else {
                let result = self.with(&mut op);
                if needs_turn {
                    waits.end_turn();
                }
                match result {
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    result => return Poll::Ready(result),
                }
                Event::Edge(direction, seen)
            };
            ready!(waits.wait_as_task(event, cx, Arc::strong_count(&self.inner)))?;
        }
    }

    /// As in Go, a call past its deadline fails even if it would not have had to wait.
    #[inline]
    fn check_deadline(&self, direction: Direction) -> io::Result<()> {
        let waits = &self.inner.waits;
        if has_passed(waits.half(direction).deadline()) {
            waits.slot.check_open()?;
            return Err(timeout_error());
        }
        Ok(())
    }

    /// Wakes all waiting calls. The descriptor is closed when the last system call has left it.
    pub(crate) fn close(&self) -> io::Result<()> {
        self.inner.waits.close().map(drop)
    }

    /// As `close`, and returns once the descriptor is closed. Must not be called from an `op`.
    #[inline(never)]
    pub(crate) fn close_and_wait(&self) -> io::Result<()> {
        self.close()?;
        let slot = &self.inner.waits.slot;
        if !slot.is_released() {
            let start = Instant::now();
            while !slot.is_released() && start.elapsed() < RELEASE_PATIENCE {
                thread::sleep(Duration::from_micros(20));
            }
        }
        Ok(())
    }

    #[cfg(gopark_loom)]
    pub(crate) fn listener(&self) -> &dyn gopark_runtime::plumbing::poller::Listener {
        &*self.inner.waits
    }

    /// Another handle.
    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        self.inner.waits.slot.check_open()?;
        Ok(Self {
            inner: Arc::clone(&self.inner),
            view: PhantomData,
        })
    }

    /// Sets the time after which calls, waiting ones included, fail with `TimedOut`.
    pub(crate) fn set_deadline(
        &self,
        direction: Direction,
        deadline: Option<Instant>,
    ) -> io::Result<()> {
        self.inner.waits.slot.check_open()?;
        let deadline = deadline.map_or(Nanos::NEVER, Nanos::from_instant);
        self.inner.waits.set_deadline(direction, deadline);
        Ok(())
    }

    /// Sets how long each later call waits before it fails with `WouldBlock`, as `SO_RCVTIMEO` does.
    pub(crate) fn set_timeout(
        &self,
        direction: Direction,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        self.inner.waits.slot.check_open()?;
        if timeout == Some(Duration::ZERO) {
            let message = "cannot set a 0 duration timeout; pass None to wait without a limit";
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        let nanos = timeout.map_or(0, |timeout| {
            timeout.as_nanos().try_into().unwrap_or(u64::MAX)
        });
        self.inner.timeouts[direction as usize].store(nanos, Ordering::Relaxed);
        Ok(())
    }

    /// What `set_timeout` chose.
    pub(crate) fn timeout(&self, direction: Direction) -> io::Result<Option<Duration>> {
        self.inner.waits.slot.check_open()?;
        Ok(self.inner.timeout(direction))
    }

    /// Makes calls fail with `WouldBlock` instead of waiting.
    pub(crate) fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.inner.waits.slot.check_open()?;
        self.inner.nonblocking.store(nonblocking, Ordering::Relaxed);
        Ok(())
    }
}

impl Inner {
    #[inline]
    fn timeout(&self, direction: Direction) -> Option<Duration> {
        let nanos = self.timeouts[direction as usize].load(Ordering::Relaxed);
        (nanos != 0).then(|| Duration::from_nanos(nanos))
    }
}

impl<V> AsFd for Descriptor<V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.waits.slot.lend()
    }
}

impl<V> AsRawFd for Descriptor<V> {
    fn as_raw_fd(&self) -> RawFd {
        self.inner.waits.slot.number()
    }
}

impl<V: View + fmt::Debug> fmt::Debug for Descriptor<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The formatter may park or close this descriptor, so it runs outside the visit.
        let text = self.with(|view| Ok(format!("{view:?}")));
        f.write_str(text.as_deref().unwrap_or("(closed)"))
    }
}

/// One call by the user, which may wait several times.
struct Call<'a, V> {
    descriptor: &'a Descriptor<V>,
    direction: Direction,
    site: Site,
    /// When the timeout runs out. It starts with the first wait.
    expiry: Nanos,
    has_turn: bool,
}

impl<'a, V: View> Call<'a, V> {
    #[inline]
    #[track_caller]
    fn begin(descriptor: &'a Descriptor<V>, direction: Direction) -> Self {
        forbid_synctest();
        checkpoint();
        let site = Location::caller();
        Self {
            descriptor,
            direction,
            site,
            expiry: Nanos::NEVER,
            has_turn: false,
        }
    }

    #[inline]
    fn check_deadline(&self) -> io::Result<()> {
        self.descriptor.check_deadline(self.direction)
    }

    #[inline]
    fn timed_out(&self) -> bool {
        has_passed(self.expiry)
    }

    /// Whether the call must report `WouldBlock` rather than wait.
    #[inline]
    fn is_out_of_time(&self) -> bool {
        self.descriptor.inner.nonblocking.load(Ordering::Relaxed) || self.timed_out()
    }

    #[inline]
    fn start_timeout(&mut self) {
        if let Some(timeout) = self.descriptor.inner.timeout(self.direction)
            && self.expiry == Nanos::NEVER
        {
            self.expiry = nanotime().after(timeout);
        }
    }

    #[inline]
    fn wait(&mut self, event: Event) -> io::Result<()> {
        self.start_timeout();
        let waits = &self.descriptor.inner.waits;
        let wait = || waits.wait(event, self.expiry, self.has_turn, self.site);
        if self.has_turn {
            on_abandon(|| _ = waits.end_turn(), wait)
        } else {
            wait()
        }
    }

    #[inline]
    fn repeat<T>(&mut self, mut op: impl FnMut(&V) -> io::Result<T>) -> io::Result<T> {
        loop {
            self.check_deadline()?;
            let seen = self.descriptor.inner.waits.half(self.direction).edges();
            match self.descriptor.with(&mut op) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && !self.is_out_of_time() => {
                    self.wait(Event::Edge(self.direction, seen))?;
                }
                result => return result,
            }
        }
    }
}

#[cold]
pub(crate) fn timeout_error() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "i/o timeout")
}

#[inline]
fn has_passed(time: Nanos) -> bool {
    time != Nanos::NEVER && time <= nanotime()
}

/// The sole writer of a descriptor, for as long as it lives.
pub(crate) struct Writer<'a, V: View>(Call<'a, V>);

impl<V: View> Writer<'_, V> {
    /// Repeats `op`, after each edge, until it does not fail with `WouldBlock`.
    #[inline]
    pub(crate) fn call<T>(&mut self, op: impl FnMut(&V) -> io::Result<T>) -> io::Result<T> {
        self.0.repeat(op)
    }

    /// Gives the next `call` a whole timeout of its own.
    #[inline]
    pub(crate) fn restart_timeout(&mut self) {
        self.0.expiry = Nanos::NEVER;
    }

    /// Returns whether a goroutine was waiting for the turn.
    #[inline]
    fn end_turn(&mut self) -> bool {
        std::mem::take(&mut self.0.has_turn) && self.0.descriptor.inner.waits.end_turn()
    }
}

impl<V: View> Drop for Writer<'_, V> {
    #[inline]
    fn drop(&mut self) {
        self.end_turn();
    }
}
