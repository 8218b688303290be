//! The process-wide table that gives every semaphore a queue, so that a semaphore is only a word.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use gopark_runtime::plumbing::PerProcess;
use gopark_runtime::plumbing::shim::{AtomicU32, AtomicUsize, Lock};
use gopark_runtime::plumbing::trace::{SyncEvent, sync_event};

use crate::queue::Queue;
use crate::treap::Place;

/// A prime, so that no common stride between objects sends them all to a few roots.
pub(crate) const ROOTS: usize = 251;

/// A forked child needs a new one. The first is static, so that parking allocates none.
static TABLE: PerProcess<&[CachePadded<Root>; ROOTS]> = PerProcess::new(|| {
    static FIRST: [CachePadded<Root>; ROOTS] = [const { Root::new() }; ROOTS];
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    if !IS_TAKEN.swap(true, Relaxed) {
        return &FIRST;
    }
    // Not built on the stack, which may be a small one.
    let roots = Vec::from_iter((0..ROOTS).map(|_| Root::new())).leak();
    roots.first_chunk().expect("there are that many")
});

pub(crate) struct Root {
    pub(crate) queue: Lock<Queue>,
    /// At least the number of callers of `acquire` in the queue. Written under the lock, and read
    /// without it.
    pub(crate) waiters: AtomicUsize,
}

impl Root {
    const fn new() -> CachePadded<Self> {
        CachePadded::new(Self {
            queue: Lock::new(Queue::new()),
            waiters: AtomicUsize::new(0),
        })
    }
}

/// Where a semaphore is. A waker holds on to this rather than to the word, which may be freed as
/// soon as a waiter can return.
#[derive(Clone, Copy)]
pub(crate) struct Address(usize);

impl Address {
    #[inline]
    pub(crate) fn of(word: &AtomicU32) -> Self {
        Self(std::ptr::from_ref(word).addr())
    }

    #[inline]
    pub(crate) fn root(self) -> &'static Root {
        &TABLE[self.0 / align_of::<u32>() % ROOTS]
    }

    #[inline]
    pub(crate) fn key(self) -> u64 {
        self.0 as u64
    }

    /// The key of a `CountedSema` here, which no word has, since it is odd. A late `release` of a
    /// word that was here before must not reach its waiters: they take any wake-up for a unit.
    #[inline]
    pub(crate) fn counted_key(self) -> u64 {
        self.key() | 1
    }

    #[inline]
    pub(crate) fn trace_queueing(self, place: Place) {
        let lifo = place == Place::Front;
        sync_event(SyncEvent::SemaQueue { addr: self.0, lifo });
    }

    #[inline]
    pub(crate) fn trace_release(self) {
        sync_event(SyncEvent::SemaRelease { addr: self.0 });
    }

    #[inline]
    pub(crate) fn trace_handoff(self) {
        sync_event(SyncEvent::SemaHandoff { addr: self.0 });
    }
}
