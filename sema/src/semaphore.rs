//! Counting semaphores that are a bare `AtomicU32`.
//!
//! A waiter raises its root's waiter count and then looks at the word. A releaser raises the word
//! and then looks at the count. With a `SeqCst` fence between the two steps on each side, at least
//! one sees the other, so no wake-up is lost. The waiter holds the root's lock from its first step
//! until it is parked, so a releaser that saw the count finds it in the queue.

use std::panic::Location;

use gopark_runtime::plumbing::shim::Ordering::{Acquire, Relaxed, Release, SeqCst};
use gopark_runtime::plumbing::shim::{AtomicU32, fence};
use gopark_runtime::plumbing::{Site, WaitReason, checkpoint, switch_point};

use crate::queue::{self, Claimed, Outcome, Popped, Queue, Wait};
use crate::table::Address;
use crate::treap::Place;

/// Waits until `word` is above zero, and then takes one from it. May park.
///
/// Waiters are woken in the order of their arrival. A newcomer may still take a unit before the
/// woken waiter runs, unless it was [released](release) with `handoff`.
///
/// ```
/// use gopark::{go, sema};
/// use std::sync::atomic::{AtomicU32, Ordering};
///
/// static READY: AtomicU32 = AtomicU32::new(0);
///
/// gopark::synctest::run(|| {
///     go!(|| sema::release(&READY, false));
///     sema::acquire(&READY);
///     assert_eq!(READY.load(Ordering::Relaxed), 0);
/// });
/// ```
#[inline]
#[track_caller]
pub fn acquire(word: &AtomicU32) {
    checkpoint();
    if !take(word) {
        acquire_slow(word, Wait::fifo(WaitReason::Semaphore, Location::caller()));
    }
}

/// [`acquire`] for building locks: dumps and traces show a wait for a mutex, and with `lifo` the
/// caller queues ahead of the other waiters. May park.
#[inline]
#[track_caller]
pub fn acquire_mutex(word: &AtomicU32, lifo: bool) {
    checkpoint();
    if !take(word) {
        let wait = Wait {
            reason: WaitReason::MutexLock,
            site: Location::caller(),
            place: if lifo { Place::Front } else { Place::Back },
        };
        acquire_slow(word, wait);
    }
}

/// Takes one from `word` if it is above zero, and returns whether it did. Never parks.
#[inline]
#[track_caller]
#[must_use]
pub fn try_acquire(word: &AtomicU32) -> bool {
    switch_point();
    take(word)
}

/// Adds one to `word` and wakes its first waiter, if any. May park if `handoff` is set, and
/// otherwise never parks.
///
/// With `handoff`, the unit goes straight to the waiter, where no newcomer can take it, and the
/// caller yields its processor so that the waiter runs first.
///
/// # Panics
///
/// If `word` is already `u32::MAX`. It is left so.
#[inline]
#[track_caller]
pub fn release(word: &AtomicU32, handoff: bool) {
    let address = Address::of(word);
    if handoff {
        release_with_handoff(word, address, Location::caller());
        checkpoint();
        return;
    }
    assert!(add(word), "{OVERFLOW}");
    // From here on the word may have been freed. If its address has been reused as well, a
    // stranger is woken, finds no unit and waits again.
    fence(SeqCst);
    if address.root().waiters.load(Relaxed) != 0 {
        wake_first(address);
    }
    switch_point();
}

const OVERFLOW: &str = "sema: release of a semaphore that already holds u32::MAX units; \
    look for a release with no matching acquire";

#[inline]
fn take(word: &AtomicU32) -> bool {
    let take_one = |units: u32| units.checked_sub(1);
    word.fetch_update(Acquire, Relaxed, take_one).is_ok()
}

#[inline]
fn add(word: &AtomicU32) -> bool {
    let add_one = |units: u32| units.checked_add(1);
    word.fetch_update(Release, Relaxed, add_one).is_ok()
}

#[cold]
fn acquire_slow(word: &AtomicU32, wait: Wait) {
    let address = Address::of(word);
    let root = address.root();
    loop {
        address.trace_queueing(wait.place);
        let queue = root.queue.lock();
        root.waiters.store(queue.len() + 1, Relaxed);
        fence(SeqCst);
        if take(word) {
            root.waiters.store(queue.len(), Relaxed);
            return;
        }
        // SAFETY: the guard is this lock's.
        let outcome = unsafe { queue::wait(&root.queue, queue, address.key(), wait, None) };
        if matches!(outcome, Outcome::Woken { has_ticket: true }) || take(word) {
            return;
        }
    }
}

#[cold]
fn wake_first(address: Address) {
    let waiter = pop_live(&mut address.root().queue.lock(), address);
    if let Some(waiter) = waiter {
        address.trace_release();
        waiter.into_wakeup().wake();
    }
}

/// Looks for a waiter before it touches the word, so that a unit meant for a waiter is never on
/// offer to anyone else, and never has to be taken back from a word that may be gone.
fn release_with_handoff(word: &AtomicU32, address: Address, site: Site) {
    let mut queue = address.root().queue.lock();
    let Some(waiter) = pop_live(&mut queue, address) else {
        let added = add(word);
        drop(queue);
        return assert!(added, "{OVERFLOW}");
    };
    drop(queue);
    waiter.give_ticket();
    address.trace_handoff();
    waiter.into_wakeup().wake_and_yield(site);
}

fn pop_live(queue: &mut Queue, address: Address) -> Option<Claimed> {
    let mut waiters = std::iter::from_fn(|| queue.pop(address.key()));
    let first = waiters.find_map(|popped| match popped {
        Popped::Parked(waiter) => Some(waiter),
        Popped::Interrupted | Popped::Abandoned => None,
    });
    address.root().waiters.store(queue.len(), Relaxed);
    first
}
