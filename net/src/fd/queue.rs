//! A list of parked goroutines and pending tasks that are always woken together.

use std::cell::Cell;
use std::mem;
use std::ptr::NonNull;
use std::task::{Context, Waker};

use gopark_runtime::plumbing::poller::Waiter;
use gopark_runtime::plumbing::{Wakeup, wake_task};

/// How many wakers a queue keeps beyond those that could be in use.
const SPARE_WAKERS: usize = 8;

/// Made and dropped with no lock held, since a waker runs users' code.
pub(crate) struct Task {
    waker: Waker,
    /// Tells the runtime that watches the descriptor that this is no deadlock.
    pub(super) counted: Option<Waiter>,
}

impl Task {
    pub(crate) fn new(cx: &Context<'_>) -> Self {
        Self {
            waker: cx.waker().clone(),
            counted: None,
        }
    }
}

/// What a new task has taken the place of.
#[must_use]
pub(crate) enum Displaced {
    Itself(Task),
    Others(Vec<Task>),
}

impl Displaced {
    /// Call with no lock held.
    pub(crate) fn finish(self) {
        match self {
            Self::Itself(earlier) => drop(earlier),
            Self::Others(tasks) => wake_tasks(tasks),
        }
    }
}

#[cold]
#[inline(never)]
fn wake_tasks(tasks: Vec<Task>) {
    for Task { waker, counted } in tasks {
        wake_task(waker);
        drop(counted);
    }
}

/// Lives on the waiter's stack, so waiting allocates nothing.
#[derive(Default)]
pub(crate) struct Node {
    wakeup: Cell<Option<Wakeup>>,
    next: Cell<Option<NonNull<Node>>>,
}

#[derive(Default)]
pub(crate) struct Queue {
    first: Option<NonNull<Node>>,
    last: Option<NonNull<Node>>,
    tasks: Vec<Task>,
}

// SAFETY: the queue is the only way to its nodes while their owners are parked, and `Wakeup` is `Send`.
unsafe impl Send for Queue {}

impl Queue {
    pub(crate) fn has_goroutines(&self) -> bool {
        self.first.is_some()
    }

    /// # Safety
    ///
    /// `node` is fresh, and stays in place and untouched until `wakeup` is used.
    pub(crate) unsafe fn push(&mut self, node: NonNull<Node>, wakeup: Wakeup) {
        // SAFETY: `node` is valid by the caller's promise, and `last` by an earlier caller's.
        unsafe {
            node.as_ref().wakeup.set(Some(wakeup));
            match self.last.replace(node) {
                Some(last) => last.as_ref().next.set(Some(node)),
                None => self.first = Some(node),
            }
        }
    }

    /// No task says when it stops waiting. So once there are more than the `most` that could still
    /// be, all are woken, and only those that are come back.
    pub(crate) fn push_task(&mut self, task: Task, most: usize) -> Displaced {
        let is_same = |known: &&mut Task| known.waker.will_wake(&task.waker);
        if let Some(known) = self.tasks.iter_mut().find(is_same) {
            return Displaced::Itself(mem::replace(known, task));
        }
        let is_full = self.tasks.len() >= most + SPARE_WAKERS;
        let others = if is_full {
            mem::take(&mut self.tasks)
        } else {
            Vec::new()
        };
        self.tasks.push(task);
        Displaced::Others(others)
    }

    /// Call with no lock held.
    #[inline]
    pub(crate) fn wake_all(self) {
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
        if !self.tasks.is_empty() {
            wake_tasks(self.tasks);
        }
    }
}
