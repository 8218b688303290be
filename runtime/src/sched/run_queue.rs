//! The queues of runnable goroutines: a bounded ring for each P, and one global queue.
//!
//! The ring is not a `crossbeam_deque::Worker`, because stealing from one or growing it collects
//! the whole process's crossbeam-epoch garbage. That runs other crates' destructors in the middle
//! of the scheduler, where they can neither wake, park nor panic.

use std::ptr::NonNull;

use super::goroutine::{Goroutine, Runnable};
use crate::ground::shim::deque::{Injector, Steal, Worker};
use crate::ground::shim::{self, AtomicPtr, AtomicU64, Ordering::*};

/// First in, first out. Only its owner adds to it, and anyone may take.
///
/// A taker reads the slots that it wants and then claims them by advancing `head`. The owner
/// reuses a slot only after it has seen that, so a claim that succeeds has read the right values.
/// The indexes never wrap.
pub(super) struct LocalQueue {
    head: AtomicU64,
    tail: AtomicU64,
    /// How many must have left for the first that was overtaken to be among them. Only the owner
    /// writes it, and it guards nothing, so a model need not follow it.
    overtaken_until: std::sync::atomic::AtomicU64,
    slots: [AtomicPtr<Goroutine>; Self::CAPACITY],
}

impl Default for LocalQueue {
    fn default() -> Self {
        Self {
            head: AtomicU64::new(0),
            tail: AtomicU64::new(0),
            overtaken_until: 0.into(),
            slots: std::array::from_fn(|_| AtomicPtr::default()),
        }
    }
}

impl LocalQueue {
    /// When it is full, its older half moves to the global queue. That keeps a tree of goroutines
    /// from being run breadth first, with a stack held for every inner node.
    pub(super) const CAPACITY: usize = 256;

    #[inline]
    fn slot(&self, index: u64) -> &AtomicPtr<Goroutine> {
        &self.slots[index as usize % Self::CAPACITY]
    }

    /// The head and the length. In this order, the tail is no older than the head's last taker saw.
    #[inline]
    fn front(&self) -> (u64, usize) {
        let head = self.head.load(Acquire);
        let len = (self.tail.load(Acquire) - head) as usize;
        (head, len)
    }

    /// How many are yet to leave before one that was overtaken has.
    pub(super) fn urgent(&self) -> u64 {
        (self.overtaken_until.load(Relaxed)).saturating_sub(self.head.load(Relaxed))
    }

    /// For the owner.
    pub(super) fn set_urgent(&self, count: u64) {
        (self.overtaken_until).store(self.head.load(Relaxed) + count, Relaxed);
    }

    /// How many have ever joined it.
    pub(super) fn pushed(&self) -> u64 {
        self.tail.load(Relaxed)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.front().1.min(Self::CAPACITY)
    }

    /// # Safety
    /// Only for the queue's one owner.
    #[inline]
    pub(super) unsafe fn push(&self, goroutine: Runnable, global: &GlobalQueue) {
        let tail = self.tail.load(Relaxed);
        if tail - self.head.load(Acquire) >= Self::CAPACITY as u64 {
            // Those that were let ahead must not be sent to the back of a longer queue.
            if self.urgent() > 0 {
                return global.push(goroutine);
            }
            self.spill(global);
        }
        (self.slot(tail)).store(goroutine.into_raw().as_ptr(), Relaxed);
        self.tail.store(tail + 1, Release);
    }

    #[cold]
    fn spill(&self, global: &GlobalQueue) {
        let older = std::iter::from_fn(|| self.pop()).take(Self::CAPACITY / 2);
        older.for_each(|goroutine| global.push(goroutine));
    }

    /// If it gives a goroutine, its last write was a `SeqCst` read-modify-write.
    #[inline]
    pub(super) fn pop(&self) -> Option<Runnable> {
        self.take(|_, _| 1).map(|(goroutine, _)| goroutine)
    }

    /// Moves the older half of `victim` here, but for the first of it. Returns that one, and how
    /// many there were.
    ///
    /// # Safety
    /// Only for the owner of `self`, which must be empty.
    pub(super) unsafe fn steal_half(&self, victim: &Self) -> Option<(Runnable, usize)> {
        let tail = self.tail.load(Relaxed);
        let (first, count) = victim.take(|head, len| {
            let count = len.min(Self::CAPACITY).div_ceil(2);
            for (from, to) in (head + 1..head + count as u64).zip(tail..) {
                (self.slot(to)).store(victim.slot(from).load(Relaxed), Relaxed);
            }
            count
        })?;
        if count > 1 {
            self.tail.store(tail + count as u64 - 1, Release);
        }
        Some((first, count))
    }

    /// Claims as many as `copy` says, given the head and the length, and returns the first. `copy`
    /// is for the rest, and what it read counts only if this is its last call.
    #[inline]
    fn take(&self, copy: impl Fn(u64, usize) -> usize) -> Option<(Runnable, usize)> {
        loop {
            let (head, len @ 1..) = self.front() else {
                return None;
            };
            let (first, count) = (self.slot(head).load(Relaxed), copy(head, len));
            let claim = (self.head).compare_exchange(head, head + count as u64, SeqCst, Relaxed);
            if claim.is_ok() {
                // SAFETY: the slot held what `into_raw` gave, and nobody else has claimed it.
                return Some((
                    unsafe { Runnable::from_raw(NonNull::new_unchecked(first)) },
                    count,
                ));
            }
        }
    }
}

/// Runnable goroutines that belong to no P.
pub(crate) struct GlobalQueue {
    queue: Injector<Runnable>,
    /// Those that have waited their turn elsewhere, and go first. A model is spared the steps.
    overdue: Option<Injector<Runnable>>,
}

impl Default for GlobalQueue {
    fn default() -> Self {
        Self {
            queue: Injector::new(),
            overdue: (!shim::IS_MODEL).then(Injector::new),
        }
    }
}

impl GlobalQueue {
    pub(crate) fn push(&self, goroutine: Runnable) {
        self.queue.push(goroutine);
    }

    pub(super) fn push_overdue(&self, goroutine: Runnable) {
        self.overdue.as_ref().unwrap_or(&self.queue).push(goroutine);
    }

    pub(crate) fn pop(&self) -> Option<Runnable> {
        self.pop_overdue().or_else(|| pop_from(&self.queue))
    }

    pub(super) fn pop_overdue(&self) -> Option<Runnable> {
        pop_from(self.overdue.as_ref()?)
    }

    /// Takes up to `limit`, in one step. Returns the first, and leaves the rest in `batch`.
    pub(super) fn pop_batch(&self, batch: &Batch, limit: usize) -> Option<Runnable> {
        let limit = limit.min(Batch::CAPACITY);
        (self.pop_overdue())
            .or_else(|| settle(|| self.queue.steal_batch_with_limit_and_pop(&batch.0, limit)))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.overdue.as_ref().is_none_or(Injector::is_empty)
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len() + self.overdue.as_ref().map_or(0, Injector::len)
    }
}

fn pop_from(queue: &Injector<Runnable>) -> Option<Runnable> {
    (!queue.is_empty()).then(|| settle(|| queue.steal()))?
}

/// Goroutines on their way from the global queue to a local one.
pub(super) struct Batch(Worker<Runnable>);

impl Batch {
    /// A `Worker` starts with room for this many, so it never grows.
    const CAPACITY: usize = 64;

    pub(super) fn new() -> Self {
        Self(Worker::new_fifo())
    }

    pub(super) fn pop(&self) -> Option<Runnable> {
        self.0.pop()
    }
}

/// A lost race says nothing about whether the queue is empty.
fn settle<T>(mut steal: impl FnMut() -> Steal<T>) -> Option<T> {
    loop {
        match steal() {
            Steal::Success(item) => return Some(item),
            Steal::Empty => return None,
            Steal::Retry => shim::spin_loop(),
        }
    }
}
