//! One P's share of a pool.

use std::cell::{Cell, UnsafeCell};
use std::collections::VecDeque;

use gopark_runtime::plumbing::shim::{AtomicBool, AtomicU8, Lock, Ordering};
use gopark_runtime::plumbing::{proc_index, random};

thread_local!(static HOME: Cell<Option<usize>> = const { Cell::new(None) });

/// Which share of any pool the calling thread tries first.
///
/// It starts as the number of the thread's P. That number is not the thread's alone: plain threads
/// have none, other runtimes reuse it, and a thread that the monitor relieved goes on beside its
/// successor. So a thread that runs into another moves, until each has a share to itself.
#[inline(never)]
pub(super) fn home() -> usize {
    #[cold]
    fn first_home() -> usize {
        let home = proc_index().unwrap_or_else(|| random() as usize);
        HOME.set(Some(home));
        home
    }
    HOME.get().unwrap_or_else(first_home)
}

#[cold]
#[inline(never)]
fn move_home() {
    HOME.set(Some(random() as usize));
}

const EMPTY: u8 = 0;
const FULL: u8 = 1;
/// A thread is moving the item in or out. Others go elsewhere rather than wait.
const BUSY: u8 = 2;

/// Room for one item, at the cost of one atomic instruction a visit.
///
/// Go's private slot needs none, since only its P touches it. Ours may be another thread's
/// [`home`] too, and is emptied by the ageing timer.
pub(super) struct Slot<T> {
    state: AtomicU8,
    /// Belongs to the thread that made `state` `BUSY`.
    item: UnsafeCell<Option<T>>,
}

// SAFETY: the item is moved from thread to thread, and never shared.
unsafe impl<T: Send> Sync for Slot<T> {}

impl<T> Slot<T> {
    pub(super) fn new() -> Self {
        Slot {
            state: AtomicU8::new(EMPTY),
            item: UnsafeCell::new(None),
        }
    }

    /// Gives the item back if there is no room.
    #[inline]
    pub(super) fn put(&self, item: T) -> Result<(), T> {
        if !self.claim(EMPTY) {
            return Err(item);
        }
        // SAFETY: the claim makes the cell ours. It holds `None`, so nothing is leaked.
        unsafe { self.item.get().write(Some(item)) };
        self.state.store(FULL, Ordering::Release);
        Ok(())
    }

    #[inline]
    pub(super) fn take(&self) -> Option<T> {
        if !self.claim(FULL) {
            return None;
        }
        // SAFETY: the claim makes the cell ours.
        let item = unsafe { (*self.item.get()).take() };
        self.state.store(EMPTY, Ordering::Release);
        item
    }

    pub(super) fn is_empty(&self) -> bool {
        self.state.load(Ordering::SeqCst) == EMPTY
    }

    /// Acquires the last visitor's `Release`. It is `SeqCst` for the sake of `Stock::armed`.
    #[inline]
    fn claim(&self, from: u8) -> bool {
        let found = (self.state).compare_exchange(from, BUSY, Ordering::SeqCst, Ordering::Relaxed);
        if found == Err(BUSY) {
            move_home();
        }
        found.is_ok()
    }
}

/// Any number of items, oldest first.
pub(super) struct List<T> {
    /// Lets a search pass an empty list without locking it. Written under the lock.
    stocked: AtomicBool,
    items: Lock<VecDeque<T>>,
}

impl<T> List<T> {
    pub(super) fn new() -> Self {
        List {
            stocked: AtomicBool::new(false),
            items: Lock::new(VecDeque::new()),
        }
    }

    /// `f` must not drop an item.
    pub(super) fn with<R>(&self, f: impl FnOnce(&mut VecDeque<T>) -> R) -> R {
        let mut items = self.items.lock();
        let result = f(&mut items);
        self.stocked.store(!items.is_empty(), Ordering::Relaxed);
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
        if self.stocked.load(Ordering::Relaxed) {
            self.with(pop)
        } else {
            None
        }
    }
}
