//! A stand-in for crossbeam's queue, whose own algorithm is not what the models check.
//!
//! It orders an item's push before its pop and nothing else, and its length may be read stale. So
//! a protocol that passes does not lean on the fences that crossbeam happens to contain.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard};

pub(crate) use crossbeam_deque::Steal;

use super::AtomicUsize;

/// Both kinds of handle.
pub(crate) struct Queue<T>(Arc<Items<T>>);

pub(crate) type Injector<T> = Queue<T>;
pub(crate) type Worker<T> = Queue<T>;

struct Items<T> {
    len: AtomicUsize,
    /// Unknown to loom. It changes in the same step as `len`.
    values: Mutex<VecDeque<T>>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self(Arc::new(Items {
            len: AtomicUsize::new(0),
            values: Mutex::default(),
        }))
    }
}

impl<T> Queue<T> {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(crate) fn new_fifo() -> Self {
        Self::default()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len.load(Acquire)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn push(&self, value: T) {
        self.append(VecDeque::from([value]));
    }

    pub(crate) fn pop(&self) -> Option<T> {
        self.take_half(1).pop_front()
    }

    pub(crate) fn steal(&self) -> Steal<T> {
        self.pop().map_or(Steal::Empty, Steal::Success)
    }

    /// As in crossbeam, the batch is for a moment in neither queue.
    pub(crate) fn steal_batch_with_limit_and_pop(&self, thief: &Self, limit: usize) -> Steal<T> {
        let mut batch = self.take_half(limit);
        let first = batch.pop_front();
        if !batch.is_empty() {
            thief.append(batch);
        }
        first.map_or(Steal::Empty, Steal::Success)
    }

    fn append(&self, mut batch: VecDeque<T>) {
        self.0.len.fetch_add(batch.len(), Release);
        self.values().append(&mut batch);
    }

    fn take_half(&self, limit: usize) -> VecDeque<T> {
        let share = |len: usize| len.div_ceil(2).min(limit);
        let take = |len| (len > 0).then(|| len - share(len));
        let taken = self.0.len.fetch_update(Acquire, Acquire, take);
        self.values().drain(..taken.map_or(0, share)).collect()
    }

    fn values(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.0.values.lock().expect("a panic ends the process")
    }
}
