//! What the calls on one descriptor wait for, and what wakes them.
//!
//! # Why no wake-up is lost
//!
//! The poller reports edges, and each direction counts them. A call reads the count *before* its
//! system call. If that would block, the call parks only if, under the lock, the count is
//! unchanged, the descriptor is open and its time is not up. An edge, `close`, a new deadline and
//! the timer each make their change and then empty the queues under the same lock, so the waiter
//! either sees the change or is in a queue that gets emptied.
//!
//! A goroutine registers the descriptor with its own runtime before it parks, and a fresh
//! registration reports what is ready already. So a waiter never depends on another runtime's poller.
//! Everyone in a queue is woken and looks again, so a waiter whose runtime is gone swallows nothing.
//!
//! A plain thread needs no edges, since `poll(2)` reports levels. Where a goroutine would join a
//! queue, it leaves a [`ThreadWaker`].
//!
//! A task waits as a goroutine does, with its waker in the queue. If no goroutine polls it, the
//! descriptor is registered with the [`reactor`]. A task may outlive the runtime that polled it, so
//! a poller reports an edge as it closes.

use std::ptr::NonNull;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::{io, mem};

use gopark_runtime::plumbing::poller::{self, Listener, Readiness, Registration};
use gopark_runtime::plumbing::shim::{AtomicBool, AtomicU8, AtomicU64, Lock, Ordering};
use gopark_runtime::plumbing::{
    Alarm, Caller, Nanos, Scheduled, Site, Trigger, caller, nanotime, schedule,
};

use super::queue::{Node, Queue, Task};
use super::reactor;
use super::slot::{Slot, Visit};
use super::waker::ThreadWaker;

/// Nobody is writing.
const FREE: u8 = 0;
/// A writer has the turn.
const TAKEN: u8 = 1;
/// A writer has the turn, and must take the lock when it ends.
const WATCHED: u8 = 2;

/// One of the two halves of a descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// Reading, receiving and accepting.
    Read,
    /// Writing, sending and connecting.
    Write,
}

#[derive(Clone, Copy)]
pub(super) enum Event {
    /// An edge after this many.
    Edge(Direction, u64),
    /// The end of another writer's turn.
    Turn,
}

pub(super) struct Half {
    /// Written under the lock.
    edges: AtomicU64,
    /// Written under the lock.
    deadline: AtomicU64,
}

impl Half {
    fn new() -> Self {
        Self {
            edges: AtomicU64::new(0),
            deadline: AtomicU64::new(Nanos::NEVER.to_bits()),
        }
    }

    /// Pairs with the store in `count_edge`: whoever sees an edge also sees its hang-up.
    #[inline]
    pub(super) fn edges(&self) -> u64 {
        self.edges.load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn deadline(&self) -> Nanos {
        Nanos::from_bits(self.deadline.load(Ordering::Relaxed))
    }

    fn count_edge(&self) {
        self.edges.store(self.edges() + 1, Ordering::Release);
    }
}

#[derive(Default)]
struct Waiters {
    readers: Queue,
    writers: Queue,
    next_writers: Queue,
    threads: Vec<Arc<ThreadWaker>>,
    /// Rings no later than any parked goroutine's time is up. It is left running when a wait ends,
    /// so a deadline that keeps being pushed back costs one timer per expiry, not one per wait.
    timer: Option<(Nanos, Scheduled)>,
    /// One for each runtime whose goroutines have waited here.
    registrations: Vec<Arc<Registration>>,
    reactor: Option<reactor::Registration>,
    /// The runtime of the writer that has the turn, once it has parked. In a forked child that
    /// writer is gone without having been abandoned.
    turn_holder: Option<Arc<Registration>>,
}

impl Waiters {
    fn rings_by(&self, limit: Nanos) -> bool {
        self.timer.as_ref().map_or(Nanos::NEVER, |timer| timer.0) <= limit
    }

    fn wake_threads(&self) {
        self.threads.iter().for_each(|thread| thread.wake());
    }

    #[inline]
    fn queue(&mut self, event: Event) -> &mut Queue {
        match event {
            Event::Edge(Direction::Read, _) => &mut self.readers,
            Event::Edge(Direction::Write, _) => &mut self.writers,
            Event::Turn => &mut self.next_writers,
        }
    }

    fn take_queues(&mut self) -> [Queue; 3] {
        [&mut self.readers, &mut self.writers, &mut self.next_writers].map(mem::take)
    }
}

pub(super) struct Waits {
    pub(super) slot: Slot,
    halves: [Half; 2],
    hung_up: AtomicBool,
    turn: AtomicU8,
    /// The serial number of the one [`DeadlineTimer`] that counts. Written under the lock.
    timer_serial: AtomicU64,
    waiters: Lock<Waiters>,
}

impl Waits {
    pub(super) fn new(slot: Slot) -> Self {
        Self {
            slot,
            halves: [Half::new(), Half::new()],
            hung_up: AtomicBool::new(false),
            turn: AtomicU8::new(FREE),
            timer_serial: AtomicU64::new(0),
            waiters: Lock::new(Waiters::default()),
        }
    }

    #[inline]
    pub(super) fn half(&self, direction: Direction) -> &Half {
        &self.halves[direction as usize]
    }

    /// Whether a direction has closed or failed, which an empty queue does not rule out.
    #[inline]
    pub(super) fn is_hung_up(&self) -> bool {
        self.hung_up.load(Ordering::Relaxed)
    }

    pub(super) fn set_deadline(&self, direction: Direction, deadline: Nanos) {
        let mut waiters = self.waiters.lock();
        let half = self.half(direction);
        let sooner = deadline < half.deadline();
        half.deadline.store(deadline.to_bits(), Ordering::Relaxed);
        // Waiters find out about a later deadline when the old one wakes them.
        if sooner {
            waiters.wake_threads();
            if !waiters.rings_by(deadline) {
                let queues = waiters.take_queues();
                drop(waiters);
                queues.into_iter().for_each(Queue::wake_all);
            }
        }
    }

    /// Refuses new calls, deregisters and wakes everyone. The descriptor outlives the result.
    pub(super) fn close(&self) -> io::Result<Visit<'_>> {
        let visit = self.slot.close()?;
        let mut waiters = self.waiters.lock();
        waiters.wake_threads();
        let queues = waiters.take_queues();
        let registrations = (
            mem::take(&mut waiters.registrations),
            waiters.turn_holder.take(),
            waiters.reactor.take(),
        );
        let timer = waiters.timer.take();
        self.retire_timer();
        drop(waiters);
        drop((registrations, timer));
        queues.into_iter().for_each(Queue::wake_all);
        Ok(visit)
    }

    #[inline]
    pub(super) fn try_take_turn(&self) -> bool {
        (self
            .turn
            .compare_exchange(FREE, TAKEN, Ordering::Acquire, Ordering::Relaxed))
        .is_ok()
    }

    /// Returns whether a goroutine was waiting for the turn.
    #[inline]
    pub(super) fn end_turn(&self) -> bool {
        let unwatched =
            self.turn
                .compare_exchange(TAKEN, FREE, Ordering::Release, Ordering::Relaxed);
        unwatched.is_err() && self.end_watched_turn()
    }

    #[cold]
    fn end_watched_turn(&self) -> bool {
        let mut waiters = self.waiters.lock();
        self.turn.store(FREE, Ordering::Release);
        waiters.turn_holder = None;
        waiters.wake_threads();
        let queue = mem::take(&mut waiters.next_writers);
        drop(waiters);
        let awaited = queue.has_goroutines();
        queue.wake_all();
        awaited
    }

    /// Makes the turn's holder wake us when it is done. Returns false if the turn is free.
    fn watch_turn(&self, waiters: &mut Waiters) -> bool {
        if waiters
            .turn_holder
            .take_if(|holder| holder.is_inherited())
            .is_some()
        {
            self.turn.store(FREE, Ordering::Release);
        }
        self.turn
            .compare_exchange(TAKEN, WATCHED, Ordering::Relaxed, Ordering::Relaxed)
            != Err(FREE)
    }

    /// Waits for `event`, `close`, the deadline or `expiry`. May return early: the caller looks again.
    ///
    /// `has_turn` says that the caller holds the writers' turn.
    pub(super) fn wait(
        self: &Arc<Self>,
        event: Event,
        expiry: Nanos,
        has_turn: bool,
        site: Site,
    ) -> io::Result<()> {
        if caller() == Caller::Thread {
            return self.wait_as_thread(event, expiry);
        }
        let mut waiters = self.waiters.lock();
        self.slot.check_open()?;
        match event {
            Event::Turn if !self.watch_turn(&mut waiters) => return Ok(()),
            Event::Turn => {}
            Event::Edge(direction, seen) if self.half(direction).edges() != seen => return Ok(()),
            Event::Edge(..) => {
                let index = self.registration(&mut waiters)?;
                if has_turn {
                    waiters.turn_holder = Some(Arc::clone(&waiters.registrations[index]));
                    self.turn.store(WATCHED, Ordering::Relaxed);
                }
            }
        }
        self.set_timer(&mut waiters, self.limit(event, expiry));
        let node = Node::default();
        let node = NonNull::from(&node);
        // SAFETY: the commit step only links the node and unlocks. The node stays on this stack,
        // untouched, until the wake-up that it holds is used.
        unsafe {
            poller::park(site, move |wakeup| {
                waiters.queue(event).push(node, wakeup);
                drop(waiters);
            });
        }
        Ok(())
    }

    /// As `wait`, for a task on a descriptor with so many `handles`. `Ready` means: look again.
    #[inline(never)]
    pub(super) fn wait_as_task(
        self: &Arc<Self>,
        event: Event,
        cx: &Context<'_>,
        handles: usize,
    ) -> Poll<io::Result<()>> {
        let mut task = Task::new(cx);
        let mut waiters = self.waiters.lock();
        self.slot.check_open()?;
        match event {
            Event::Turn if !self.watch_turn(&mut waiters) => return Poll::Ready(Ok(())),
            Event::Turn => {}
            Event::Edge(direction, seen) if self.half(direction).edges() != seen => {
                return Poll::Ready(Ok(()));
            }
            Event::Edge(..) if caller() == Caller::Thread => {
                if (waiters.reactor.as_ref()).is_none_or(reactor::Registration::is_inherited) {
                    // As in `register`, this visit is never the last one.
                    let visit = self.slot.visit()?;
                    let listener = Arc::downgrade(self) as Weak<dyn Listener>;
                    waiters.reactor = Some(reactor::register(visit.fd(), listener)?);
                }
            }
            Event::Edge(..) => {
                let index = self.registration(&mut waiters)?;
                task.counted = Some(waiters.registrations[index].count_waiter());
            }
        }
        self.set_timer(&mut waiters, self.limit(event, Nanos::NEVER));
        let displaced = waiters.queue(event).push_task(task, handles);
        drop(waiters);
        displaced.finish();
        Poll::Pending
    }

    /// Sees to it that the queues are emptied by `limit`.
    #[inline]
    fn set_timer(self: &Arc<Self>, waiters: &mut Waiters, limit: Nanos) {
        if !waiters.rings_by(limit) {
            let timer = Arc::new(DeadlineTimer {
                waits: Arc::downgrade(self),
                serial: self.retire_timer(),
            });
            waiters.timer = Some((limit, schedule(limit, Trigger::Chore(timer))));
        }
    }

    #[cold]
    #[inline(never)]
    fn wait_as_thread(&self, event: Event, expiry: Nanos) -> io::Result<()> {
        let visit = self.slot.visit()?;
        let waker = Arc::new(ThreadWaker::new());
        let mut waiters = self.waiters.lock();
        self.slot.check_open()?;
        let watched = match event {
            Event::Turn if !self.watch_turn(&mut waiters) => return Ok(()),
            Event::Turn => None,
            Event::Edge(direction, _) => Some((visit.fd(), direction)),
        };
        let limit = self.limit(event, expiry);
        waiters.threads.push(Arc::clone(&waker));
        drop(waiters);
        let result = waker.wait(watched, limit.since(nanotime()));
        self.waiters
            .lock()
            .threads
            .retain(|other| !Arc::ptr_eq(other, &waker));
        result
    }

    /// When a wait must end. Call under the lock.
    fn limit(&self, event: Event, expiry: Nanos) -> Nanos {
        let direction = match event {
            Event::Edge(direction, _) => direction,
            Event::Turn => Direction::Write,
        };
        expiry.min(self.half(direction).deadline())
    }

    /// Makes the current timer harmless, and returns the next one's serial. Call under the lock.
    fn retire_timer(&self) -> u64 {
        let next = self.timer_serial.load(Ordering::Relaxed) + 1;
        self.timer_serial.store(next, Ordering::Relaxed);
        next
    }

    /// The index of the registration with the caller's runtime, which is made if need be.
    #[inline]
    fn registration(self: &Arc<Self>, waiters: &mut Waiters) -> io::Result<usize> {
        match waiters.registrations.iter().position(|r| r.serves_caller()) {
            Some(index) => Ok(index),
            None => self.register(waiters),
        }
    }

    /// Registers with the caller's runtime, and returns the registration's index.
    #[cold]
    fn register(self: &Arc<Self>, waiters: &mut Waiters) -> io::Result<usize> {
        // This visit is never the last one: `close` holds its own until it has had the lock.
        let visit = self.slot.visit()?;
        waiters
            .registrations
            .retain(|registration| !registration.is_closed());
        let listener = Arc::downgrade(self) as Weak<dyn Listener>;
        waiters
            .registrations
            .push(Arc::new(poller::register(visit.fd(), listener)?));
        Ok(waiters.registrations.len() - 1)
    }
}

impl Listener for Waits {
    fn ready(&self, readiness: Readiness) {
        let (mut readers, mut writers) = <(Queue, Queue)>::default();
        let mut waiters = self.waiters.lock();
        if readiness.hangup {
            self.hung_up.store(true, Ordering::Relaxed);
        }
        if readiness.read || readiness.hangup {
            self.half(Direction::Read).count_edge();
            readers = mem::take(&mut waiters.readers);
        }
        if readiness.write || readiness.hangup {
            self.half(Direction::Write).count_edge();
            writers = mem::take(&mut waiters.writers);
        }
        drop(waiters);
        writers.wake_all();
        readers.wake_all();
    }
}

/// The timer behind deadlines and timeouts.
///
/// It is a chore, since it outlasts the waits that it was set for and must not hide a deadlock.
/// A chore is dropped unrung with its runtime, so dropping it rings too: waiters from other
/// runtimes then set a timer of their own.
struct DeadlineTimer {
    waits: Weak<Waits>,
    serial: u64,
}

impl Alarm for DeadlineTimer {
    /// Those whose time is not up park again and set the timer anew, so an early ring is harmless.
    fn ring(&self) {
        // Checked without the lock, under which a retired timer may be dropped.
        let is_current =
            |waits: &Arc<Waits>| waits.timer_serial.load(Ordering::Relaxed) == self.serial;
        let Some(waits) = self.waits.upgrade().filter(is_current) else {
            return;
        };
        let mut waiters = waits.waiters.lock();
        waits.retire_timer();
        let (timer, queues) = (waiters.timer.take(), waiters.take_queues());
        drop(waiters);
        drop(timer);
        queues.into_iter().for_each(Queue::wake_all);
    }
}

impl Drop for DeadlineTimer {
    fn drop(&mut self) {
        self.ring();
    }
}
