//! One direction of a pipe.
//!
//! A write leaves a copy of its bytes here, waits until they have been read, and takes back what is
//! left if it has to give up. A polled write may never be polled again, so it is over once its
//! bytes are here, and a flush does the waiting.
//!
//! Everything is under one lock. Each change wakes all who wait, and they look again.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::{self, MaybeUninit};
use std::ptr::NonNull;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Instant;

use gopark_runtime::plumbing::shim::{Guard, Lock};
use gopark_runtime::plumbing::{
    Alarm, Nanos, Scheduled, Site, Trigger, WaitReason, nanotime, on_abandon, park, schedule,
};

use crate::fd::{Direction, Node, Queue, Task, closed_error, timeout_error};

/// The most that a polled write takes.
const CHUNK: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Flow(Lock<State>);

#[derive(Default)]
struct State {
    unread: VecDeque<u8>,
    /// A `write` waits for `unread` to be read. Until it has ended, no other starts.
    has_writer: bool,
    is_shut_down: bool,
    /// The reader's and the writer's.
    sides: [Side; 2],
    waiters: Queue,
    /// Rings no later than the deadline of any of them.
    timer: Option<(Nanos, Scheduled)>,
}

#[derive(Default)]
struct Side {
    is_closed: bool,
    deadline: Option<Nanos>,
}

/// The result of a call, or `None` if it has to wait.
type Step<T> = Option<io::Result<T>>;

impl State {
    fn side(&mut self, direction: Direction) -> &mut Side {
        &mut self.sides[direction as usize]
    }

    fn check_open(&mut self, direction: Direction) -> io::Result<()> {
        match self.side(direction).is_closed {
            true => Err(closed_error()),
            false => Ok(()),
        }
    }

    /// As with sockets, a call past its deadline fails even if it would not have had to wait.
    fn check(&mut self, direction: Direction) -> io::Result<()> {
        self.check_open(direction)?;
        match self.side(direction).deadline {
            Some(deadline) if deadline <= nanotime() => Err(timeout_error()),
            _ => Ok(()),
        }
    }

    fn check_writable(&mut self) -> io::Result<()> {
        self.check(Direction::Write)?;
        if self.side(Direction::Read).is_closed || self.is_shut_down {
            let message = "write on a pipe that is closed at the other end, or shut down";
            return Err(io::Error::new(ErrorKind::BrokenPipe, message));
        }
        Ok(())
    }

    fn read(&mut self, buf: &mut [MaybeUninit<u8>]) -> Step<usize> {
        if let Err(error) = self.check(Direction::Read) {
            return Some(Err(error));
        }
        let is_over = self.side(Direction::Write).is_closed || self.is_shut_down;
        // A write that `close` has ended is about to take its bytes back.
        if buf.is_empty() || (is_over && (self.has_writer || self.unread.is_empty())) {
            return Some(Ok(0));
        }
        let (unread, _) = self.unread.as_slices();
        let count = unread.len().min(buf.len());
        buf[..count].write_copy_of_slice(&unread[..count]);
        self.unread.drain(..count);
        (count > 0).then_some(Ok(count))
    }

    /// Moves `bytes` here, once the last write has been read.
    fn offer(&mut self, bytes: &mut Vec<u8>) -> Step<usize> {
        match self.check_writable() {
            Err(error) => Some(Err(error)),
            Ok(()) if bytes.is_empty() => Some(Ok(0)),
            Ok(()) if self.has_writer || !self.unread.is_empty() => None,
            Ok(()) => {
                self.unread = mem::take(bytes).into();
                Some(Ok(self.unread.len()))
            }
        }
    }

    fn flush(&mut self) -> Step<()> {
        match self.unread.is_empty() {
            true => Some(Ok(())),
            false => self.check_writable().err().map(Err),
        }
    }

    /// Ends a `write`, and returns how many of its bytes were not read.
    fn take_back(&mut self) -> usize {
        self.has_writer = false;
        mem::take(&mut self.unread).len()
    }
}

/// Releases the lock after a change.
fn wake_all(mut state: Guard<'_, State>) {
    let (waiters, timer) = (mem::take(&mut state.waiters), state.timer.take());
    drop(state);
    drop(timer);
    waiters.wake_all();
}

impl Flow {
    pub(super) fn read(
        self: &Arc<Self>,
        buf: &mut [MaybeUninit<u8>],
        site: Site,
    ) -> io::Result<usize> {
        self.wait_for(Direction::Read, site, |state| state.read(buf))
    }

    /// Returns how many bytes were read, and why if that is not all.
    pub(super) fn write(
        self: &Arc<Self>,
        mut bytes: Vec<u8>,
        site: Site,
    ) -> (usize, io::Result<()>) {
        let offered = self.wait_for(Direction::Write, site, |state| {
            let offered = state.offer(&mut bytes)?;
            state.has_writer |= matches!(offered, Ok(1..));
            Some(offered)
        });
        let Ok(mut count @ 1..) = offered else {
            return (0, offered.map(drop));
        };
        let undo = || {
            self.0.lock().take_back();
            self.wake();
        };
        let result = on_abandon(undo, || {
            self.wait_for(Direction::Write, site, |state| {
                state.flush().inspect(|_| count -= state.take_back())
            })
        });
        (count, result)
    }

    pub(super) fn poll_read(
        self: &Arc<Self>,
        cx: &Context<'_>,
        buf: &mut [MaybeUninit<u8>],
    ) -> Poll<io::Result<usize>> {
        self.poll(Direction::Read, cx, |state| state.read(buf))
    }

    pub(super) fn poll_write(
        self: &Arc<Self>,
        cx: &Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut bytes = Vec::new();
        for buf in bufs {
            bytes.extend_from_slice(&buf[..buf.len().min(CHUNK - bytes.len())]);
        }
        self.poll(Direction::Write, cx, |state| state.offer(&mut bytes))
    }

    pub(super) fn poll_flush(self: &Arc<Self>, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Direction::Write, cx, State::flush)
    }

    /// The reader gets what a polled write has left, and then the end.
    pub(super) fn shut_down(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.check_open(Direction::Write)?;
        state.is_shut_down = true;
        wake_all(state);
        Ok(())
    }

    pub(super) fn set_deadline(
        &self,
        direction: Direction,
        deadline: Option<Instant>,
    ) -> io::Result<()> {
        let mut state = self.0.lock();
        state.check_open(direction)?;
        state.side(direction).deadline = deadline.map(Nanos::from_instant);
        wake_all(state);
        Ok(())
    }

    /// Must be followed by [`Flow::wake`].
    pub(super) fn close(&self, direction: Direction) -> io::Result<()> {
        let mut state = self.0.lock();
        state.check_open(direction)?;
        state.side(direction).is_closed = true;
        Ok(())
    }

    pub(super) fn wake(&self) {
        wake_all(self.0.lock());
    }

    /// Takes the step, or else returns with the lock held and the timer set.
    fn attempt<T>(
        self: &Arc<Self>,
        direction: Direction,
        step: impl FnOnce(&mut State) -> Step<T>,
    ) -> Result<io::Result<T>, Guard<'_, State>> {
        let mut state = self.0.lock();
        let before = (state.unread.len(), state.has_writer);
        if let Some(result) = step(&mut state) {
            if before != (state.unread.len(), state.has_writer) {
                wake_all(state);
            }
            return Ok(result);
        }
        if let Some(deadline) = state.side(direction).deadline
            && state.timer.as_ref().is_none_or(|timer| deadline < timer.0)
        {
            let alarm: Weak<Self> = Arc::downgrade(self);
            state.timer = Some((deadline, schedule(deadline, Trigger::Heard(alarm))));
        }
        Err(state)
    }

    fn wait_for<T>(
        self: &Arc<Self>,
        direction: Direction,
        site: Site,
        mut step: impl FnMut(&mut State) -> Step<T>,
    ) -> io::Result<T> {
        loop {
            let mut state = match self.attempt(direction, &mut step) {
                Ok(result) => return result,
                Err(state) => state,
            };
            let node = Node::default();
            let node = NonNull::from(&node);
            // SAFETY: the commit step only links the node and unlocks. The node stays on this
            // stack, untouched, until the wake-up that it holds is used.
            unsafe {
                park(WaitReason::Io, site, move |wakeup| {
                    state.waiters.push(node, wakeup);
                    drop(state);
                });
            }
        }
    }

    fn poll<T>(
        self: &Arc<Self>,
        direction: Direction,
        cx: &Context<'_>,
        step: impl FnOnce(&mut State) -> Step<T>,
    ) -> Poll<io::Result<T>> {
        let task = Task::new(cx);
        let mut state = match self.attempt(direction, step) {
            Ok(result) => return Poll::Ready(result),
            Err(state) => state,
        };
        // Each of the two ends is polled by one task at a time.
        let displaced = state.waiters.push_task(task, 2);
        drop(state);
        displaced.finish();
        Poll::Pending
    }
}

impl Alarm for Flow {
    fn ring(&self) {
        self.wake();
    }
}
