//! A list of parked goroutines that are always woken together.

use std::cell::Cell;
use std::ptr::NonNull;

use gopark_runtime::plumbing::Wakeup;

/// Lives on the waiter's stack, so waiting allocates nothing.
#[derive(Default)]
pub(super) struct Node {
    wakeup: Cell<Option<Wakeup>>,
    next: Cell<Option<NonNull<Node>>>,
}

#[derive(Default)]
pub(super) struct Queue {
    first: Option<NonNull<Node>>,
    last: Option<NonNull<Node>>,
}

// SAFETY: the queue is the only way to its nodes while their owners are parked, and `Wakeup` is `Send`.
unsafe impl Send for Queue {}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// # Safety
    ///
    /// `node` is fresh, and stays in place and untouched until `wakeup` is used.
    pub(super) unsafe fn push(&mut self, node: NonNull<Node>, wakeup: Wakeup) {
        // SAFETY: `node` is valid by the caller's promise, and `last` by an earlier caller's.
        unsafe {
            node.as_ref().wakeup.set(Some(wakeup));
            match self.last.replace(node) {
                Some(last) => last.as_ref().next.set(Some(node)),
                None => self.first = Some(node),
            }
        }
    }

    /// Call with no lock held.
    #[inline]
    pub(super) fn wake_all(self) {
        let mut next = self.first;
        while let Some(node) = next {
            // SAFETY: the node's owner is parked until the wake-up below, after which the node is
            // not touched. The stack of an abandoned goroutine stays mapped.
            let wakeup = unsafe {
                next = node.as_ref().next.get();
                node.as_ref().wakeup.take()
            };
            if let Some(wakeup) = wakeup {
                wakeup.wake_unless_abandoned();
            }
        }
    }
}
