//! The tree of cancellable contexts.
//!
//! A node holds its parent strongly and its children weakly, and leaves its parent when it is
//! cancelled or dropped. So a parent never keeps a child alive. Only a [`Hook`] may do that, and
//! it is released as soon as the node is cancelled or can no longer be.
//!
//! A node's status changes once, under its lock, and dependents are added under the same lock and
//! only while it is live. So each dependent is either told of the change or sees it for itself.
//! No two nodes' locks are ever held together, and every walk is a loop.
//!
//! A timer may run late, so whoever asks about or cancels a node whose deadline has passed does
//! the timer's work first.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;
use std::{iter, mem};

use gopark_runtime::Chan;
use gopark_runtime::plumbing::shim::Ordering::{Acquire, Relaxed, Release};
use gopark_runtime::plumbing::shim::{AtomicU8, AtomicUsize, Guard, Lock};
use gopark_runtime::plumbing::{
    Alarm, Nanos, Scheduled, Spawner, Trigger, has_receivers, schedule, uninterrupted,
};
use slab::Slab;

use super::deadline::{Deadline, Expiry};
use super::error::{Cause, Error};

const LIVE: u8 = 0;
/// Nothing can cancel the node any more.
const UNCANCELABLE: u8 = 1;
const CANCELED: u8 = 2;
const DEADLINE_EXCEEDED: u8 = 3;

const UNLINKED: usize = usize::MAX;

/// Room for dependents that a node keeps once it has none. More than this was a burst.
const KEPT_CAPACITY: usize = 64;

/// Something to do on cancellation.
pub(super) trait Hook: Send + Sync {
    /// Called with no lock held, and more than once if cancellations race.
    fn fire(&self);
}

/// Names a hook among its node's dependents.
#[derive(Clone, Copy)]
pub(super) struct HookKey(usize);

enum Dependent {
    Child(Weak<Node>),
    /// With the runtime on which it would wake or start a goroutine.
    Hook(Arc<dyn Hook>, Spawner),
}

/// Whether a new child had to wait for its parent's lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contention {
    None,
    Met,
}

pub(super) struct Node {
    parent: Option<Arc<Node>>,
    /// This node's key among its parent's dependents. Written under the parent's lock.
    key: AtomicUsize,
    deadline: Option<Deadline>,
    /// Whether `deadline` is this node's own, and not an ancestor's.
    has_timer: bool,
    deadline_cause: Option<Cause>,
    status: AtomicU8,
    /// Set, if ever, before `status` shows a cancellation.
    cause: OnceLock<Cause>,
    /// Set, if ever, under the lock and before `status` shows a cancellation.
    done: OnceLock<Chan<()>>,
    state: Lock<State>,
}

struct State {
    dependents: Slab<Dependent>,
    /// The `Cancel` handles that exist, and the timer.
    cancellers: usize,
    timer: Option<Scheduled>,
}

impl Node {
    /// A node with one canceller, which the caller must release.
    pub(super) fn new(
        parent: Option<&Arc<Self>>,
        expiry: Option<Expiry>,
    ) -> (Arc<Self>, Contention) {
        let parent = parent.filter(|parent| !parent.is_uncancelable());
        let inherited = parent.and_then(|parent| parent.deadline);
        let mut expiry =
            expiry.filter(|own| !inherited.is_some_and(|end| end.precedes(&own.deadline)));
        let node = Arc::new(Self {
            parent: parent.cloned(),
            key: AtomicUsize::new(UNLINKED),
            deadline: expiry.as_ref().map(|own| own.deadline).or(inherited),
            has_timer: expiry.is_some(),
            deadline_cause: expiry.as_mut().and_then(|own| own.cause.take()),
            status: AtomicU8::new(LIVE),
            cause: OnceLock::new(),
            done: OnceLock::new(),
            state: Lock::new(State {
                dependents: Slab::new(),
                cancellers: 1 + usize::from(expiry.is_some()),
                timer: None,
            }),
        });
        let contention = parent.map_or(Contention::None, |parent| parent.add_child(&node));
        match expiry {
            Some(expiry) if expiry.has_passed => node.ring(),
            Some(expiry) => node.start_timer(expiry.deadline.when),
            None => {}
        }
        (node, contention)
    }

    fn add_child(&self, child: &Arc<Self>) -> Contention {
        let dependent = Dependent::Child(Arc::downgrade(child));
        let (mut state, contention) = match self.state.try_lock() {
            Some(state) => (state, Contention::None),
            None => (self.state.lock(), Contention::Met),
        };
        if self.is_live() {
            child.key.store(state.dependents.insert(dependent), Relaxed);
            return contention;
        }
        drop(state);
        if let Some(error) = self.error() {
            child.cancel_as(error, self.cause());
        }
        Contention::None
    }

    fn start_timer(self: &Arc<Self>, when: Nanos) {
        let alarm: Weak<Self> = Arc::downgrade(self);
        let timer = schedule(when, Trigger::Heard(alarm));
        if let Some(mut state) = self.lock_if_live() {
            state.timer = Some(timer);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline.map(|deadline| deadline.instant)
    }

    /// Cancels the node first if it is overdue, so call it with no lock held.
    #[inline]
    pub(super) fn err(&self) -> Option<Error> {
        self.error()
            .or_else(|| self.is_overdue().then(|| self.expire())?)
    }

    /// What `err` would return. It changes nothing, and so drops none of the user's values.
    pub(super) fn peek_err(&self) -> Option<Error> {
        (self.error()).or_else(|| self.is_overdue().then_some(Error::DeadlineExceeded))
    }

    /// As `err`, for a caller that may go on to wait for the cancellation.
    ///
    /// # Panics
    /// If the deadline is on the clock of a bubble that the caller is not in.
    #[inline]
    pub(super) fn err_before_wait(&self) -> Option<Error> {
        let error = self.err();
        if let (None, Some(deadline)) = (error, &self.deadline) {
            deadline.clock.assert_readable("a context's deadline");
        }
        error
    }

    #[inline]
    fn is_overdue(&self) -> bool {
        self.deadline.as_ref().is_some_and(Deadline::has_passed)
    }

    /// Does what the timer behind this node's deadline is about to.
    #[cold]
    fn expire(&self) -> Option<Error> {
        let mut lineage = iter::successors(Some(self), |node| node.parent.as_deref());
        lineage.find(|node| node.has_timer)?.ring();
        self.error()
    }

    /// The cancellation that has taken place, if any.
    #[inline]
    pub(super) fn error(&self) -> Option<Error> {
        match self.status.load(Acquire) {
            CANCELED => Some(Error::Canceled),
            DEADLINE_EXCEEDED => Some(Error::DeadlineExceeded),
            _ => None,
        }
    }

    /// Final once `err` has returned `Some`.
    pub(super) fn cause(&self) -> Option<&Cause> {
        self.cause.get()
    }

    fn is_live(&self) -> bool {
        self.status.load(Acquire) == LIVE
    }

    fn is_uncancelable(&self) -> bool {
        self.status.load(Acquire) == UNCANCELABLE
    }

    fn lock_if_live(&self) -> Option<Guard<'_, State>> {
        let state = self.is_live().then(|| self.state.lock())?;
        self.is_live().then_some(state)
    }

    /// The channel that cancellation closes. `None` if it was too late to make one.
    pub(super) fn make_done(&self) -> Option<&Chan<()>> {
        self.done.get().or_else(|| {
            let _state = self.lock_if_live()?;
            Some(self.done.get_or_init(|| Chan::new(0)))
        })
    }

    /// Arranges for `hook` to fire, now if need be. `None` means that there is nothing to remove.
    pub(super) fn add_hook(&self, hook: Arc<dyn Hook>) -> Option<HookKey> {
        if self.err_before_wait().is_none()
            && let Some(mut state) = self.lock_if_live()
        {
            let dependent = Dependent::Hook(hook, Spawner::current());
            return Some(HookKey(state.dependents.insert(dependent)));
        }
        if self.error().is_some() {
            hook.fire();
        }
        None
    }

    /// Call at most once for each key.
    pub(super) fn remove_hook(&self, key: HookKey) {
        self.remove_dependent(key.0);
    }

    /// A node that is no longer live clears its dependents itself.
    fn remove_dependent(&self, key: usize) {
        let Some(mut state) = self.lock_if_live() else {
            return;
        };
        let removed = state.dependents.remove(key);
        if state.dependents.is_empty() && state.dependents.capacity() > KEPT_CAPACITY {
            state.dependents = Slab::new();
        }
        drop(state);
        drop(removed);
    }

    fn leave_parent(&self) {
        if let Some(parent) = &self.parent
            && self.key.load(Relaxed) != UNLINKED
            && let key = self.key.swap(UNLINKED, Relaxed)
            && key != UNLINKED
        {
            parent.remove_dependent(key);
        }
    }

    /// Cancels this node and all below it, for a user.
    #[inline]
    pub(super) fn cancel(&self, cause: Option<&Cause>) {
        if self.is_live() && self.is_overdue() {
            self.expire();
        }
        self.cancel_as(Error::Canceled, cause);
    }

    /// Cancels this node and all below it. Those that were cancelled before keep their reasons,
    /// and so do descendants whose own deadline has passed.
    ///
    /// Links are cut only at the end, so a call that races with this one walks the same tree, and
    /// neither returns while a descendant is still live.
    fn cancel_as(&self, error: Error, cause: Option<&Cause>) {
        let mut pending = Vec::new();
        if self.cancel_alone(error, cause, &mut pending) {
            let mut with_dependents = Vec::new();
            while let Some(node) = pending.pop() {
                let (error, cause) = if node.has_timer && node.is_overdue() {
                    (Error::DeadlineExceeded, node.deadline_cause.as_ref())
                } else {
                    let parent = node.parent.as_ref().expect("a child has a parent");
                    let error = parent.error().expect("parents are cancelled first");
                    (error, parent.cause())
                };
                if node.cancel_alone(error, cause, &mut pending) {
                    with_dependents.push(node);
                }
            }
            for node in with_dependents.iter().map(Arc::as_ref).chain([self]) {
                let dependents = mem::take(&mut node.state.lock().dependents);
                drop(dependents);
            }
        }
        self.leave_parent();
    }

    /// Cancels this node and adds its children to `pending`. Returns whether it has dependents.
    fn cancel_alone(
        &self,
        error: Error,
        cause: Option<&Cause>,
        pending: &mut Vec<Arc<Self>>,
    ) -> bool {
        let mut state = self.state.lock();
        let is_first = self.is_live();
        if is_first {
            if let Some(cause) = cause {
                self.cause.get_or_init(|| Arc::clone(cause));
            }
            let status = match error {
                Error::Canceled => CANCELED,
                Error::DeadlineExceeded => DEADLINE_EXCEEDED,
            };
            self.status.store(status, Release);
        }
        let timer = state.timer.take();
        let has_dependents = !state.dependents.is_empty();
        let mut hooks = Vec::new();
        for (_, dependent) in &state.dependents {
            match dependent {
                Dependent::Child(child) => pending.extend(child.upgrade()),
                Dependent::Hook(hook, _) => hooks.push(Arc::clone(hook)),
            }
        }
        drop(state);

        // No switch between the status and the channel: receivers that saw one wait for the other.
        if is_first && let Some(done) = self.done.get() {
            uninterrupted(|| done.close());
        }
        drop(timer);
        for hook in hooks {
            hook.fire();
        }
        has_dependents
    }

    /// Whether cancelling this node alone would wake or start anything. If it says no, it has added
    /// the children to `pending`.
    fn is_awaited_alone(&self, pending: &mut Vec<Arc<Self>>) -> bool {
        if self.done.get().is_some_and(has_receivers) {
            return true;
        }
        let mut runtimes = Vec::new();
        for (_, dependent) in &self.state.lock().dependents {
            match dependent {
                Dependent::Child(child) => pending.extend(child.upgrade()),
                Dependent::Hook(_, runtime) => runtimes.push(runtime.clone()),
            }
        }
        !runtimes.iter().all(Spawner::is_closed)
    }

    pub(super) fn add_canceller(&self) {
        if let Some(mut state) = self.lock_if_live() {
            state.cancellers += 1;
        }
    }

    /// If that was the last way to cancel this node, releases the hooks that now can never fire.
    #[inline]
    pub(super) fn release_canceller(&self) {
        if let Some(mut state) = self.lock_if_live() {
            state.cancellers -= 1;
            let mut pending = Vec::new();
            self.become_uncancelable_if_due(state, &mut pending);
            while let Some(node) = pending.pop() {
                if let Some(state) = node.lock_if_live() {
                    node.become_uncancelable_if_due(state, &mut pending);
                }
            }
        }
    }

    /// Called after each of the two conditions comes true, under the lock, so the later call sees
    /// both.
    fn become_uncancelable_if_due(
        &self,
        mut state: Guard<'_, State>,
        pending: &mut Vec<Arc<Self>>,
    ) {
        if state.cancellers != 0 || self.parent.as_ref().is_some_and(|p| !p.is_uncancelable()) {
            return;
        }
        self.status.store(UNCANCELABLE, Release);
        let dependents = mem::take(&mut state.dependents);
        drop(state);
        for (_, dependent) in dependents {
            if let Dependent::Child(child) = dependent {
                pending.extend(child.upgrade());
            }
        }
    }
}

impl Alarm for Node {
    fn ring(&self) {
        self.cancel_as(Error::DeadlineExceeded, self.deadline_cause.as_ref());
    }

    /// A descendant that has a timer of its own is asked for that.
    fn is_awaited(&self) -> bool {
        let mut pending = Vec::new();
        let mut awaited = self.is_awaited_alone(&mut pending);
        while !awaited && let Some(node) = pending.pop() {
            awaited = !node.has_timer && node.is_awaited_alone(&mut pending);
        }
        awaited
    }
}

/// A loop, since a chain of ancestors can be too long to drop by recursion.
impl Drop for Node {
    fn drop(&mut self) {
        self.leave_parent();
        let mut next = self.parent.take();
        while let Some(mut ancestor) = next.and_then(Arc::into_inner) {
            ancestor.leave_parent();
            next = ancestor.parent.take();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::Duration;

    use gopark_runtime::TryRecvError;

    use super::{CANCELED, Release};
    use crate::context::{Context, Error};

    /// Stops a cancellation between its status and its channel, which no race does reliably.
    #[test]
    fn halfway_through_a_cancellation_err_needs_no_lock_and_done_agrees_with_it() {
        gopark_testkit::watchdog(|| {
            let (ctx, _cancel) = Context::background().with_cancel();
            let (done, node) = (ctx.done(), ctx.node().unwrap());
            let state = node.state.lock();
            node.status.store(CANCELED, Release);
            assert_eq!(ctx.err(), Some(Error::Canceled));
            drop(state);
            thread::scope(|threads| {
                threads.spawn(|| {
                    thread::sleep(Duration::from_millis(20));
                    node.done.get().unwrap().close();
                });
                assert_eq!(done.try_recv(), Err(TryRecvError::Closed));
            });
        });
    }
}
