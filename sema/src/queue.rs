//! Parked waiters by key, each in a node on its own stack.
//!
//! A node belongs to whoever holds the queue's lock while it is queued. After that it belongs to
//! whoever holds the waiter's [`Wakeup`], without which the waiter cannot return and free it. If an
//! interrupt took the token, the waiter takes the queue's lock before it returns, so a node that
//! is seen under that lock is always valid.

use std::cell::Cell;
use std::ptr::NonNull;

use gopark_runtime::plumbing::shim::{Guard, Lock};
use gopark_runtime::plumbing::{Site, WaitReason, Wakeup, park, profile};

use crate::interrupt::Interrupt;
use crate::treap::{Node, Place, Treap};

/// How to wait.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    /// What dumps and traces say the goroutine waits for.
    pub reason: WaitReason,
    /// The user's call.
    pub site: Site,
    /// Where to join the queue.
    pub place: Place,
}

impl Wait {
    /// A wait at the back of the queue. Never parks.
    pub fn fifo(reason: WaitReason, site: Site) -> Self {
        let place = Place::Back;
        Self {
            reason,
            site,
            place,
        }
    }
}

struct Waiter {
    /// Empty while the waiter is queued with an interrupt, which then holds the token.
    wakeup: Cell<Option<Wakeup>>,
    interrupt: Option<NonNull<Interrupt>>,
    /// Set by the waker when it hands over what the waiter came for.
    has_ticket: Cell<bool>,
    next_in_batch: Cell<Option<Claimed>>,
}

pub(crate) struct Queue(Treap<Waiter>);

// SAFETY: nodes are reached only through the queue, under the rules above, and hold nothing that
// is tied to a thread.
unsafe impl Send for Queue {}

/// A waiter that has just left the queue.
pub(crate) enum Popped {
    Parked(Claimed),
    /// Already woken by its interrupt. It will learn that it was dequeued.
    Interrupted,
    /// Its runtime has been dropped, so it will never run.
    Abandoned,
}

impl Queue {
    pub(crate) const fn new() -> Self {
        Self(Treap::new())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Removes the first waiter for `key`.
    #[inline]
    pub(crate) fn pop(&mut self, key: u64) -> Option<Popped> {
        let waiter = &self.0.pop(key)?.value;
        let wakeup = match waiter.interrupt {
            None => waiter.wakeup.take(),
            // SAFETY: the waiter borrows its interrupt for as long as its node is valid.
            Some(interrupt) => unsafe { interrupt.as_ref() }.slot.lock().wakeup.take(),
        };
        Some(match wakeup {
            None => Popped::Interrupted,
            Some(wakeup) if !wakeup.claim() => Popped::Abandoned,
            Some(wakeup) => {
                waiter.wakeup.set(Some(wakeup));
                Popped::Parked(Claimed(NonNull::from(waiter)))
            }
        })
    }
}

/// The sole right to wake a dequeued waiter. Use it after releasing the queue's lock.
#[must_use]
pub(crate) struct Claimed(NonNull<Waiter>);

impl Claimed {
    fn waiter(&self) -> &Waiter {
        // SAFETY: the waiter stays parked until `into_wakeup` has given up its token.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub(crate) fn give_ticket(&self) {
        self.waiter().has_ticket.set(true);
    }

    #[inline]
    pub(crate) fn into_wakeup(self) -> Wakeup {
        let wakeup = self.waiter().wakeup.take();
        wakeup.expect("a claimed waiter holds its token")
    }
}

/// Claimed waiters in order, chained through their own nodes.
#[derive(Default)]
#[must_use]
pub(crate) struct Batch {
    first: Option<Claimed>,
    last: Option<NonNull<Waiter>>,
}

impl Batch {
    #[inline]
    pub(crate) fn push(&mut self, claimed: Claimed) {
        match self.last.replace(claimed.0) {
            // SAFETY: the batch holds the claim on `last`, so that waiter is still parked.
            Some(last) => unsafe { last.as_ref() }.next_in_batch.set(Some(claimed)),
            None => self.first = Some(claimed),
        }
    }

    #[inline]
    pub(crate) fn wake(mut self) {
        while let Some(claimed) = self.first {
            self.first = claimed.waiter().next_in_batch.take();
            claimed.into_wakeup().wake();
        }
    }
}

/// How a wait ended.
pub(crate) enum Outcome<'a, S> {
    Woken {
        has_ticket: bool,
    },
    /// Interrupted, and then met by a waker as [`Popped::Interrupted`].
    PassedOver,
    /// Interrupted before any waker came. The lock is held, so that the caller can record it.
    Withdrawn(Guard<'a, S>),
}

/// Queues the caller under `key`, releases `guard` and parks.
///
/// Whoever wakes an interruptible waiter gives it a ticket, which tells it from the interrupt.
///
/// # Safety
///
/// `guard` is a guard of `lock`, and `S::as_mut` always returns the same queue.
// Always inlined, as are its callers: each frame returned through after a switch is a
// mispredicted branch.
#[inline(always)]
pub(crate) unsafe fn wait<'a, S: AsMut<Queue>>(
    lock: &'a Lock<S>,
    guard: Guard<'a, S>,
    key: u64,
    wait: Wait,
    interrupt: Option<&Interrupt>,
) -> Outcome<'a, S> {
    let slot = interrupt.map(|interrupt| interrupt.slot.lock());
    if slot.as_ref().is_some_and(|slot| slot.fired) {
        return Outcome::Withdrawn(guard);
    }
    let waiter = Waiter {
        wakeup: Cell::new(None),
        interrupt: interrupt.map(NonNull::from),
        has_ticket: Cell::new(false),
        next_in_batch: Cell::new(None),
    };
    let node = &Node::new(key, waiter);
    // The closure is copied on its way to the scheduler, which stalls if it is wider than a word.
    let mut parts = (Some(guard), slot, node, wait.place);
    let parts = &raw mut parts;
    let commit = move |wakeup| {
        // SAFETY: this frame is suspended, and stays so until the guards have dropped.
        let (guard, slot, node, place) = unsafe { &mut *parts };
        let (mut guard, slot) = (guard.take().expect("commit runs once"), slot.take());
        // SAFETY: this function returns only after the node has been dequeued and given up.
        unsafe { guard.as_mut().0.push(node, *place) };
        match slot {
            Some(mut slot) => slot.wakeup = Some(wakeup),
            None => node.value.wakeup.set(Some(wakeup)),
        }
    };
    profile::name_queue(key, wait.reason);
    // SAFETY: `commit` moves both guards off this stack, and only drops them once it has stored the
    // token behind them.
    unsafe { park(wait.reason, wait.site, commit) };

    if interrupt.is_some() {
        let mut guard = lock.lock();
        // SAFETY: the node went into this queue and no other.
        if unsafe { guard.as_mut().0.remove(node) } {
            return Outcome::Withdrawn(guard);
        }
        if !node.value.has_ticket.get() {
            return Outcome::PassedOver;
        }
    }
    Outcome::Woken {
        has_ticket: node.value.has_ticket.get(),
    }
}

impl AsMut<Queue> for Queue {
    #[inline]
    fn as_mut(&mut self) -> &mut Queue {
        self
    }
}
