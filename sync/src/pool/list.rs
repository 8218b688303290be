//! The shared lists of a pool.

use std::cell::Cell;
use std::collections::VecDeque;

use gopark_runtime::plumbing::shim::{AtomicBool, Lock, Ordering};

/// Which list of any pool a thread with no P tries first. Threads get them in turn.
#[inline(never)]
pub(super) fn thread_index() -> usize {
    static NEXT: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
    thread_local!(static INDEX: Cell<Option<usize>> = const { Cell::new(None) });
    let index = (INDEX.get()).unwrap_or_else(|| NEXT.fetch_add(1, Ordering::Relaxed));
    INDEX.set(Some(index));
    index
}

/// Any number of items, oldest first.
pub(super) struct List<T> {
    /// Lets a search pass an empty list without locking it. Written under the lock.
    /// `Relaxed`, as the lock orders the items, and a tick does not go by this.
    has_items: AtomicBool,
    items: Lock<VecDeque<T>>,
}

impl<T> List<T> {
    pub(super) fn new() -> Self {
        List {
            has_items: AtomicBool::new(false),
            items: Lock::new(VecDeque::new()),
        }
    }

    /// `f` must not drop an item.
    pub(super) fn with<R>(&self, f: impl FnOnce(&mut VecDeque<T>) -> R) -> R {
        let mut items = self.items.lock();
        let result = f(&mut items);
        self.has_items.store(!items.is_empty(), Ordering::Relaxed);
        result
    }

    /// Takes the item that is likeliest to be in the cache still.
    pub(super) fn take_newest(&self) -> Option<T> {
        self.take(VecDeque::pop_back)
    }

    /// Takes the item that the list's own P will miss least.
    pub(super) fn take_oldest(&self) -> Option<T> {
        self.take(VecDeque::pop_front)
    }

    fn take(&self, pop: impl FnOnce(&mut VecDeque<T>) -> Option<T>) -> Option<T> {
        if self.has_items.load(Ordering::Relaxed) {
            self.with(pop)
        } else {
            None
        }
    }
}
